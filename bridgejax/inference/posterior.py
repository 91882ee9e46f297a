"""The result of estimation."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bridgejax import plots
from bridgejax.backend.runtime import computing, take
from bridgejax.backend.status import Status
from bridgejax.data import archive
from bridgejax.errors import ModelError, listing
from bridgejax.families import recipes
from bridgejax.families.protocol import Family
from bridgejax.families.scoring import describe_failures, scores
from bridgejax.inference.likelihood import as_model
from bridgejax.inference.provenance import Provenance
from bridgejax.results import (
    QUANTILES,
    Result,
    dataset,
    datatree,
    describe_draws,
    scalar_draws,
    table_dataset,
)

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Result):
    """Equally weighted parameter draws, with the model and the data that they belong to.

    Attributes:
        params: a dict of arrays whose leading axis is the draws.
        log_likelihood: that of each draw.
        log_evidence, log_evidence_error: the log marginal likelihood and its standard error; NaN if unknown.
        diagnostics: `method`, and after tempering `stages` (a table), `valid_share`, `likelihood_evaluations`
            and more; see docs/estimation.md.
    """

    model: Family
    data: pd.DataFrame
    params: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    log_evidence: float
    log_evidence_error: float
    diagnostics: dict[str, Any]

    @classmethod
    def at(cls, model: Family, params: Mapping[str, Any], data: Any) -> "Posterior":
        """A posterior with all its mass on `params`."""
        known = as_model(model).prior.complete(params)
        posterior = cls.from_draws(
            model, {name: value[None] for name, value in known.items()}, data
        )
        if (
            not model.prior.free
        ):  # with nothing to integrate over, the likelihood is the evidence
            posterior = dataclasses.replace(
                posterior,
                log_evidence=float(posterior.log_likelihood[0]),
                log_evidence_error=0.0,
            )
        return dataclasses.replace(posterior, diagnostics={"method": "known"})

    @classmethod
    def from_draws(
        cls, model: Family, params: Mapping[str, Any], data: Any
    ) -> "Posterior":
        """A posterior from equally weighted draws made elsewhere, along a leading axis."""
        table, draws = as_model(model).table(data), model.prior.complete_batch(params)
        model.check_data(table)
        return cls(
            model,
            table,
            draws,
            checked_likelihood(model, draws, table),
            math.nan,
            math.nan,
            {"method": "draws"},
        )

    @property
    def provenance(self) -> Provenance:
        """Where the draws came from."""
        return Provenance(self.diagnostics["method"])

    @property
    def reduced_form_provenance(self) -> Provenance | None:
        """For an identified posterior, where the draws before the rotation came from."""
        method = self.diagnostics.get("reduced_form")
        return None if method is None else Provenance(method)

    def __len__(self) -> int:
        return len(self.log_likelihood)

    def _headline(self) -> str:
        text = f"{self.model.name}, {len(self):,} draws, {self.data.index[0]} to {self.data.index[-1]}"
        known = not math.isnan(self.log_evidence)
        text += (
            f", log evidence {self.log_evidence:.2f} (se {self.log_evidence_error:.2f})"
            if known
            else ""
        )
        if "start" in self.diagnostics:
            text += f", tempered from the {self.diagnostics['start']}"
        if "modes" in self.diagnostics:
            text += f"; {_describe_modes(self.diagnostics['modes'])}"
        return text

    def to_frame(self) -> pd.DataFrame:
        """The draws, with a column for each estimated number."""
        return scalar_draws(self.model.for_display(self.params))

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """The mean, sd and quantiles of each estimated number."""
        draws = self.to_frame()
        return describe_draws(
            draws.to_numpy(), draws.columns.rename("parameter"), quantiles
        )

    def plot(self, parameters: Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """The marginal densities; by default of the first 40 numbers."""
        return plots.densities({"posterior": self.to_frame()}, parameters, ax=ax)

    def to_datatree(self) -> "xr.DataTree":
        """The groups `posterior`, `sample_stats` and `observed_data`."""
        return datatree(
            {
                "log_evidence": self.log_evidence,
                "log_evidence_error": self.log_evidence_error,
            },
            posterior=dataset(self.params),
            sample_stats=dataset({"total_log_likelihood": self.log_likelihood}),
            observed_data=table_dataset(self.data),
        )

    def save(self, path: archive.PathLike) -> None:
        """Write one file, atomically. `bridgejax.load` reads it."""
        archive.write(path, "posterior", posterior_content(self))


def _describe_modes(modes: pd.DataFrame) -> str:
    """How many modes were found, and the shares of those that hold draws."""
    if len(modes) < 2:
        return "one mode" if len(modes) else "no mode found"
    shares = modes["share"][modes["share"] >= 0.005].sort_values(ascending=False)
    listed = listing((f"{share:.0%}" for share in shares), most=5)
    return f"{len(modes)} modes, with the draws in {len(shares)} of them ({listed})"


def as_posterior(posterior: Any) -> Posterior:
    """`posterior`, if it is one."""
    if not isinstance(posterior, Posterior):
        raise ModelError(
            f"Expected a Posterior, from estimate or Posterior.at, not {type(posterior).__name__}."
        )
    return posterior


def checked_likelihood(
    model: Family, params: Mapping[str, np.ndarray], table: pd.DataFrame
) -> np.ndarray:
    """The log-likelihood of each draw. A draw at which the model fails is an error."""
    with computing():
        log_likelihood, _, status = map(
            np.asarray, scores(dict(params), model, model.prepare(table))
        )
    if status.any():
        if len(status) == 1:
            raise ModelError(f"At these parameters {Status(int(status[0])).message}.")
        raise ModelError(
            f"Some draws are invalid, first number {int(np.argmax(status != 0))}: {describe_failures(status)}."
        )
    return log_likelihood


def posterior_content(posterior: Posterior) -> dict[str, Any]:
    """The posterior as `archive.write` takes it."""
    return {**vars(posterior), "model": recipes.describe(posterior.model)}


def restore_posterior(content: Mapping[str, Any], model: Family | None) -> Posterior:
    """Undo `posterior_content`. A model that the caller supplies must be the one that was saved."""
    if model is None:
        return Posterior(**{**content, "model": recipes.rebuild(content["model"])})
    recipes.check_match(content["model"], as_model(model), "The saved result")
    posterior = Posterior(**{**content, "model": model})
    saved, now = (
        posterior.log_likelihood[:8],
        checked_likelihood(model, take(posterior.params, slice(8)), posterior.data),
    )
    if not np.allclose(saved, now, rtol=1e-6 if saved.dtype == np.float64 else 1e-2):
        raise ModelError(
            f"This model has the saved one's names but other equations: it gives the first draw a log-likelihood "
            f"of {now[0]:.4f}, not {saved[0]:.4f}."
        )
    return posterior
