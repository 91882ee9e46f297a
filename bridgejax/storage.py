"""Open what `Posterior.save` and `Forecast.save` wrote."""

from typing import Any

from bridgejax.data import archive
from bridgejax.errors import DataError
from bridgejax.families.protocol import Family
from bridgejax.inference.posterior import restore_posterior
from bridgejax.scenarios.result import restore_forecast


def load(path: archive.PathLike, model: Family | None = None) -> Any:
    """A saved `Posterior` or `Forecast`. `model` is needed only for a model that holds your own code."""
    with archive.reading(path) as (kind, content):
        if kind == "checkpoint":
            raise DataError(
                f"{path} is a checkpoint. Repeat the call that wrote it, with the same checkpoint=, to resume."
            )
        return {"posterior": restore_posterior, "forecast": restore_forecast}[kind](
            content, model
        )
