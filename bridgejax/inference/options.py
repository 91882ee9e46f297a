"""The options of `estimate` and `update`, as one record."""

import dataclasses

from bridgejax.backend.options import RunOptions
from bridgejax.data.archive import PathLike
from bridgejax.inference.sampler import SMC, as_sampler


@dataclasses.dataclass(frozen=True, kw_only=True)
class EstimationOptions:
    """How to estimate. A public function makes this once, and hands it on whole.

    Attributes:
        run: the number of particles, the progress line, the devices and the precision.
        given_sampler: the user's settings, or None for the default ones.
        checkpoint_path: the file that is written after every stage, if any.
    """

    run: RunOptions
    given_sampler: SMC | None = None
    checkpoint_path: PathLike | None = None

    @property
    def sampler(self) -> SMC:
        """The settings to use. They are checked only by a method that reads them."""
        return as_sampler(self.given_sampler)

    def with_draws(self, draws: int) -> "EstimationOptions":
        """The same options, with this number of particles."""
        run = dataclasses.replace(self.run, draws=draws)
        return dataclasses.replace(self, run=run)
