"""The result of estimation."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bridgejax import plots
from bridgejax.backend.runtime import computing, to_numpy
from bridgejax.backend.status import Status
from bridgejax.data import archive
from bridgejax.errors import ModelError, listing, warn
from bridgejax.families import recipes
from bridgejax.families.protocol import Family
from bridgejax.families.scoring import describe_failures, name_the_culprit, scores
from bridgejax.inference.changes import model_has_changed, remember_model
from bridgejax.inference.gibbs.latent import with_latent_values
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

#: The repr leaves out a mode whose share of the draws would print as 0%.
_VISIBLE_SHARE = 0.005
#: The draws of the latent values at known parameters.
_LATENT_DRAWS = 1024


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Result):
    """Equally weighted parameter draws, with the model and the data they belong to.

    Attributes:
        model: the model.
        data: its observables, with a row for each date.
        params: a dict of arrays whose leading axis is the draws.
        log_likelihood: that of each draw.
        log_evidence, log_evidence_error: the log marginal likelihood and its standard
            error; NaN if unknown.
        diagnostics: `method`, and after tempering `stages` (a table), `valid_share`,
            `likelihood_evaluations` and more; see docs/estimation.md.
        later: the values of the model's exogenous series in the rows that follow the
            data; None if it has none.
    """

    model: Family
    data: pd.DataFrame
    params: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    log_evidence: float
    log_evidence_error: float
    diagnostics: dict[str, Any]
    later: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        remember_model(self)

    @classmethod
    def at(
        cls, model: Family, params: Mapping[str, ArrayLike], data: pd.DataFrame
    ) -> "Posterior":
        """A posterior with all its mass on one point.

        Args:
            model: a `Model`, or one from `bridgejax.models`.
            params: a value for each parameter. Fixed ones may be left out.
            data: a DataFrame with a column for each observable; NaN means missing.

        Returns:
            A posterior of one draw. It has an evidence only if no parameter is free.
            If the model has latent values, such as a shadow rate, there are 1,024
            draws, which differ only in those.

        Raises:
            ModelError: if `params` does not fit the model, or the model fails there.
            DataError: if the data do not suit the model.

        Examples:
            >>> import bridgejax as bj
            >>> model = bj.models.var(["ffr"], 1)
            >>> params = {"intercept": [0.5], "ar": [[[0.9]]], "cov": [[1.0]]}
            >>> len(bj.Posterior.at(model, params, bj.datasets.us_macro()))
            1
        """
        point = as_model(model).prior.complete(params)
        count = _LATENT_DRAWS if model.latent_shapes(model.table(data)) else 1
        copies = {name: value[None].repeat(count, 0) for name, value in point.items()}
        posterior = dataclasses.replace(
            cls.from_draws(model, copies, data),
            diagnostics={"method": str(Provenance.KNOWN)},
        )
        if model.prior.free:
            return posterior
        # With nothing to integrate over, the likelihood is the evidence.
        return dataclasses.replace(
            posterior,
            log_evidence=float(posterior.log_likelihood[0]),
            log_evidence_error=0.0,
        )

    @classmethod
    def from_draws(
        cls, model: Family, params: Mapping[str, ArrayLike], data: pd.DataFrame
    ) -> "Posterior":
        """A posterior from equally weighted draws made elsewhere.

        Args:
            model: a `Model`, or one from `bridgejax.models`.
            params: for each parameter, values along a leading axis of draws. Latent
                values are drawn anew, one set for each draw.
            data: a DataFrame with a column for each observable; NaN means missing.

        Returns:
            A posterior without an evidence.

        Raises:
            ModelError: if `params` does not fit the model, or it fails at some draw.
            DataError: if the data do not suit the model.

        Examples:
            >>> import jax, bridgejax as bj
            >>> key, data = jax.random.key, bj.datasets.us_macro()
            >>> model = bj.models.bvar(["inflation", "ffr"], 1)
            >>> posterior = bj.estimate(key(0), model, data, particles=256)
            >>> bj.Posterior.from_draws(model, posterior.params, data).log_evidence
            nan
        """
        table = as_model(model).table(data)
        draws = with_latent_values(model, params, table)
        model.check_data(table)
        return cls(
            model=model,
            data=table,
            params=draws,
            log_likelihood=checked_likelihood(model, draws, table),
            log_evidence=math.nan,
            log_evidence_error=math.nan,
            diagnostics={"method": str(Provenance.DRAWS)},
            later=model.later_rows(data, table),
        )

    @property
    def provenance(self) -> Provenance:
        """Where the draws came from."""
        return Provenance(self.diagnostics["method"])

    @property
    def reduced_form_provenance(self) -> Provenance | None:
        """For an identified posterior, where its reduced form's draws came from."""
        method = self.diagnostics.get("reduced_form")
        return None if method is None else Provenance(method)

    def __len__(self) -> int:
        return len(self.log_likelihood)

    def _headline(self) -> str:
        dates = self.data.index
        text = f"{self.model.name}, {len(self):,} draws, {dates[0]} to {dates[-1]}"
        if not math.isnan(self.log_evidence):
            text += f", log evidence {self.log_evidence:.2f}"
            text += f" (se {self.log_evidence_error:.2f})"
        if "r_hat" in self.diagnostics:
            text += (
                f", Gibbs (R-hat {self.diagnostics['r_hat']:.3f}, at least "
                f"{self.diagnostics['effective_draws']:,.0f} effective), no evidence"
            )
        if "start" in self.diagnostics:
            text += f", tempered from the {self.diagnostics['start']}"
        if "modes" in self.diagnostics:
            text += f"; {_describe_modes(self.diagnostics['modes'])}"
        return text

    def _compact(self) -> pd.DataFrame:
        return self.summary(quantiles=(0.05, 0.95))

    def to_frame(self) -> pd.DataFrame:
        """The draws as a table.

        Returns:
            A row for each draw, and a column for each estimated number.
        """
        return scalar_draws(self.model.for_display(self.params))

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """The mean, sd and quantiles of each estimated number.

        Args:
            quantiles: probabilities, one for each further column.

        Returns:
            A table with a row for each number.

        Raises:
            ModelError: if a probability is not between 0 and 1.
        """
        draws = self.to_frame()
        labels = draws.columns.rename("parameter")
        return describe_draws(draws.to_numpy(), labels, quantiles)

    def plot(self, parameters: Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Draw the marginal densities.

        Args:
            parameters: their names; by default the first 40 numbers.
            ax: one matplotlib axis for each number.

        Returns:
            The figure.

        Raises:
            ModelError: if a parameter is unknown.
        """
        draws = {"posterior": self.to_frame()}
        return plots.densities(draws, parameters, titles=self.model.long_names, ax=ax)

    def to_datatree(self) -> "xr.DataTree":
        """The result as a tree that ArviZ reads.

        Returns:
            The groups `posterior`, `sample_stats` and `observed_data`.
        """
        attributes = {
            "log_evidence": self.log_evidence,
            "log_evidence_error": self.log_evidence_error,
        }
        return datatree(
            attributes,
            posterior=dataset(self.params),
            sample_stats=dataset({"total_log_likelihood": self.log_likelihood}),
            observed_data=table_dataset(self.data),
        )

    def save(self, path: archive.PathLike) -> None:
        """Write one file, atomically. `bridgejax.load` reads it.

        Args:
            path: the file. One that exists is replaced.
        """
        archive.write(path, "posterior", posterior_content(self))


def _describe_modes(modes: pd.DataFrame) -> str:
    """How many modes were found, and the shares of those that hold draws."""
    if len(modes) == 0:
        return "no mode found"
    if len(modes) == 1:
        return "one mode"
    shares = modes["share"]
    shares = shares[shares >= _VISIBLE_SHARE].sort_values(ascending=False)
    listed = listing((f"{share:.0%}" for share in shares), most=5)
    return f"{len(modes)} modes, with the draws in {len(shares)} of them ({listed})"


def as_posterior(posterior: object) -> Posterior:
    """`posterior`, if it is one. Anything else raises a `ModelError`.

    Its model is brought up to date, with a warning if the draws no longer belong to it.
    """
    if not isinstance(posterior, Posterior):
        raise ModelError(
            "Expected a Posterior, from estimate or Posterior.at, "
            f"not {type(posterior).__name__}."
        )
    posterior.model.refresh()
    if not model_has_changed(posterior):
        return posterior
    if posterior.provenance is Provenance.KNOWN:  # the point owes nothing to the model
        checked_likelihood(posterior.model, posterior.params, posterior.data)
    else:
        warn(
            "A function of this posterior's model, or a value that it reads, has "
            "changed since the draws were made. The model is used as it is now. "
            "Estimate it again, or undo the change."
        )
    return posterior


def checked_likelihood(
    model: Family, params: Mapping[str, np.ndarray], table: pd.DataFrame
) -> np.ndarray:
    """The log-likelihood of each draw.

    Args:
        model: the model.
        params: all its parameters, with a leading axis of draws.
        table: the data, from `model.table`.

    Returns:
        (draws,) finite values.

    Raises:
        ModelError: if the model fails at some draw.
    """
    with computing():
        scored = scores(dict(params), model, model.prepare(table))
        log_likelihood, _, status = to_numpy(scored)
    if not status.any():
        return log_likelihood
    culprit = name_the_culprit(model, dict(params), status)
    if len(status) == 1:
        raise ModelError(
            f"At these parameters {Status(int(status[0])).message}." + culprit
        )
    first = int(np.argmax(status != Status.OK))
    raise ModelError(
        f"Some draws are invalid, first number {first}: {describe_failures(status)}."
        + culprit
    )


def posterior_content(posterior: Posterior) -> dict[str, Any]:
    """The posterior as `archive.write` takes it."""
    content = {**vars(posterior), "model": recipes.describe(posterior.model)}
    if posterior.later is None:
        del content["later"]
    return content
