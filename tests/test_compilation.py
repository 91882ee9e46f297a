"""A second call with the same shapes compiles nothing."""

import contextlib

import jax
import pytest

import bridgejax as bj
from tests.support import (
    NOISE,
    NOISE_DATA,
    VAR_DATA,
    key,
    noise_posterior,
    small_known,
    var_posterior,
)


@contextlib.contextmanager
def recording_traces():
    """The names of the functions that JAX traces or lowers meanwhile."""
    names = []

    def listen(event, duration, **details):
        if "jaxpr_trace" in event or "jaxpr_to_mlir" in event:
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def estimate(n):
    return bj.estimate(key(n), NOISE, NOISE_DATA + n / 10, progress=False)


def update(n):
    return bj.update(key(n), noise_posterior(), NOISE_DATA + n / 100, progress=False)


def estimate_var(n):
    return bj.estimate(key(n), var_posterior().model, VAR_DATA + n)


def forecast(n):
    condition = bj.path("y", 1, 2).equals(n / 10)
    return bj.forecast(key(n), var_posterior(), condition, horizon=3, progress=False)


@pytest.mark.parametrize("call", [estimate, update, estimate_var, forecast])
def test_a_second_call_traces_nothing(call):
    call(1)
    with recording_traces() as names:
        call(2)
    assert set(names) <= {"fingerprinted"}  # a user's function is read at each call


def test_the_recorder_sees_a_trace():
    with recording_traces() as names:
        jax.jit(lambda x: x + 1)(0.0)
    assert names


def test_a_scenario_of_a_similar_size_traces_nothing():
    def hold(periods, horizon):
        condition = bj.path("y", 1, periods).equals(0.1)
        options = {"horizon": horizon, "progress": False}
        return bj.forecast(key(0), var_posterior(), condition, **options)

    hold(2, 3)
    with recording_traces() as names:
        assert hold(5, 7).paths.shape == (10_000, 7, 3)
    assert names == []


@pytest.mark.parametrize(
    ("lengths", "drivers"),
    [((2, 5), "policy"), ((33, 38), None)],
    ids=["driven", "recursive"],
)
def test_nor_does_an_intervention_or_a_long_path(lengths, drivers):
    def hold(periods):
        scenario = bj.Scenario(
            bj.path("rate", 1, periods).equals(0.1), driven_by=drivers
        )
        return bj.forecast(key(0), known, scenario, horizon=periods + 1, draws=128)

    known = small_known()
    hold(lengths[0])
    with recording_traces() as names:
        paths = hold(lengths[1])
    assert set(names) <= {"fingerprinted"}
    assert abs(paths["rate"][:, :-1] - 0.1).max() < 1e-8
