"""The result of estimation, and how a file holds it."""

import dataclasses
import enum
import math
import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from bridgejax import plots
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import computing, leading_size, take, to_numpy
from bridgejax.backend.status import Status
from bridgejax.data import archive
from bridgejax.errors import ModelError, listing, warn
from bridgejax.families import recipes
from bridgejax.families.extensions.series import with_series
from bridgejax.families.posteriors import GibbsSampler, run_chain
from bridgejax.families.prior import Params
from bridgejax.families.protocol import FILTERS, SEEDS, Family
from bridgejax.families.scoring import describe_failures, name_the_culprit, scores
from bridgejax.families.user_model import taking
from bridgejax.filters.seeds import SEED_COUNT
from bridgejax.inference.evidence import PriorMass
from bridgejax.inference.likelihood import as_model
from bridgejax.inference.rounds.survey import Survey
from bridgejax.inference.target import seeds_for, with_seeds
from bridgejax.results import (
    QUANTILES,
    Result,
    dataset,
    datatree,
    describe_draws,
    scalar_draws,
    table_dataset,
)
from bridgejax.smc import importance
from bridgejax.trees import nested_by_name

if TYPE_CHECKING:
    import xarray as xr

#: The repr leaves out a mode whose share of the draws would print as 0%.
_VISIBLE_SHARE = 0.005
#: The draws of the latent values at known parameters.
_LATENT_DRAWS = 1024
#: Given the parameters, the latent values forget their start in far fewer sweeps.
_LATENT_SWEEPS = 60
#: The runs of a particle filter there. Fewer would be padded to as many.
_FILTER_RUNS = 128

# Digests hold within one process, so they are kept apart from what is saved or pickled.
_digests: "weakref.WeakKeyDictionary[Posterior, str]" = weakref.WeakKeyDictionary()

#: The draws whose log-likelihoods show that a model is the one that was saved.
_COMPARED_DRAWS = 8
#: Random ones may differ by so many times the largest gap between two runs.
_NOISE_MARGIN = 4


class Provenance(enum.StrEnum):
    """Where a posterior's draws came from, and so what may be done with them.

    The values are those of `diagnostics["method"]`, and saved files hold them.
    """

    SMC = "smc"
    UPDATE = "update"
    IMPORTANCE = "importance"
    EXACT = "exact"
    EXACT_WITH_GAPS = "exact, tempered over gaps"
    GIBBS = "gibbs"
    IDENTIFIED = "identified"
    DRAWS = "draws"
    KNOWN = "known"

    @property
    def follows_density(self) -> bool:
        """Whether the draws follow prior times likelihood, and so may move under it."""
        return self in (Provenance.SMC, Provenance.UPDATE, Provenance.IMPORTANCE)

    @property
    def has_closed_form(self) -> bool:
        """Whether the model's `ExactPosterior` made the draws."""
        return self in (Provenance.EXACT, Provenance.EXACT_WITH_GAPS)


class Conventions(NamedTuple):
    """What `identify` settled for all the draws. Further rotations must follow it.

    Attributes:
        normalised: for each shock that no restriction signs, the variable it raises.
        state_units: those in which zero restrictions are weighed; None without any.
        batches: the batches of rotations that each reduced form gets.
    """

    normalised: Mapping[str, str] = {}
    state_units: tuple[float, ...] | None = None
    batches: int = 1

    @classmethod
    def from_notes(cls, notes: Mapping[str, Any]) -> "Conventions":
        """A copy of the entries that have the fields' names, as in diagnostics."""
        units = notes.get("state_units")
        return cls(
            dict(notes.get("normalised", {})),
            None if units is None else tuple(map(float, units)),
            int(notes.get("batches", 1)),
        )


_UNSTATED = cast(Provenance, None)


def _stated_provenance(diagnostics: Mapping[str, Any]) -> dict[str, Any]:
    """The provenance in diagnostics. A method of the user's own gives mere draws."""
    methods = {str(method): method for method in Provenance}
    provenance = methods.get(diagnostics.get("method", ""), Provenance.DRAWS)
    is_identified = provenance is Provenance.IDENTIFIED
    return {
        "provenance": provenance,
        "conventions": Conventions.from_notes(diagnostics) if is_identified else None,
        "reduced_form_provenance": methods.get(diagnostics.get("reduced_form", "")),
    }


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Result):
    """Equally weighted parameter draws, with the model and the data they belong to.

    Attributes:
        model: the model.
        data: its observables, with a row for each date.
        params: a dict of arrays, nested as the prior is, with a leading axis of draws.
            With a particle filter it also holds each draw's `filter_seeds`.
        log_likelihood: that of each draw.
        log_evidence, log_evidence_error: the log marginal likelihood and its standard
            error; NaN if unknown.
        diagnostics: `method`, and after tempering `stages` (a table), `valid_share`,
            `likelihood_evaluations` and more; see docs/estimation.md. They only
            report: changing them changes no later result.
        later: the values of the model's exogenous series in the rows that follow the
            data; None if it has none.
        provenance: where the draws came from. If it is left out, the constructor takes
            the `method` that it is given in `diagnostics`.
        reduced_form_provenance: the same for an identified posterior's reduced form.
        conventions: those of its rotations, if `identify` made it.
        prior_mass: what normalises the prior in the evidence, if it was measured.
        checked: whether the draws went through the rounds' checks.
        survey: the modes and the proposal of their run, which keep an update cheap.
    """

    model: Family
    data: pd.DataFrame
    params: Params
    log_likelihood: np.ndarray
    log_evidence: float
    log_evidence_error: float
    diagnostics: dict[str, Any]
    later: pd.DataFrame | None = None
    _: dataclasses.KW_ONLY
    provenance: Provenance = _UNSTATED
    reduced_form_provenance: Provenance | None = None
    conventions: Conventions | None = None
    prior_mass: PriorMass | None = None
    checked: bool = False
    survey: Survey | None = None

    def __post_init__(self) -> None:
        _digests[self] = self.model.digest
        if self.provenance is _UNSTATED:
            vars(self).update(_stated_provenance(self.diagnostics))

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
            draws, which differ only in those. With a particle filter there are 128,
            which differ in its noise.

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
        model = as_model(taking(model, params))
        with computing():
            point = to_numpy(model.prior.complete(params))
        count = _LATENT_DRAWS if model.latent_shapes(model.table(data)) else 1
        if is_random := model.state_particles is not None:
            count = _FILTER_RUNS
        copies = {name: _copies(value, count) for name, value in point.items()}
        posterior = dataclasses.replace(
            cls.from_draws(model, copies, data),
            diagnostics={"method": str(Provenance.KNOWN)},
            provenance=Provenance.KNOWN,
        )
        if model.prior.free or not model.has_likelihood:
            return posterior
        # With nothing to integrate over, the likelihood is the evidence.
        estimates = posterior.log_likelihood[: count if is_random else 1]
        return dataclasses.replace(
            posterior,
            log_evidence=importance.log_mean(estimates),
            log_evidence_error=importance.log_mean_error(estimates),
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
        model = as_model(taking(model, params, batch=True))
        table = model.table(data)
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
            provenance=Provenance.DRAWS,
        )

    def with_series(self, **series: Any) -> "Posterior":
        """The same draws, for the model with further derived series.

        Args:
            **series: as `bridgejax.models.with_series` takes them.

        Returns:
            A new posterior. Nothing is estimated again.

        Raises:
            ModelError: as that function does.
        """
        model = with_series(as_posterior(self).model, **series)
        return dataclasses.replace(self, model=model)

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
        if self.model.filter_name in FILTERS and self.model.has_likelihood:
            text += f", by {FILTERS[self.model.filter_name]}"
            if self.model.state_particles is not None:
                text += f" with {self.model.state_particles:,} state particles"
        if "start" in self.diagnostics:
            text += f", tempered from the {self.diagnostics['start']}"
        if "modes" in self.diagnostics:
            text += f"; {_describe_modes(self.diagnostics['modes'])}"
        return text

    def _compact(self) -> pd.DataFrame:
        return self.summary(quantiles=(0.05, 0.95))

    def to_frame(self) -> pd.DataFrame:
        """The draws as a table, with a column for each estimated number."""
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
            posterior=dataset({x: self.params[x] for x in self.params if x != SEEDS}),
            sample_stats=dataset({"total_log_likelihood": self.log_likelihood}),
            observed_data=table_dataset(self.data),
        )

    def save(self, path: archive.PathLike) -> None:
        """Write one file, atomically. `bridgejax.load` reads it.

        Args:
            path: the file. One that exists is replaced.
        """
        archive.write(path, "posterior", posterior_content(self))


def _copies(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[None].repeat(count, 0), tree)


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


def model_has_changed(posterior: Posterior) -> bool:
    """Whether the model computed something else at its last `refresh`."""
    now = posterior.model.digest
    return _digests.get(posterior, now) != now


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
    """The (draws,) log-likelihoods. A failure at any draw raises a `ModelError`."""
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


def _draw_latent(numbered: tuple[Array, Params], sampler: GibbsSampler) -> Params:
    number, params = numbered
    key = jax.random.fold_in(jax.random.key(0), number)
    start = sampler.start_at(params)
    return sampler.params(run_chain(sampler.sweep_latent, key, start, _LATENT_SWEEPS))


def with_latent_values(
    model: Family, params: Mapping[str, ArrayLike], table: pd.DataFrame
) -> Params:
    """Check some draws, and give each its own latent values if the model has any.

    Latent values among them are replaced. The key is fixed, so that `Posterior.at`
    needs none. A particle filter's seeds are kept, or drawn if there are none.
    """
    if isinstance(params, Mapping) and SEEDS in params:
        own = {name: params[name] for name in params if name != SEEDS}
        draws = with_latent_values(model, own, table)
        if SEEDS in draws and draws[SEEDS].shape == np.shape(params[SEEDS]):
            draws[SEEDS] = np.asarray(params[SEEDS], np.uint32)
        return draws
    latent = model.latent_shapes(table)
    if not latent:
        draws = model.prior.complete_batch(params)
        seeds = seeds_for(jax.random.key(0), model, leading_size(draws))
        return with_seeds(draws, seeds)
    if isinstance(params, Mapping):
        params = {name: params[name] for name in params if name not in latent}
    draws = model.prior.complete_batch(params)
    numbered = (np.arange(leading_size(draws)), draws)
    with computing():
        drawn = to_numpy(map_particles(_draw_latent, numbered, model.gibbs(table)))
    return draws | {name: drawn[name] for name in latent}


def posterior_content(posterior: Posterior) -> dict[str, Any]:
    """The posterior as `archive.write` takes it."""
    content = {**vars(posterior), "model": recipes.describe(posterior.model)}
    content["params"] = posterior.model.prior.flatten(posterior.params)
    if posterior.conventions is not None:
        content["conventions"] = posterior.conventions._asdict()
    model = posterior.model
    if model.state_particles is not None:
        content["filter"] = {
            "name": model.filter_name,
            "particles": model.state_particles,
        }
    if posterior.later is None:
        del content["later"]
    if (survey := content.pop("survey")) is not None:
        content["survey"] = survey.to_notes()
    return content


def restore_posterior(content: Mapping[str, Any], model: Family | None) -> Posterior:
    """Undo `posterior_content`. Without `model`, a built-in one is rebuilt.

    Raises:
        ModelError: if `model` is not the one that was saved.
        ValueError: if the parts disagree. `archive.reading` reports that as damage.
    """
    fields = {**content, **_restored_state(content)}
    description = fields.pop("model")
    if model is not None:
        model = as_model(taking(model, nested_by_name(fields["params"]), batch=True))
        recipes.check_match(description, model, "The saved result")
    family = model or recipes.rebuild(description)
    if (settings := fields.pop("filter", None)) is not None:
        family = family.with_filter(**settings)
    if "survey" in fields:
        fields["survey"] = Survey.from_notes(fields["survey"], family.prior.size)
    posterior = Posterior(model=family, **fields)

    count = len(posterior)
    archive.check_shape("log_likelihood", posterior.log_likelihood, (count,))
    evidence = np.array([posterior.log_evidence, posterior.log_evidence_error])
    archive.check_shape("the evidence", evidence, (2,))
    if not isinstance(posterior.data, pd.DataFrame) or posterior.data.empty:
        raise ValueError("it holds no data")
    params = restored_params(posterior.params, posterior, count)
    posterior = dataclasses.replace(posterior, params=params)
    if model is not None:
        _check_same_equations(posterior)
    return posterior


def _restored_state(content: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that steer later calls. Format 1 has them only in the diagnostics."""
    diagnostics = content["diagnostics"]
    if not isinstance(diagnostics, dict):
        raise ValueError("it holds no diagnostics")
    if "provenance" not in content:
        measured = "valid_share" in diagnostics
        return _stated_provenance(diagnostics) | {
            "prior_mass": PriorMass.from_notes(diagnostics) if measured else None,
            "checked": "rounds" in diagnostics,
        }
    reduced_form = content["reduced_form_provenance"]
    conventions = content.get("conventions")
    mass = content["prior_mass"]
    return {
        "provenance": Provenance(content["provenance"]),
        "reduced_form_provenance": reduced_form and Provenance(reduced_form),
        "conventions": conventions and Conventions.from_notes(conventions),
        "prior_mass": mass and PriorMass(*map(float, mass)),
    }


def restored_params(
    params: Mapping[str, np.ndarray], posterior: Posterior, count: int
) -> Params:
    """A file's `count` draws, nested as the prior is. A fault is a `ValueError`."""
    if count == 0:
        raise ValueError("it holds no draws")
    shapes = posterior.model.prior.shapes | posterior.model.latent_shapes(
        posterior.data
    )
    if posterior.model.state_particles is not None:
        shapes[SEEDS] = (SEED_COUNT,)
    odd = sorted(params.keys() ^ shapes.keys())
    if odd:
        raise ValueError(f"its draws and its model differ in {listing(odd)}")
    for name, shape in shapes.items():
        archive.check_shape(f"the parameter {name!r}", params[name], (count, *shape))
    return posterior.model.prior.nest(params)


def _check_same_equations(posterior: Posterior) -> None:
    """A file cannot hold a user's code, but that must give the saved likelihoods."""
    first = slice(_COMPARED_DRAWS)
    saved = posterior.log_likelihood[first]
    params = take(posterior.params, first)
    now = checked_likelihood(posterior.model, params, posterior.data)
    # Rounding grows with the terms, whose sum is near zero in some units.
    terms = np.maximum(np.abs(saved), posterior.data.count().sum())
    tolerance = 1e-6 if saved.dtype == np.float64 else 1e-2
    allowed = tolerance * terms
    if SEEDS in params:  # on another machine, rounding may change the noise
        others = with_seeds(params, ~params[SEEDS])
        again = checked_likelihood(posterior.model, others, posterior.data)
        allowed += _NOISE_MARGIN * np.abs(again - now).max()
    agrees = np.abs(saved - now) <= allowed
    if not agrees.all():
        draw = int(np.argmin(agrees))
        raise ModelError(
            "This model has the saved one's names but other equations: it gives draw "
            f"{draw} a log-likelihood of {now[draw]:.4f}, not {saved[draw]:.4f}."
        )
