"""Table 1 of Andrle and Bruha (2017), and why our errors for the rate are larger.

Run `python -m benchmarks.andrle_bruha_errors [saved posterior]`. The forecasts come
from a textbook filter of the paper's equations (11) to (19), which shares no code with
the library's.
"""

import sys
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import bridgejax as bj
from benchmarks.common import andrle_bruha_data, key, markdown, section
from benchmarks.posterior_accuracy import hard_run

PAGE = "replications.md"
HORIZONS = (1, 4, 8, 12)
ORIGINS = slice("1989Q4", "2016Q4")
PRINTED = {
    "GDP, 100 log": (0.54, 1.66, 2.63, 3.51),
    "GDP growth, annualised": (2.17, 2.27, 2.19, 2.25),
    "GDP growth, year on year": (0.54, 1.66, 1.59, 1.67),
    "inflation, annualised": (0.48, 0.52, 0.66, 0.69),
    "inflation, year on year": (0.12, 0.36, 0.49, 0.59),
    "interest rate": (0.36, 1.14, 1.70, 1.91),
}
#: The columns of the data.
GDP, INFLATION, RATE, LONG_RUN = range(4)
#: The states that follow the three cycles and their lags.
POTENTIAL, GROWTH, TARGET, REAL_RATE, NOISE = range(6, 11)
STATES = 11
#: The variance that stands for a flat start.
FLAT = 1e6

Draws = Mapping[str, np.ndarray]


def _motion(params: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each draw's steady state, transition and covariance of the innovations."""
    count = len(params["cov"])
    steady = np.zeros((count, STATES))
    steady[:, GROWTH] = params["gdp_growth"]
    steady[:, REAL_RATE] = params["real_rate_mean"]

    transition = np.zeros((count, STATES, STATES))
    transition[:, :3, :3] = params["ar"][:, 0]
    transition[:, :3, 3:6] = params["ar"][:, 1]
    transition[:, 3:6, :3] = np.eye(3)
    transition[:, POTENTIAL, POTENTIAL] = 1
    transition[:, POTENTIAL, GROWTH] = params["gdp_persistence"] / 4
    transition[:, GROWTH, GROWTH] = params["gdp_persistence"]
    transition[:, TARGET, TARGET] = 1
    transition[:, REAL_RATE, REAL_RATE] = params["real_rate_persistence"]

    impact = np.zeros_like(transition)
    impact[:, :3, :3] = np.linalg.cholesky(params["cov"])
    impact[:, POTENTIAL, POTENTIAL] = params["gdp_level_sd"]
    impact[:, POTENTIAL, GROWTH] = params["gdp_growth_sd"] / 4
    impact[:, GROWTH, GROWTH] = params["gdp_growth_sd"]
    impact[:, TARGET, TARGET] = params["inflation_sd"]
    impact[:, REAL_RATE, REAL_RATE] = params["real_rate_sd"]
    impact[:, NOISE, NOISE] = params["inflation_noise_sd"]
    return steady, transition, impact @ impact.mT


def _first_cov(transition: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    """Flat for the two states with a unit root, and stationary for the others."""
    unit_roots = [POTENTIAL, TARGET]
    power = transition.copy()
    power[:, unit_roots] = 0
    cov = innovations.copy()
    for _ in range(12):
        cov = cov + power @ cov @ power.mT
        power = power @ power
    cov[:, unit_roots, unit_roots] += FLAT
    return cov


def forecasts(params: Draws, data: pd.DataFrame) -> np.ndarray:
    """(draws, origins, horizons 1 to 12, series), each from the data to its origin."""
    steady, transition, innovations = _motion(params)
    intercept = steady - np.einsum("dij,dj->di", transition, steady)
    intercept[:, POTENTIAL] += params["gdp_growth"] / 4
    design = np.zeros((4, STATES))
    design[GDP, [GDP, POTENTIAL]] = 1
    design[INFLATION, [INFLATION, TARGET, NOISE]] = 1
    design[RATE, [RATE, TARGET, REAL_RATE]] = 1
    design[LONG_RUN, TARGET] = 1

    mean = steady.copy()
    mean[:, POTENTIAL] = data["gdp"].iloc[0]
    cov = _first_cov(transition, innovations)
    filtered = []
    for values in data.to_numpy():
        gain = np.linalg.solve(design @ cov @ design.T, design @ cov).mT
        mean = mean + np.einsum("dij,dj->di", gain, values - mean @ design.T)
        cov = cov - gain @ design @ cov
        filtered.append(mean)
        mean = intercept + np.einsum("dij,dj->di", transition, mean)
        cov = transition @ (cov + cov.mT) / 2 @ transition.mT + innovations

    states = np.stack(filtered, axis=1)
    ahead = []
    for _ in range(max(HORIZONS)):
        states = intercept[:, None] + states @ transition.mT
        ahead.append(states @ design.T)
    return np.stack(ahead, axis=2)


def errors_of(point: np.ndarray, data: pd.DataFrame, series: int) -> pd.DataFrame:
    """Outcome less forecast, by origin and horizon."""
    values = data.iloc[:, series]
    steps = range(1, max(HORIZONS) + 1)
    outcomes = pd.DataFrame({step: values.shift(-step) for step in steps})
    return outcomes - point[:, :, series]


def rmse(errors: pd.DataFrame, origins: slice = ORIGINS) -> pd.Series:
    """By the paper's horizons."""
    return (errors.loc[origins, list(HORIZONS)] ** 2).mean() ** 0.5


def table_1(point: np.ndarray, data: pd.DataFrame) -> pd.DataFrame:
    """Each cell is ours, with the paper's in brackets."""
    gdp = errors_of(point, data, GDP)
    inflation = errors_of(point, data, INFLATION)

    def earlier(errors: pd.DataFrame, quarters: int) -> pd.DataFrame:
        """What is known at the origin has no error."""
        return errors.shift(quarters, axis=1, fill_value=0.0)

    rows = (
        gdp,
        4 * (gdp - earlier(gdp, 1)),
        gdp - earlier(gdp, 4),
        inflation,
        sum(earlier(inflation, quarters) for quarters in range(4)) / 4,
        errors_of(point, data, RATE),
    )
    lines = []
    for (name, printed), errors in zip(PRINTED.items(), rows, strict=True):
        cells = zip(HORIZONS, rmse(errors), printed, strict=True)
        texts = {step: f"{ours:.2f} ({theirs:.2f})" for step, ours, theirs in cells}
        lines.append({"quarters ahead": name} | texts)
    return pd.DataFrame(lines)


def _line(
    name: str, point: np.ndarray, data: pd.DataFrame, origins: slice = ORIGINS
) -> list[object]:
    """The rate's RMSE at each horizon, and the last of GDP and of inflation."""
    rate, gdp, inflation = (
        rmse(errors_of(point, data, series), origins)
        for series in (RATE, GDP, INFLATION)
    )
    return [name, *rate, gdp.iloc[-1], inflation.iloc[-1]]


def _at(params: Mapping[str, ArrayLike], data: pd.DataFrame) -> np.ndarray:
    """The forecasts at one value of the parameters."""
    one_draw = {name: np.asarray(value)[None] for name, value in params.items()}
    return forecasts(one_draw, data)[0]


def causes(posterior: bj.Posterior, data: pd.DataFrame) -> pd.DataFrame:
    """Change one thing at a time."""
    point = forecasts(posterior.params, data).mean(axis=0)
    printed = list(PRINTED.values())
    lines = [
        ["the paper", *printed[-1], printed[0][-1], printed[3][-1]],
        _line("ours", point, data),
    ]
    for first, last in (
        ("1985Q1", "2016Q4"),
        ("1992Q1", "2016Q4"),
        ("2007Q1", "2016Q4"),
        ("1989Q4", "2005Q3"),
    ):
        lines.append(
            _line(f"origins {first} to {last}", point, data, slice(first, last))
        )

    floored = point.copy()
    floored[:, :, RATE] = np.maximum(point[:, :, RATE], 0.125)
    lines.append(_line("forecasts floored at 0.125", floored, data))
    # The trend of inflation is observed, and its shocks are independent of all others.
    news = errors_of(point, data, LONG_RUN).fillna(0.0).to_numpy()
    informed = point.copy()
    informed[:, :, [INFLATION, RATE]] += news[:, :, None]
    lines.append(_line("given future long-run inflation", informed, data))
    centred = point.copy()
    for series in (GDP, INFLATION, RATE):
        bias = errors_of(point, data, series).loc[ORIGINS].mean()
        centred[:, :, series] += bias.to_numpy()
    lines.append(_line("errors less their mean", centred, data))

    for name, value in (
        ("real_rate_persistence", 0.999),
        ("real_rate_sd", 0.1),
        ("real_rate_sd", 0.5),
        ("real_rate_mean", 1.0),
        ("real_rate_mean", 0.25),
    ):
        changed = {**posterior.params, name: np.full(len(posterior), value)}
        moved = forecasts(changed, data).mean(axis=0)
        lines.append(_line(f"`{name}` set to {value}", moved, data))

    model = bj.models.andrle_bruha()
    lower = model.with_prior(real_rate_mean=bj.priors.normal(0.0, 0.5))
    for name, variant in (("our priors", model), ("prior mean real rate 0", lower)):
        mode = bj.mode(key(0), variant, posterior.data, starts=8)
        lines.append(_line(f"at the mode, {name}", _at(mode.params, data), data))
        trend = {k: v for k, v in mode.params.items() if k.startswith("real_rate")}
        print(name, mode, trend, lines[-1], flush=True)

    columns = ["change", *(f"rate, {step}" for step in HORIZONS)]
    return pd.DataFrame(lines, columns=[*columns, "GDP, 12", "inflation, 12"])


def main(saved: str | None = None) -> None:
    """Rewrite both tables, from a saved posterior or the default estimate."""
    data = andrle_bruha_data()
    posterior = bj.load(saved) if saved else hard_run("andrle_bruha")
    by_draw = forecasts(posterior.params, data)
    point = by_draw.mean(axis=0)
    section(PAGE, "trend-cycle errors", markdown(table_1(point, data)))

    bias = errors_of(point, data, RATE).loc[ORIGINS, 12].mean()
    each = [rmse(errors_of(own, data, RATE))[12] for own in by_draw]
    print(f"The rate at twelve quarters: mean error {bias:.2f}")
    print("RMSE by draw, least, 5% and 95%:", np.quantile(each, [0, 0.05, 0.95]))
    section(PAGE, "trend-cycle causes", markdown(causes(posterior, data)))


if __name__ == "__main__":
    main(*sys.argv[1:])
