"""One job in a new process, through the public interface alone.

`python job.py NAME DATA_FOLDER` prints its measurements as JSON. It runs on whichever
bridgejax is first on the path, so that an earlier release can be its peer.
"""

import importlib
import json
import sys
import time
from collections.abc import Callable
from typing import Any

START = time.perf_counter()
jax = importlib.import_module("jax")
np = importlib.import_module("numpy")
importlib.import_module("pandas")
OTHERS = time.perf_counter() - START
bj = importlib.import_module("bridgejax")
OURS = time.perf_counter() - START - OTHERS
key = jax.random.key


def seconds(function: Callable[[], Any]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def table(name: str) -> Any:
    """One of the outside data sets."""
    return bj.read_table(f"{sys.argv[2]}/{name}.csv")


def imports() -> dict[str, float]:
    """The package loads a module when one of its names is first used."""
    later = seconds(lambda: (bj.models, bj.datasets, bj.estimate, bj.forecast))
    return {"others": OTHERS, "ours": OURS, "on first use": later}


def scenarios(model: Any) -> dict[str, float]:
    """From the process's start to a rate path; then that again, and a shorter one."""
    posterior = bj.estimate(key(0), model, bj.datasets.us_macro(), progress=False)

    def hold(periods: int) -> Any:
        condition = bj.path("ffr", 1, periods).equals(1.0)
        return bj.forecast(
            key(1), posterior, condition, horizon=periods, progress=False
        )

    hold(8)
    first = time.perf_counter() - START
    warm = seconds(lambda: hold(8))
    return {"first": first, "warm": warm, "another": seconds(lambda: hold(6))}


def bvar() -> dict[str, float]:
    """Six series and four lags."""
    return scenarios(bj.models.bvar(list(bj.datasets.us_macro()), 4))


def an_schorfheide() -> dict[str, float]:
    """The model of the README."""
    return scenarios(bj.models.an_schorfheide())


def likelihood(model: Any, data: Any) -> dict[str, float]:
    """Its value and time, near the prior's median."""
    jax.config.update("jax_enable_x64", True)
    draws = model.prior.sample(key(0), 2048)
    params = {name: 0.9 * np.median(own) + 0.1 * own for name, own in draws.items()}
    value = float(bj.batch_log_likelihood(model, params, data)[0])
    times = [
        seconds(lambda: bj.batch_log_likelihood(model, params, data)) for _ in range(7)
    ]
    return {"each": min(times) / 2048, "value": value}


def sw2007() -> dict[str, float]:
    """On the paper's 160 quarters."""
    return likelihood(bj.models.smets_wouters(presample=0), table("sw2007")["1965Q1":])


def swff() -> dict[str, float]:
    """On a vintage with gaps."""
    model = bj.models.smets_wouters("swff", presample=2)
    return likelihood(model, table("cai_swff_vintage_2017-01-10"))


def cai2020() -> dict[str, float]:
    """From the start of the process to the default posterior."""
    model = bj.models.smets_wouters("cai2020")
    posterior = bj.estimate(key(0), model, table("cai_sw"), progress=False)
    return {
        "first": time.perf_counter() - START,
        "evidence": posterior.log_evidence,
        "likelihoods": posterior.diagnostics["likelihood_evaluations"],
    }


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
