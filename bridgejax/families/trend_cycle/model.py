"""The trend-cycle family, and `trend_cycle`, which gives its parts their priors."""

import graphlib
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from bridgejax import priors
from bridgejax.backend.linalg import all_finite
from bridgejax.backend.status import Status, first_failure, unless
from bridgejax.data.dates import periods_per_year
from bridgejax.data.frames import one_for_each
from bridgejax.errors import (
    ModelError,
    choice,
    dictionary,
    distinct_names,
    listing,
    real_number,
    unknown,
    warn,
)
from bridgejax.families.expectations import check_expectations, with_expectations
from bridgejax.families.linear import LinearModel, Rotatable
from bridgejax.families.prior import Params
from bridgejax.families.recipes import built_in
from bridgejax.families.terms import Terms, logged_names
from bridgejax.families.trend_cycle.equations import CARRIED_PARTS, Assembly, Layout
from bridgejax.limits import within_limit
from bridgejax.priors.marginal import Marginal
from bridgejax.statespace.system import Solved, System, stack, stationary_start
from bridgejax.trends import PriorOrValue, Trend

#: The default `periods_per_year` of a local linear trend.
_QUARTERLY = 4


class TrendCycle(LinearModel):
    """A model made by `trend_cycle`. The domestic cycles' shocks can be identified."""

    def __init__(
        self,
        layout: Layout,
        expectations: Mapping[str, Sequence[str | int]],
        reported: Mapping[str, Sequence[str | int]],
        prior: Mapping[str, Any],
        presample: int,
    ) -> None:
        observables = layout.observables
        states = layout.states
        super().__init__(
            prior,
            [*observables, *expectations],
            layout.shocks,
            [*states, *reported],
            presample,
        )
        self._layout = layout
        self._expectations = check_expectations(expectations, observables, states)
        self._reported = check_expectations(reported, observables, states)
        self.diffuse_entries = layout.diffuse_entries(self.prior.fixed)
        domestic = tuple(
            place
            for place, name in enumerate(layout.series)
            if name not in layout.foreign
        )
        if domestic:
            self.rotatable = Rotatable(columns=domestic, rows=domestic)

    def with_prior(self, **priors: Any) -> Self:
        """Fixing a persistence at one, or freeing it, changes the diffuse states."""
        model = super().with_prior(**priors)
        model.diffuse_entries = self._layout.diffuse_entries(model.prior.fixed)
        return model

    def table(self, data: Any) -> pd.DataFrame:
        """Warn if a trend has been left quarterly, and the data are not."""
        table = super().table(data)
        periods = periods_per_year(table.index)
        quarterly = [
            name
            for name, trend in self._layout.trends.items()
            if trend.get("periods") == _QUARTERLY
        ]
        if quarterly and periods not in (None, _QUARTERLY):
            warn(
                f"The trend of {listing(quarterly)} is quarterly. "
                f"Give local_linear periods_per_year={periods}."
            )
        return table

    def solve(self, params: Params) -> Solved:
        """Assemble the parts. The states that are not diffuse start stationary."""
        system = self._with_forecasts(Assembly(self._layout, params).system())
        if self._expectations:
            system = system._replace(obs_cov=self._measurement_cov(params))
        start, stationarity = stationary_start(system.motion, self.diffuse_entries)
        validity = unless(all_finite(system.motion), Status.INVALID)
        return Solved(system, start, first_failure(validity, stationarity))

    def _with_forecasts(self, system: System) -> System:
        """Add the model's own forecasts, as observables and as reported states."""
        added = slice(len(self._layout.observables), None)
        reported = with_expectations(system, self._reported).observed.rows(added)
        extended = with_expectations(system, self._expectations)
        return extended._replace(named=stack(system.named, reported))

    def _measurement_cov(self, params: Params) -> Array:
        """Only the expectations, which come last, are measured with an error."""
        exact = len(self._layout.observables)
        expectations = self.observables[exact:]
        sds = jnp.stack([params[f"{name}_error_sd"] for name in expectations])
        return jnp.diag(jnp.pad(sds**2, (exact, 0)))


@built_in
def trend_cycle(
    observables: Sequence[str],
    trends: Mapping[str, Trend],
    *,
    lags: int = 2,
    noise: Mapping[str, str] | None = None,
    foreign: Sequence[str] = (),
    shrinkage: Sequence[float] = (0.5, 0.25, 2.0),
    shrinkage_law: str = "normal",
    scales: ArrayLike = 1.0,
    expectations: Mapping[str, Sequence[str | int]] | None = None,
    reported: Mapping[str, Sequence[str | int]] | None = None,
    presample: int = 0,
    log: Sequence[str] = (),
) -> TrendCycle:
    """Series that are a trend plus a cycle plus optional noise.

    The cycles are a stationary VAR. Equation numbers are those of Andrle and Bruha
    (2017).

    Args:
        observables: the series that have a cycle.
        trends: parts from `bridgejax.trends`. One under an observable's name is its
            trend; the others are building blocks.
        lags: of the VAR. Zero gives white noise.
        noise: "white" or "ma1" for some observables.
        foreign: observables whose cycles depend on no other (21).
        shrinkage: (l1, l2, l3) in (32). The prior variance of a coefficient is
            l1 l2 / lag^l3 scale_i^2 / scale_j^2, without l2 if i = j.
        shrinkage_law: "normal" or "laplace".
        scales: the prior size of each cycle's shock. The inverse-Wishart prior (33)
            has the mean diag(scales^2).
        expectations: the model's own forecasts that are observed, by name, each with
            an error of sd `name_error_sd`: `("ffr", 4)`, or the average
            `("ffr", 0, 39)` for a ten-year yield (20).
        reported: the same, as states.
        presample: leading rows that are filtered but not counted.
        log: series that are modelled as 100 times their log. Their data, conditions,
            paths, trends and expectations are levels. Their cycles are in percent.

    Returns:
        A model whose states are `x_trend`, `x_growth`, `x_cycle` and `x_noise` for a
        name x. Its parameters are `ar`, `cov`, and those of the parts with the name in
        front, such as `x_sd` or `x_noise_sd`. `with_prior` changes any of them.

    Raises:
        ModelError: if a name is unknown, a trend is unused, some trends are defined by
            one another, or a number is out of range.

    Examples:
        >>> import bridgejax as bj
        >>> model = bj.models.trend_cycle(["gdp"], {"gdp": bj.trends.local_linear()})
        >>> model.states
        ('gdp_trend', 'gdp_growth', 'gdp_cycle')
    """
    layout = Layout(
        series=distinct_names("observables", observables),
        foreign=distinct_names("foreign", foreign),
        noise=dictionary("noise", noise, '{"gdp": "white"}'),
        trends=_in_order(
            dictionary("trends", trends, '{"gdp": trends.local_linear()}')
        ),
        lags=within_limit("lags", lags, "horizon", least=0),
    )
    expectations = dictionary("expectations", expectations, '{"survey": ("ffr", 4)}')
    reported = dictionary("reported", reported, '{"yield": ("ffr", 0, 39)}')
    shock_sizes = one_for_each("scales", scales, layout.series)
    _check_names(layout)

    prior = _cycle_prior(layout, shock_sizes, shrinkage, shrinkage_law)
    for name, trend in layout.trends.items():
        for parameter, value in trend["parameters"].items():
            prior[f"{name}_{parameter}"] = value
    for name, kind in layout.noise.items():
        prior[f"{name}_noise_sd"] = priors.inverse_gamma(0.1, 0.05)
        if choice("kind of noise", kind, ("white", "ma1")) == "ma1":
            prior[f"{name}_noise_ma"] = priors.uniform(-1.0, 0.0)
    for name in expectations:
        prior[f"{name}_error_sd"] = priors.inverse_gamma(0.3, 0.3)
    model = TrendCycle(layout, expectations, reported, prior, presample)
    logged = logged_names(log, model.observables)
    model.terms = Terms(logged=_in_levels(logged, model, expectations | reported))
    # Only the parts of a logged series have known units.
    parts = {"cycle": "percent", "noise": "percent", "growth": "percent a year"}
    units = {f"{name}_{part}": unit for name in logged for part, unit in parts.items()}
    model.units = {name: unit for name, unit in units.items() if name in model.states}
    return model


def _in_levels(
    logged: tuple[str, ...],
    model: TrendCycle,
    forecasts: Mapping[str, Sequence[str | int]],
) -> tuple[str, ...]:
    """The logged series with their trends, and the model's forecasts of either."""
    trends = [f"{name}_trend" for name in logged if f"{name}_trend" in model.states]
    levels = [*logged, *trends]
    expected = [name for name, (of, *_) in forecasts.items() if of in levels]
    return tuple(dict.fromkeys(levels + expected))


def _in_order(trends: Mapping[str, Trend]) -> dict[str, Trend]:
    """The trends, each after those that it uses."""
    for name, trend in trends.items():
        if not isinstance(trend, Mapping) or trend.get("kind") not in CARRIED_PARTS:
            raise ModelError(
                f"The trend of {name!r} must come from bridgejax.trends, "
                "as in trends.random_walk()."
            )
    for name in trends:
        _check_uses(name, trends)
    uses = {name: trend.get("uses", []) for name, trend in trends.items()}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        _, circle = error.args
        raise ModelError(
            f"The trends {listing(circle)} are defined by one another."
        ) from None
    return {name: trends[name] for name in order}


def _check_uses(name: str, trends: Mapping[str, Trend]) -> None:
    """Refuse a trend that builds on one which is missing or of the wrong kind."""
    uses = trends[name].get("uses", [])
    for other in uses:
        if other not in trends:
            raise ModelError(unknown(f"trend in {name!r}:", other, trends))
    if not uses or trends[name]["kind"] == "total":
        return
    # The source of a spillover, or the exchange rate of a parity link.
    growing = uses[-1]
    if trends[growing]["kind"] != "local_linear":
        raise ModelError(f"The trend {name!r} needs {growing!r} to be local linear.")


def _check_names(layout: Layout) -> None:
    """Refuse a part that belongs to no series."""
    for name in (*layout.foreign, *layout.noise):
        if name not in layout.series:
            raise ModelError(unknown("observable", name, layout.series))
    used = set(layout.series)
    for trend in layout.trends.values():
        used.update(trend.get("uses", []))
    for name, trend in layout.trends.items():
        if name not in used and "series" not in trend:
            raise ModelError(
                f"The trend {name!r} belongs to no observable "
                f"({listing(layout.series)}) and is part of no other trend."
            )


def _cycle_prior(
    layout: Layout, scales: np.ndarray, shrinkage: Sequence[float], law: str
) -> dict[str, PriorOrValue]:
    """Assembly (32) and (33) of Andrle and Bruha (2017)."""
    if not (scales > 0).all():
        raise ModelError(f"scales must be positive, not {scales.tolist()}.")
    if not np.iterable(shrinkage) or len(shrinkage) != 3:
        raise ModelError(f"shrinkage must be three numbers, not {shrinkage!r}.")
    choice("shrinkage_law", law, ("normal", "laplace"))
    overall = real_number("shrinkage[0]", shrinkage[0], positive=True)
    on_other_series = real_number("shrinkage[1]", shrinkage[1], positive=True)
    decay = real_number("shrinkage[2]", shrinkage[2])
    count = len(scales)
    units = np.outer(scales, 1 / scales) ** 2
    relative = np.where(np.eye(count), 1.0, on_other_series) * units
    lags = np.arange(1, layout.lags + 1)[:, None, None]
    sds = np.sqrt(overall * relative / lags**decay)

    foreign = layout.is_foreign
    prior = {"ar": _around_zero(law, sds[:, ~foreign])}
    if layout.foreign:
        prior["foreign_ar"] = _around_zero(law, sds[:, foreign][:, :, foreign])
    prior["cov"] = dist.InverseWishart(count + 2.0, scale_tril=np.diag(scales))
    return prior


def _around_zero(law: str, sds: np.ndarray) -> PriorOrValue:
    """A prior with these standard deviations; a fixed empty array if there are none."""
    if not sds.size:
        return sds
    scale = sds / 2**0.5 if law == "laplace" else sds
    return Marginal(law, (0.0, scale), -np.inf, np.inf)
