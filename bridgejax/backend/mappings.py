"""Keep compiled code from using up the process's memory mappings.

On the CPU, each executable holds hundreds of mappings for as long as JAX caches it. Linux allows 65,530 by
default, and XLA aborts the process beyond that, which a hundred scenarios of different shapes can reach.
"""

import gc
from pathlib import Path

import jax

_SHARE = 0.7  # of the free mappings that compiled code may take


def in_use() -> int:
    """The number of mappings that this process holds."""
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def allowed() -> int:
    """The kernel's limit on that number."""
    return int(Path("/proc/sys/vm/max_map_count").read_text())


class Watch:
    """Counts the mappings only after something was traced, because counting takes milliseconds."""

    def __init__(self) -> None:
        self.traced = False
        self._kept = 0  # those left by the last release

    def make_room(self) -> None:
        """Drop JAX's cached executables if the limit is near. They compile again when needed."""
        if not self.traced:
            return
        self.traced = False
        try:
            if in_use() - self._kept > _SHARE * (allowed() - self._kept):
                jax.clear_caches()
                gc.collect()
                self._kept = in_use()
        except OSError:  # not Linux
            return


watch = Watch()
