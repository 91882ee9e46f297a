"""Keep compiled code from using up the process's memory mappings.

On the CPU, each executable holds hundreds of mappings for as long as JAX caches it.
Linux allows 65,530 by default, and XLA aborts the process beyond that, which a hundred
scenarios of different shapes can reach.
"""

import contextlib
import gc
from pathlib import Path

import jax

#: The share of the free mappings that compiled code may take.
_SHARE = 0.7


def in_use() -> int:
    """The number of mappings that this process holds."""
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def allowed() -> int:
    """The kernel's limit on that number."""
    return int(Path("/proc/sys/vm/max_map_count").read_text())


class MappingMonitor:
    """Releases compiled code before the mappings run out.

    Attributes:
        traced: whether anything was traced since the last count. Counting takes
            milliseconds, so it is skipped otherwise.
    """

    def __init__(self) -> None:
        self.traced = False
        self._after_release = 0  # the mappings that the last release left in use

    def make_room(self) -> None:
        """Drop JAX's executables if the limit is near. They compile again if needed."""
        if not self.traced:
            return
        self.traced = False
        with contextlib.suppress(OSError):  # only Linux shows its mappings
            taken = in_use() - self._after_release
            available = allowed() - self._after_release
            if taken > _SHARE * available:
                jax.clear_caches()
                gc.collect()
                self._after_release = in_use()


monitor = MappingMonitor()
