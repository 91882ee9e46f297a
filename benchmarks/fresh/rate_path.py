"""One estimate and a hard rate path in a new process, by bridgejax or by `bvar`.

`python rate_path.py SIDE DATA.csv` prints its measurements as JSON. Both sides have the
same prior, and both let the parameters learn from the path.
"""

import importlib
import json
import sys
import time
from typing import Any

START = time.perf_counter()
np = importlib.import_module("numpy")
pd = importlib.import_module("pandas")

LAGS = 4
DRAWS = 10_000
HORIZON = 12
TIGHTNESS = 0.2
RATES = [2.0, 2.25, 2.5, 2.75, 3.0, 3.0, 3.0, 3.0]
#: The peer's default is half of all its sweeps. This is kinder to it.
BURN_IN = 100


def ours(data: Any, seed: int) -> Any:
    """(draws, horizon, series) paths."""
    import jax

    import bridgejax as bj

    def error_sd(values: Any) -> float:
        residuals = values[1:] - np.polyval(
            np.polyfit(values[:-1], values[1:], 1), values[:-1]
        )
        return float(residuals.std(ddof=2))

    model = bj.models.bvar(
        list(data),
        LAGS,
        tightness=TIGHTNESS,
        scales=[error_sd(data[name].to_numpy()) for name in data],
        sum_of_coefficients=None,
        initial_observation=None,
    )
    first, second = jax.random.split(jax.random.key(seed))
    posterior = bj.estimate(first, model, data, particles=DRAWS)
    path = bj.path("ffr", 1, len(RATES)).equals(RATES)
    options = {"horizon": HORIZON, "draws": DRAWS, "progress": False}
    return bj.forecast(second, posterior, path, **options).paths


def theirs(data: Any, seed: int) -> Any:
    """The same from the Bank of England's package."""
    import bvar

    prior = bvar.NaturalConjugate(soc=False, sur=False)
    prior.set_priors(c1=TIGHTNESS, c3=2.0, lambda_constant=1e6)
    model = bvar.BVAR(LAGS, prior, False, optimisation_method="none", random_state=seed)
    model.sample(data, N_draws=DRAWS + BURN_IN, progressbar=False)
    means = np.full((HORIZON, data.shape[1]), np.nan)
    means[: len(RATES), list(data).index("ffr")] = RATES
    model.forecast(HORIZON, means, N_draws=DRAWS + BURN_IN, N_burn=BURN_IN)
    return model.forecast_conditional[:, -HORIZON:]


if __name__ == "__main__":
    side = {"ours": ours, "theirs": theirs}[sys.argv[1]]
    table = pd.read_csv(sys.argv[2], index_col=0)
    table.index = pd.PeriodIndex(table.index, freq="Q")
    paths = side(table, 0)
    cold = time.perf_counter() - START
    side(table, 1)
    warm = time.perf_counter() - START - cold
    moments = {"mean": paths.mean(axis=0).tolist(), "sd": paths.std(axis=0).tolist()}
    print(json.dumps({"cold": cold, "warm": warm, "draws": len(paths), **moments}))
