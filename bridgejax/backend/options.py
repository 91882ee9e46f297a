"""The options that every long computation takes, as one record."""

import contextlib
import dataclasses

from jax.sharding import Mesh

from bridgejax.backend.runtime import computing


@dataclasses.dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How to run. A public function makes this once, and hands it on whole.

    Attributes:
        draws: the number of particles or paths; None leaves it to the method.
        progress: whether to show a progress line.
        mesh: devices over which to shard the particles.
        dtype: "float64" or "float32".
    """

    draws: int | None = None
    progress: bool = True
    mesh: Mesh | None = None
    dtype: str = "float64"

    def computing(self) -> contextlib.AbstractContextManager[None]:
        """A context that computes in this precision, on these devices."""
        return computing(self.dtype, self.mesh)

    def label(self, text: str) -> str | None:
        """The label of a progress line, or None if none is to be shown."""
        return text if self.progress else None
