"""The headline timings that `bridgejax doctor` reports. They need no outside data."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
import pandas as pd

from bridgejax import datasets, models
from bridgejax.backend.runtime import (
    computing,
    cores,
    host_device,
    on_host,
    take,
    to_numpy,
)
from bridgejax.errors import SamplerError
from bridgejax.families.protocol import Family
from bridgejax.inference.distribution import distribution
from bridgejax.inference.estimation import estimate
from bridgejax.inference.likelihood import batch_log_likelihood
from bridgejax.scenarios.forecasting import forecast
from bridgejax.scenarios.language.quantities import path

_Result = TypeVar("_Result")

_DATES = 200
_DRAWS = 8192
_REPEATS = 5
#: In float64, far in the prior's tails, two filters may differ by this share.
_TOLERANCE = 1e-5


def timed(call: Callable[[], _Result], times: int = 2) -> tuple[_Result, list[float]]:
    """The last result of some calls, and the seconds of each. The first compiles."""
    seconds = []
    for _ in range(times):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return result, seconds


def first_and_second(seconds: list[float]) -> str:
    """The times of `timed`, in words."""
    return f"first call {seconds[0]:.2f} s, second {seconds[1]:.2f} s"


def _dsge_model() -> Family:
    return models.smets_wouters("cai2020")


def _simulated_data(model: Family) -> pd.DataFrame:
    draws = model.prior.sample(jax.random.key(0), _DRAWS)
    params = {name: np.median(values) for name, values in draws.items()}
    values = distribution(model, params, _DATES).sample(jax.random.key(0))
    return pd.DataFrame(np.asarray(values), columns=list(model.observables))


def _likelihoods(model: Family, data: pd.DataFrame, dtype: str) -> Iterator[str]:
    """At prior draws, on the device and on the processor, which must agree."""
    draws = to_numpy(model.prior.sample(jax.random.key(1), _DRAWS))
    with computing(dtype):
        function = jax.jit(lambda draws: batch_log_likelihood(model, draws, data))
        at_hand = jax.device_put(draws)
        values, seconds = timed(lambda: function(at_hand), 1 + _REPEATS)
    each = 1e6 * min(seconds) / _DRAWS
    first = f"first call {seconds[0]:.2f} s"
    yield f"{each:.3g} µs for each of {_DRAWS:,} likelihoods; {first}"

    if host_device() is None:
        yield "not compared with the CPU, which JAX_PLATFORMS leaves out"
        return
    with computing(), on_host():
        expected, seconds = timed(lambda: batch_log_likelihood(model, draws, data))
    valid = np.isfinite(values) & np.isfinite(expected)
    values, expected = take(to_numpy((values, expected)), np.asarray(valid))
    gap = np.max(np.abs(values / expected - 1))
    yield (
        f"{1e6 * min(seconds) / _DRAWS:.3g} µs on {cores()} CPU cores; at "
        f"{len(values):,} valid draws the two differ by a share of {gap:.1g} at most"
    )
    if dtype == "float64" and not gap <= _TOLERANCE:
        raise SamplerError("the device and the CPU give different likelihoods")


def _estimate_and_scenario(
    model: Family, data: pd.DataFrame, dtype: str
) -> Iterator[str]:
    key = jax.random.key(2)
    posterior, seconds = timed(
        lambda: estimate(key, model, data, progress=False, dtype=dtype)
    )
    evidence = f"log evidence {posterior.log_evidence:.2f}"
    yield f"the estimate, with {evidence}; {first_and_second(seconds)}"

    hold = path("ffr", 1, 4).equals(data["ffr"].iloc[-1])
    _, seconds = timed(
        lambda: forecast(key, posterior, hold, horizon=20, progress=False, dtype=dtype)
    )
    yield f"10,000 paths with the rate held for a year; {first_and_second(seconds)}"


def headline_timings(dtype: str) -> Iterator[tuple[str, str]]:
    """Each line's model and text, as soon as it is measured."""
    var = models.bvar(list(datasets.us_macro()), 4)
    for text in _estimate_and_scenario(var, datasets.us_macro(), dtype):
        yield "BVAR(4)", text
    model = _dsge_model()
    with computing():
        data = _simulated_data(model)
    for measure in (_likelihoods, _estimate_and_scenario):
        for text in measure(model, data, dtype):
            yield model.name, text
