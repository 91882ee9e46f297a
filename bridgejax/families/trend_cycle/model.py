"""The trend-cycle BVAR of Andrle and Bruha (2017): each series is a trend, plus a cycle, plus optional noise."""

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
from bridgejax.backend.linalg import all_finite, whitener
from bridgejax.backend.status import Status, first_failure, unless
from bridgejax.data.frames import one_for_each
from bridgejax.errors import (
    ModelError,
    choice,
    dictionary,
    distinct_names,
    listing,
    unknown,
    warn,
    whole_number,
)
from bridgejax.families.expectations import check_expectations, with_expectations
from bridgejax.families.linear import LinearModel
from bridgejax.families.prior import Params
from bridgejax.families.recipes import built_in
from bridgejax.families.shocks import Rotatable
from bridgejax.priors.marginal import Marginal
from bridgejax.statespace.system import Block, Solved, System, stack, stationary_start

# For each kind of trend, the suffixes of the states that it carries, each of which has a shock of the same name.
_CARRIED = {
    "random_walk": ["trend"],
    "autoregressive": ["trend"],
    "local_linear": ["trend", "growth"],
    "total": [],
    "parity": [],
}


class TrendCycle(LinearModel):
    """A model made by `trend_cycle`. A "form" below is a variable's row of loadings on (1, x_{t-1}, e_t)."""

    def __init__(
        self,
        series: tuple[str, ...],
        trends: Mapping[str, Mapping[str, Any]],
        lags: int,
        noise: Mapping[str, str],
        foreign: tuple[str, ...],
        expectations: Mapping[str, Any],
        reported: Mapping[str, Any],
        prior: Mapping[str, Any],
        presample: int,
    ) -> None:
        self._series, self._trends, self._lags, self._noise, self._foreign = (
            series,
            trends,
            lags,
            noise,
            foreign,
        )
        own = [
            f"{name}_{part}"
            for name, trend in trends.items()
            for part in _CARRIED[trend["kind"]]
        ]
        self._carried: list[Any] = [
            (name, lag) for lag in range(max(lags, 1)) for name in series
        ] + own
        self._carried += [
            f"{name}_noise" for name, kind in noise.items() if kind == "ma1"
        ]
        self._tied = {
            trend["series"]: name for name, trend in trends.items() if "series" in trend
        }
        states = [
            f"{name}_{part}"
            for name, trend in trends.items()
            for part in _CARRIED[trend["kind"]] or ["trend"]
        ]
        states += [f"{name}_cycle" for name in series] + [
            f"{name}_noise" for name in noise
        ]
        shocks = (
            [f"{name}_cycle" for name in series]
            + own
            + [f"{name}_noise" for name in noise]
        )
        super().__init__(
            prior,
            [*series, *self._tied, *expectations],
            shocks,
            [*states, *reported],
            presample,
        )
        self._expectations = check_expectations(
            expectations, [*series, *self._tied], states
        )
        self._reported = check_expectations(reported, [*series, *self._tied], states)
        self.diffuse_entries = self._flat_entries()
        domestic = tuple(i for i, name in enumerate(series) if name not in foreign)
        if domestic:
            self.shock_meaning = Rotatable(domestic, domestic)

    def with_prior(self, **priors: Any) -> Self:
        """Fixing a persistence at one, or freeing it, also changes which states have a flat start."""
        model = super().with_prior(**priors)
        model.diffuse_entries = model._flat_entries()
        return model

    def table(self, data: Any) -> pd.DataFrame:
        """Warn if a trend has been left quarterly, and the data are not."""
        table = super().table(data)
        periods = {"Y": 1, "M": 12}.get(getattr(table.index, "freqstr", "?")[0])
        quarterly = [
            name for name, trend in self._trends.items() if trend.get("periods") == 4
        ]
        if periods and quarterly:
            warn(
                f"The trend of {listing(quarterly)} is quarterly. Give local_linear periods_per_year={periods}."
            )
        return table

    def _flat_entries(self) -> tuple[int, ...]:
        """Levels, and whatever has its persistence fixed at one."""
        flat = []
        for name, trend in self._trends.items():
            parts = _CARRIED[trend["kind"]]
            reverts = (
                "persistence" in trend["parameters"]
                and self.prior.fixed.get(f"{name}_persistence") != 1
            )
            flat += [
                self._carried.index(f"{name}_{part}")
                for part in (parts[:-1] if reverts else parts)
            ]
        return tuple(flat)

    def _cycles(self, params: Params) -> Array:
        """The forms of the cycles, (5) and (21). Foreign shocks come first in the recursive ordering."""
        n, abroad = len(self._series), np.isin(self._series, self._foreign)
        ar = (
            jnp.zeros((self._lags, n, n))
            .at[:, np.flatnonzero(~abroad)]
            .set(params["ar"])
        )
        if self._foreign:
            ar = ar.at[(slice(None), *np.ix_(abroad, abroad))].set(params["foreign_ar"])
        order = np.argsort(~abroad, kind="stable")
        cov = params["cov"][np.ix_(order, order)]
        impact = jnp.tril(cov @ whitener(cov)[0].T)[
            np.ix_(np.argsort(order), np.argsort(order))
        ]
        lagged = jnp.pad(
            ar.transpose(1, 0, 2).reshape(n, self._lags * n),
            ((0, 0), (1, len(self._carried) - self._lags * n)),
        )
        return jnp.concatenate(
            [lagged, jnp.pad(impact, ((0, 0), (0, len(self.shocks) - n)))], axis=1
        )

    def solve(self, params: Params) -> Solved:
        """Assemble the parts."""
        size = len(self._carried)
        one, *units = np.eye(1 + size + len(self.shocks))
        last, shock = (
            dict(zip(self._carried, units, strict=False)),
            dict(zip(self.shocks, units[size:], strict=True)),
        )
        now: dict[Any, Any] = {
            f"{name}_cycle": form
            for name, form in zip(self._series, self._cycles(params), strict=True)
        }
        news = {}

        def reverting(name: str, mean: Array, form: np.ndarray) -> Array:
            return mean * one + params[f"{name}_persistence"] * (form - mean * one)

        for name, trend in self._trends.items():
            p, uses = (
                {key: params[f"{name}_{key}"] for key in trend["parameters"]},
                trend.get("uses", []),
            )
            level, growth = f"{name}_trend", f"{name}_growth"
            if trend["kind"] == "local_linear":
                news[name] = jnp.stack(
                    [p["level_sd"] * shock[level], p["growth_sd"] * shock[growth]]
                )
                if uses:
                    news[name] += (
                        jnp.stack([p["level_spillover"], p["growth_spillover"]])[
                            :, None
                        ]
                        * news[uses[0]]
                    )
                now[growth] = reverting(name, p["growth"], last[growth]) + news[name][1]
                now[level] = (
                    last[level] + now[growth] / trend["periods"] + news[name][0]
                )
            elif trend["kind"] == "parity":
                change = reverting(
                    uses[2], params[f"{uses[2]}_growth"], now[f"{uses[2]}_growth"]
                )
                now[level] = now[f"{uses[0]}_trend"] + now[f"{uses[1]}_trend"] + change
            elif trend["kind"] == "total":
                now[level] = sum(now[f"{other}_trend"] for other in uses)
            else:
                now[level] = (
                    reverting(name, p["mean"], last[level])
                    if "mean" in p
                    else last[level]
                ) + p["sd"] * shock[level]
        carried: dict[Any, Any] = {
            (name, lag): last[name, lag - 1] if lag else now[f"{name}_cycle"]
            for name, lag in self._carried[: max(self._lags, 1) * len(self._series)]
        }
        for name, kind in self._noise.items():
            noise = f"{name}_noise"
            carried[noise] = params[f"{noise}_sd"] * shock[noise]
            now[noise] = carried[noise] + (
                params[f"{noise}_ma"] * last[noise] if kind == "ma1" else 0.0
            )

        def block(forms: Sequence[Any]) -> Block:
            rows = jnp.stack(forms)
            return Block(rows[:, 0], rows[:, 1 : 1 + size], rows[:, 1 + size :])

        measured = [
            sum(now.get(f"{name}_{part}", 0.0) for part in ("trend", "cycle", "noise"))
            for name in self._series
        ]
        system = System(
            block([(now | carried)[entry] for entry in self._carried]),
            block(measured + [now[f"{name}_trend"] for name in self._tied.values()]),
            block([now[name] for name in self.states if name in now]),
            None,
        )
        reported = with_expectations(system, self._reported).observed.rows(
            slice(len(system.observed.intercept), None)
        )
        system = with_expectations(system, self._expectations)._replace(
            named=stack(system.named, reported)
        )
        if self._expectations:
            errors = jnp.stack(
                [
                    params[f"{name}_error_sd"]
                    for name in self.observables[-len(self._expectations) :]
                ]
            )
            system = system._replace(
                obs_cov=jnp.diag(
                    jnp.pad(errors**2, (len(self.observables) - len(errors), 0))
                )
            )
        start, status = stationary_start(system.motion, self.diffuse_entries)
        return Solved(
            system,
            start,
            first_failure(unless(all_finite(system.motion), Status.INVALID), status),
        )


def _in_order(trends: Mapping[str, Any]) -> dict[str, Any]:
    """The trends, each after those that it uses."""
    for name, trend in trends.items():
        if not isinstance(trend, Mapping) or trend.get("kind") not in _CARRIED:
            raise ModelError(
                f"The trend of {name!r} must come from bridgejax.trends, as in trends.random_walk()."
            )
    for name, trend in trends.items():
        for other in trend.get("uses", []):
            if other not in trends:
                raise ModelError(unknown(f"trend in {name!r}:", other, trends))
        if (
            trend["kind"] != "total"
            and trend.get("uses")
            and trends[trend["uses"][-1]]["kind"] != "local_linear"
        ):
            raise ModelError(
                f"The trend {name!r} needs {trend['uses'][-1]!r} to be local linear."
            )
    try:
        order = list(
            graphlib.TopologicalSorter(
                {name: t.get("uses", []) for name, t in trends.items()}
            ).static_order()
        )
    except graphlib.CycleError as error:
        raise ModelError(
            f"The trends {listing(error.args[1])} are defined by one another."
        ) from None
    return {name: trends[name] for name in order}


@built_in
def trend_cycle(
    observables: Sequence[str],
    trends: Mapping[str, Mapping[str, Any]],
    *,
    lags: int = 2,
    noise: Mapping[str, str] | None = None,
    foreign: Sequence[str] = (),
    shrinkage: Sequence[float] = (0.5, 0.25, 2.0),
    shrinkage_law: str = "normal",
    scales: ArrayLike = 1.0,
    expectations: Mapping[str, Sequence[Any]] | None = None,
    reported: Mapping[str, Sequence[Any]] | None = None,
    presample: int = 0,
) -> TrendCycle:
    """Series that are a trend plus a cycle plus optional noise; the cycles are a stationary VAR.

    The states are `x_trend`, `x_growth`, `x_cycle` and `x_noise` for a name x. The parameters are `ar`, `cov`, and
    those of the parts with the name in front, such as `x_sd` or `x_noise_sd`. `with_prior` changes any of them.

    Args:
        observables: the series that have a cycle.
        trends: parts from `bridgejax.trends`. One under an observable's name is its trend; others are building blocks.
        lags: of the VAR. Zero gives white noise.
        noise: "white" or "ma1" for some observables.
        foreign: observables whose cycles depend on no other (21).
        shrinkage: in (32), the variance of a coefficient is l1 l2 / lag^l3 scale_i^2 / scale_j^2, without l2 if i = j.
        shrinkage_law: "normal" or "laplace".
        scales: the prior size of each cycle's shock; the inverse-Wishart prior (33) has mean diag(scales^2).
        expectations: model-implied forecasts that are observed, with an error of sd `name_error_sd`: `("ffr", 4)`,
            or the average `("ffr", 0, 39)` for a ten-year yield (20).
        reported: the same, as states.
        presample: leading rows that are filtered but not counted.
    """
    series, abroad = (
        distinct_names("observables", observables),
        distinct_names("foreign", foreign),
    )
    noise = dictionary("noise", noise, '{"gdp": "white"}')
    trends = _in_order(dictionary("trends", trends, '{"gdp": trends.local_linear()}'))
    lags, n, size = (
        whole_number("lags", lags, 0),
        len(series),
        one_for_each("scales", scales, series),
    )
    for name in (*abroad, *noise):
        if name not in series:
            raise ModelError(unknown("observable", name, series))
    used = {other for trend in trends.values() for other in trend.get("uses", [])}
    for name in (
        name
        for name, trend in trends.items()
        if name not in {*series, *used} and "series" not in trend
    ):
        raise ModelError(
            f"The trend {name!r} belongs to no observable ({listing(series)}) and is part of no other trend."
        )
    if not (size > 0).all() or len(shrinkage) != 3 or min(shrinkage[:2]) <= 0:
        raise ModelError(
            "scales must be positive, and shrinkage three numbers, the first two positive."
        )
    laplace = choice("shrinkage_law", shrinkage_law, ("normal", "laplace")) == "laplace"
    across = np.where(np.eye(n), 1.0, shrinkage[1]) * np.outer(size, 1 / size) ** 2
    sds = np.sqrt(
        shrinkage[0] * across / np.arange(1, lags + 1)[:, None, None] ** shrinkage[2]
    )

    def shrunk(sds: np.ndarray) -> Any:
        return (
            Marginal(
                shrinkage_law, (0.0, sds / 2**0.5 if laplace else sds), -np.inf, np.inf
            )
            if sds.size
            else sds
        )

    outside = np.isin(series, abroad)
    prior = {"ar": shrunk(sds[:, ~outside])} | (
        {"foreign_ar": shrunk(sds[:, outside][:, :, outside])} if abroad else {}
    )
    prior["cov"] = dist.InverseWishart(n + 2.0, scale_tril=np.diag(size))
    prior |= {
        f"{name}_{key}": value
        for name, trend in trends.items()
        for key, value in trend["parameters"].items()
    }
    for name, kind in noise.items():
        prior[f"{name}_noise_sd"] = priors.inverse_gamma(0.1, 0.05)
        if choice("kind of noise", kind, ("white", "ma1")) == "ma1":
            prior[f"{name}_noise_ma"] = priors.uniform(-1.0, 0.0)
    prior |= {
        f"{name}_error_sd": priors.inverse_gamma(0.3, 0.3)
        for name in expectations or {}
    }
    return TrendCycle(
        series,
        trends,
        lags,
        noise,
        abroad,
        expectations or {},
        reported or {},
        prior,
        presample,
    )
