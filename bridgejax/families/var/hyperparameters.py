"""Choose what is left open by the evidence: Giannone, Lenza and Primiceri (2015)."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bridgejax.families.var.conjugate import NormalInverseWishart, Rows
from bridgejax.families.var.minnesota import Anchors, Minnesota, autoregression_scales
from bridgejax.families.var.outliers import FREE_DATES, USUAL_DECAY, PandemicScales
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
        """The posterior mean of B given the complete rows, and a covariance.

        Raises:
            DataError: if those rows are too few, or collinear.
        """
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


class _Unknown(NamedTuple):
    """Positive numbers to search for, with their (numbers,) start and their range."""

    start: np.ndarray
    lowest: np.ndarray | float
    highest: np.ndarray | float


def _maximise(
    objective: Callable[[dict[str, np.ndarray]], float], unknowns: dict[str, _Unknown]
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
) -> dict[str, _Unknown]:
    """The wanted hyperparameters, other than those of dummies that are left out."""
    unknowns = {}
    for name in wanted:
        value = getattr(minnesota, name, None)
        if value is not None:
            unit = value if name == "scales" else 1.0
            lowest, highest = RANGES[name]
            start = np.atleast_1d(value)
            unknowns[name] = _Unknown(start, unit * lowest, unit * highest)
    return unknowns


def _pandemic_unknowns(elapsed: np.ndarray) -> dict[str, _Unknown]:
    """The scales of the pandemic's first dates, up to the end of the sample."""
    count = min(elapsed[-1] + 1, FREE_DATES)
    first = np.full(count, _FIRST_PANDEMIC_SCALE)
    return {
        "pandemic_scale": _Unknown(first, *_PANDEMIC_RANGE),
        "pandemic_decay": _Unknown(np.array([USUAL_DECAY]), *_PANDEMIC_DECAY_RANGE),
    }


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
    """Choose the hyperparameters for a sample.

    Args:
        regression: the sample.
        minnesota: the prior as the user gave it; None for the flat one.
        names, exogenous: those of the series.
        optimise: the fields of `minnesota` to choose, besides a tightness of None.
        elapsed: (dates,) the periods since the pandemic began, if its scales are to be
            estimated. They are put at their posterior mode.

    Raises:
        DataError: if the data do not show the scale of a series.
    """
    if minnesota is not None and minnesota.tightness is None:
        optimise = list(dict.fromkeys(["tightness", *optimise]))
    only_tightness = set(optimise) <= {"tightness"}
    calm = regression
    if elapsed is not None:
        # Scales so large that the pandemic does not show in the prior's own.
        huge = PandemicScales(np.full(FREE_DATES, 100.0), decay=0.5)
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
        unknowns |= _pandemic_unknowns(elapsed)
        if regression.incomplete[(elapsed >= 0) & (elapsed < FREE_DATES)].any():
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
