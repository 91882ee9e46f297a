"""`python -m benchmarks.gpu`: a card beside the CPU of its machine, for docs/gpu.md.

Each task runs in a new process on each device, with no cache of programs. It is one
call, which gives a number that the two devices must share.
"""

import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd

import bridgejax as bj
from benchmarks import filters, forecasters_var, likelihood_speed, lower_bound
from benchmarks.common import (
    SEVEN,
    duan_zhu_data,
    duration,
    in_subprocess,
    kept,
    key,
    markdown,
    section,
    table,
    timed,
)
from benchmarks.policy import posterior_in_2008
from benchmarks.scenario_speed import TARGET

#: The two devices' results may differ by so many standard errors.
SIGMAS = 5
#: The error of a log-likelihood that has no Monte Carlo error.
ROUNDING = 1e-8
CARD = {"JAX_PLATFORMS": "cuda,cpu"}
CPU = {"JAX_PLATFORMS": "cpu"}


class Task(NamedTuple):
    """The call to time, and the way from its result to a number and its error."""

    call: Callable[[], Any]
    check: Callable[[Any], tuple[float, float]]


def _evidence(posterior: bj.Posterior) -> tuple[float, float]:
    return posterior.log_evidence, posterior.log_evidence_error


def _mean(values: Any) -> tuple[float, float]:
    return np.mean(values), np.std(values) / np.sqrt(len(values))


def _exact_mean(values: Any) -> tuple[float, float]:
    return np.mean(values), ROUNDING


def likelihoods(count: int) -> Task:
    """The points of the CPU's benchmark, repeated."""
    model, params, data = likelihood_speed.setting()
    params = {name: np.resize(values, count) for name, values in params.items()}
    return Task(lambda: bj.batch_log_likelihood(model, params, data), _exact_mean)


def floor_likelihoods(count: int) -> Task:
    """The small model of `lower_bound`, at points around its prior's median."""
    model = bj.models.with_floor(
        lower_bound.small_model(), "ffr", 0.0, band=lower_bound.BAND
    )
    draws = model.prior.sample(key(0), count)
    params = {name: 0.8 * np.median(own) + 0.2 * own for name, own in draws.items()}
    data = lower_bound.small_data()
    return Task(lambda: bj.batch_log_likelihood(model, params, data), _exact_mean)


def bootstrap_filters(count: int, particles: int) -> Task:
    """Independent runs on An-Schorfheide at the second order, at one point."""
    mod = bj.read_mod(filters.FILE)
    second_order = bj.models.with_order(mod.model, 2)
    model = second_order.with_filter("bootstrap", particles=particles)
    copies = {name: np.full(count, value) for name, value in mod.params.items()}
    data = table("cai_as").loc["1983Q1":"2002Q4"]
    return Task(lambda: bj.batch_log_likelihood(model, copies, data, key=key(0)), _mean)


def _estimate(model: Any, data: pd.DataFrame) -> Task:
    return Task(lambda: bj.estimate(key(0), model, data, progress=False), _evidence)


def smets_wouters() -> Task:
    """That of Cai et al. (2020)."""
    return _estimate(bj.models.smets_wouters("cai2020"), table("cai_sw"))


def gibbs() -> Task:
    """Seven series and four lags, with a common volatility."""
    series, logged = forecasters_var.SERIES, forecasters_var.LOGGED
    model = bj.models.bvar(series, 4, log=logged, volatility="common")

    def check(posterior: bj.Posterior) -> tuple[float, float]:
        variances = posterior.params["cov"][:, -1, -1]
        effective = posterior.diagnostics["effective_draws"]
        return variances.mean(), variances.std() / np.sqrt(effective)

    return _estimate(model, forecasters_var.us_data())._replace(check=check)


def _paths(posterior: bj.Posterior, scenario: Any, draws: int) -> Task:
    options = {"horizon": 20, "draws": draws, "progress": False}
    return Task(
        lambda: bj.forecast(key(1), posterior, scenario, **options),
        lambda paths: _mean(paths["ffr"][:, -1]),
    )


def var_paths(draws: int) -> Task:
    """Inflation is held for a year, and the parameters learn from that."""
    posterior = bj.estimate(key(0), bj.models.bvar(SEVEN, 4), duan_zhu_data())
    return _paths(posterior, TARGET, draws)


def dsge_paths(draws: int) -> Task:
    """The same for Smets-Wouters."""
    return _paths(kept("cai2020", smets_wouters().call), TARGET, draws)


def floor_paths(draws: int) -> Task:
    """Smets-Wouters from 2008Q4."""
    posterior = posterior_in_2008()
    floored = bj.models.with_floor(posterior.model, "ffr", 0.0)
    return _paths(posterior, bj.Scenario(under=floored), draws)


TASKS: dict[str, Callable[[], Task]] = {
    "131,072 Smets-Wouters likelihoods": lambda: likelihoods(131_072),
    "2,048 likelihoods of a small model with a floor": lambda: floor_likelihoods(2048),
    "2,048 bootstrap filters of 4,096 particles": lambda: bootstrap_filters(2048, 4096),
    "Estimate `cai2020`": smets_wouters,
    "Estimate a BVAR(4) with volatility, by Gibbs": gibbs,
    "10,000 BVAR(4) paths with feedback": lambda: var_paths(10_000),
    "10,000 Smets-Wouters paths with feedback": lambda: dsge_paths(10_000),
    "10,000 Smets-Wouters paths at the floor": lambda: floor_paths(10_000),
}


def measure(place: int) -> list[float]:
    """The seconds of a first call and of a later one, the number and its error."""
    jax.config.update("jax_enable_x64", True)
    task = list(TASKS.values())[place]()
    result, first = timed(task.call)
    later = [timed(task.call)[1]]
    while sum(later) < 1:
        later.append(timed(task.call)[1])
    return [first, min(later), *map(float, task.check(result))]


def _on(device: dict[str, str], place: int) -> list[float]:
    with mock.patch.dict(os.environ, device, BRIDGEJAX_CACHE="0"):
        return in_subprocess(f"benchmarks.gpu.measure({place})")[0]


def compare(place: int) -> dict[str, str]:
    """One line of the table."""
    card_first, card_later, on_card, card_error = _on(CARD, place)
    cpu_first, cpu_later, on_cpu, cpu_error = _on(CPU, place)
    gap = abs(on_card - on_cpu)
    assert gap <= SIGMAS * np.hypot(card_error, cpu_error), (on_card, on_cpu)
    line = {
        "task": list(TASKS)[place],
        "card": duration(card_later),
        "CPU": duration(cpu_later),
        "ratio": f"{cpu_later / card_later:.1f}x",
        "first call, card": duration(card_first),
        "first call, CPU": duration(cpu_first),
        "results differ by": f"{gap:.1g}",
    }
    print(line, file=sys.stderr, flush=True)
    return line


if __name__ == "__main__":
    lines = [compare(place) for place in range(len(TASKS))]
    section("gpu.md", "gpu", markdown(pd.DataFrame(lines)))
