"""What the data choose: the prior's hyperparameters, and the pandemic's scales.

The first follow Giannone, Lenza and Primiceri (2015), and the second Lenza and
Primiceri (2022).
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bridgejax.data.dates import periods_per_year
from bridgejax.errors import DataError
from bridgejax.families.var.conjugate import NormalInverseWishart, Rows
from bridgejax.families.var.minnesota import Anchors, Minnesota, autoregression_scales
from bridgejax.families.var.regression import Regression

#: The range of each hyperparameter. That of the scales is relative to their start.
RANGES = {
    "tightness": (0.005, 10.0),
    "decay": (0.1, 5.0),
    "sum_of_coefficients": (1e-3, 50.0),
    "initial_observation": (1e-3, 50.0),
    "scales": (0.1, 10.0),
}
_PANDEMIC_RANGE = (1.0, 500.0)
_PANDEMIC_DECAY_RANGE = (0.005, 0.995)
_FIRST_PANDEMIC_SCALE = 5.0
#: The search for the tightness alone: its number of grids, and their size.
_GRIDS = 5
_GRID_POINTS = 9
#: The step of the numerical derivatives, in the logs of the hyperparameters.
_STEP = 1e-5

#: The first and the last month of the pandemic's extreme values.
_FIRST_MONTH = "2020-03"
_LAST_MONTH = "2020-09"
#: The dates that have a scale of their own in Lenza and Primiceri (2022).
_FREE_DATES = 3
#: Their beta prior on the decay has the mode 0.8 and the sd 0.2.
_DECAY_PRIOR = (3.035, 1.509)
_USUAL_DECAY = 0.8


def since_pandemic(dates: pd.Index) -> np.ndarray:
    """For each date, the periods since the one in which the pandemic began."""
    if periods_per_year(dates) is None:
        raise DataError(
            "pandemic= needs monthly, quarterly or yearly dates. Give the data a "
            "PeriodIndex, or name the rows in outliers=."
        )
    return dates.asi8 - pd.Period(_FIRST_MONTH, "M").asfreq(dates.freq).ordinal


def in_pandemic(dates: pd.Index, lags: int) -> np.ndarray:
    """Whether each date, or one of its lags, lies in March to September 2020."""
    elapsed = since_pandemic(dates)
    last = pd.PeriodIndex([_LAST_MONTH], freq="M").asfreq(dates.freq)
    return (elapsed >= 0) & (elapsed <= since_pandemic(last)[0] + lags)


class PandemicScales(NamedTuple):
    """The factors on the errors' sd in Lenza and Primiceri (2022).

    Attributes:
        first: (up to three,) those of the pandemic's first dates in the sample.
        decay: the share of the last one's excess over one that is left after a period.
    """

    first: np.ndarray
    decay: float

    def at(self, elapsed: np.ndarray) -> np.ndarray:
        """The factors at so many periods `since_pandemic`."""
        last = len(self.first) - 1
        own = self.first[np.clip(elapsed, 0, last)]
        faded = 1 + (own - 1) * self.decay ** np.maximum(elapsed - last, 0)
        return np.where(elapsed < 0, 1.0, faded)

    @property
    def log_prior(self) -> float:
        """The paper's, up to a constant: Pareto(1, 1) factors and a beta decay."""
        a, b = _DECAY_PRIOR
        of_decay = (a - 1) * np.log(self.decay) + (b - 1) * np.log1p(-self.decay)
        return float(of_decay - 2 * np.log(self.first).sum())


class Settled(NamedTuple):
    """A sample and its prior, with nothing left open.

    Attributes:
        regression: with the pandemic's scales, if they were estimated.
        minnesota: None for the flat prior.
        pandemic: those scales.
        chosen: the tightness and whatever else was chosen, by name.
    """

    regression: Regression
    minnesota: Minnesota | None
    pandemic: PandemicScales | None
    chosen: dict[str, float]

    @property
    def prior(self) -> Rows:
        """The prior density."""
        if self.minnesota is not None:
            return self.minnesota.dummies(Anchors.of(self.regression))
        # The flat prior |cov|^(-(series + 1) / 2).
        series = self.regression.y.shape[1]
        no_rows = np.zeros((0, self.regression.x.shape[1] + series))
        return Rows.of(no_rows, size=series + 1)

    def least_squares(
        self, names: Sequence[str], exogenous: Sequence[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean of B given the complete rows, and a covariance."""
        posterior = self.prior.times(self.regression.likelihood())
        trend = ["time"] * (self.regression.given.shape[1] - len(exogenous))
        law = NormalInverseWishart.of(posterior, names, [*exogenous, *trend])
        return np.asarray(law.mean), np.asarray(law.scale / law.dof)


def _with_scales_and_tightness(
    minnesota: Minnesota, regression: Regression, names: Sequence[str]
) -> Minnesota:
    """The prior with the default values of these two, unless they are given."""
    data = regression.likelihood()
    if minnesota.scales is None:
        scales = autoregression_scales(data, names)
        minnesota = dataclasses.replace(minnesota, scales=scales)
    if minnesota.tightness is not None:
        return minnesota
    anchors = Anchors.of(regression)

    def log_posterior(tightness: float) -> float:
        prior = dataclasses.replace(minnesota, tightness=tightness)
        log_evidence = prior.dummies(anchors).times(data).log_integral(len(names))
        return log_evidence + prior.log_hyperprior(["tightness"])

    # Ever finer grids: the evidence is smooth, but need not have one peak.
    low, high = np.log(RANGES["tightness"])
    for _ in range(_GRIDS):
        grid = np.linspace(low, high, _GRID_POINTS)
        best = int(np.argmax([log_posterior(float(np.exp(point))) for point in grid]))
        low = grid[max(best - 1, 0)]
        high = grid[min(best + 1, _GRID_POINTS - 1)]
    return dataclasses.replace(minnesota, tightness=float(np.exp(grid[best])))


class _SearchRange(NamedTuple):
    """Positive numbers to search for, with their (numbers,) start and their range."""

    start: np.ndarray
    lowest: np.ndarray | float
    highest: np.ndarray | float


def _maximise(
    objective: Callable[[dict[str, np.ndarray]], float],
    unknowns: dict[str, _SearchRange],
) -> dict[str, np.ndarray]:
    """The highest point near the start, by L-BFGS in the logs."""
    from scipy.optimize import minimize  # here, because it is slow to import

    columns = [np.array(np.broadcast_arrays(*each)) for each in unknowns.values()]
    start, lowest, highest = np.hstack(columns)
    ends = np.cumsum([len(unknown.start) for unknown in unknowns.values()])[:-1]

    def by_name(logs: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(unknowns, np.split(np.exp(logs), ends), strict=True))

    found = minimize(
        lambda logs: -objective(by_name(logs)),
        np.log(np.clip(start, lowest, highest)),
        method="L-BFGS-B",
        bounds=np.log(np.column_stack([lowest, highest])),
        options={"eps": _STEP},
    )
    return by_name(found.x)


def _minnesota_unknowns(
    minnesota: Minnesota | None, wanted: Sequence[str]
) -> dict[str, _SearchRange]:
    """The wanted hyperparameters, other than those of dummies that are left out."""
    unknowns = {}
    for name in wanted:
        value = getattr(minnesota, name, None)
        if value is not None:
            unit = value if name == "scales" else 1.0
            lowest, highest = RANGES[name]
            start = np.atleast_1d(value)
            unknowns[name] = _SearchRange(start, unit * lowest, unit * highest)
    return unknowns


def _named_numbers(
    found: dict[str, np.ndarray], names: Sequence[str]
) -> dict[str, float]:
    """The values that were found, one number to a name."""
    numbers: dict[str, float] = {}
    for name, values in found.items():
        if name == "scales":
            labels = [f"scales[{series}]" for series in names]
        elif name == "pandemic_scale":
            labels = [f"{name}[{date}]" for date in range(len(values))]
        else:
            labels = [name]
        numbers.update(zip(labels, values.tolist(), strict=True))
    return numbers


def settle(
    regression: Regression,
    minnesota: Minnesota | None,
    names: Sequence[str],
    exogenous: Sequence[str],
    optimise: Sequence[str] = (),
    elapsed: np.ndarray | None = None,
) -> Settled:
    """Choose the hyperparameters for a sample, at their posterior mode.

    They are the fields of `minnesota` in `optimise`, and a tightness of None. If
    `elapsed` gives each date's periods since the pandemic began, its scales are chosen
    too. `minnesota` is None for the flat prior.
    """
    if minnesota is not None and minnesota.tightness is None:
        optimise = list(dict.fromkeys(["tightness", *optimise]))
    only_tightness = set(optimise) <= {"tightness"}
    calm = regression
    if elapsed is not None:
        # Scales so large that the pandemic does not show in the prior's own.
        huge = PandemicScales(np.full(_FREE_DATES, 100.0), decay=0.5)
        calm = regression.scaled(huge.at(elapsed))
    if minnesota is not None:
        if "tightness" in optimise:
            minnesota = dataclasses.replace(minnesota, tightness=None)
        minnesota = _with_scales_and_tightness(minnesota, calm, names)
    tightness = np.inf if minnesota is None else minnesota.tightness
    assert tightness is not None
    first = Settled(calm, minnesota, None, {"tightness": tightness})
    if only_tightness and elapsed is None:
        return first

    unknowns = _minnesota_unknowns(minnesota, optimise)
    searched = regression
    if elapsed is not None:
        start = np.full(min(elapsed[-1] + 1, _FREE_DATES), _FIRST_PANDEMIC_SCALE)
        decay = np.array([_USUAL_DECAY])
        unknowns["pandemic_scale"] = _SearchRange(start, *_PANDEMIC_RANGE)
        unknowns["pandemic_decay"] = _SearchRange(decay, *_PANDEMIC_DECAY_RANGE)
        if regression.incomplete[(elapsed >= 0) & (elapsed < _FREE_DATES)].any():
            # Only these dates tell of their own scales, so they cannot be left out.
            searched = regression.filled(*first.least_squares(names, exogenous))

    def settled(values: dict[str, np.ndarray], sample: Regression) -> Settled:
        changes: dict[str, Any] = {
            name: value if name == "scales" else value.item()
            for name, value in values.items()
            if name in RANGES
        }
        prior = minnesota and dataclasses.replace(minnesota, **changes)
        chosen = first.chosen | _named_numbers(values, names)
        if elapsed is None:
            return Settled(sample, prior, None, chosen)
        scales = PandemicScales(
            values["pandemic_scale"], values["pandemic_decay"].item()
        )
        return Settled(sample.scaled(scales.at(elapsed)), prior, scales, chosen)

    def log_posterior(values: dict[str, np.ndarray]) -> float:
        trial = settled(values, searched)
        posterior = trial.prior.times(trial.regression.likelihood())
        total = posterior.log_integral(len(names))
        if trial.minnesota is not None:
            total += trial.minnesota.log_hyperprior(optimise)
        return total + (trial.pandemic.log_prior if trial.pandemic else 0.0)

    return settled(_maximise(log_posterior, unknowns), regression)
