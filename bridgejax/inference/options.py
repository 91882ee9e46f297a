"""The options of `estimate` and `update`, as one record."""

import dataclasses

from bridgejax.backend.options import RunOptions
from bridgejax.data.archive import PathLike
from bridgejax.errors import warn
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

    def warn_if_given(self, reason: str, *, particles: bool = False) -> None:
        """Warn about the options of SMC, in a run that has no use for them.

        Args:
            reason: why it has none.
            particles: whether the number of particles is unused too.
        """
        options = {
            "particles=": self.run.draws if particles else None,
            "sampler=": self.given_sampler,
            "checkpoint=": self.checkpoint_path,
        }
        given = [name for name, value in options.items() if value is not None]
        if given:
            warn(f"{' and '.join(given)} can have no effect, because {reason}.")

    def with_draws(self, draws: int) -> "EstimationOptions":
        """The same options, with this number of particles."""
        run = dataclasses.replace(self.run, draws=draws)
        return dataclasses.replace(self, run=run)
