"""Results follow a user's functions as they are now; code is shared and freed."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from bridgejax.backend import compilation
from bridgejax.backend.compilation import compiled
from bridgejax.inference.likelihood import as_model
from tests.support import NOISE, NOISE_DATA, key
from tests.test_compilation import recording_traces

POINT = {"mean": 0.5, "sd": 1.5}


def shifted(shift):
    def build(p):
        return bj.StateSpace(0.0, p["sd"], 1.0, obs_intercept=p["mean"] + shift)

    return bj.Model(build, dict(NOISE.prior), observables=["y"])


def exact(shift):
    return stats.norm.logpdf(NOISE_DATA["y"], 0.5 + shift, 1.5).sum()


def test_the_likelihood_follows_a_mutated_array_and_an_equal_model_shares_code():
    shift = np.array(0.0)
    model = shifted(shift)
    assert bj.log_likelihood(model, POINT, NOISE_DATA) == pytest.approx(exact(0))
    shift += 1
    assert bj.log_likelihood(model, POINT, NOISE_DATA) == pytest.approx(exact(1))
    del model
    anew = shifted(np.array(0.0))
    with recording_traces() as names:
        assert bj.log_likelihood(anew, POINT, NOISE_DATA) == pytest.approx(exact(0))
    assert "_score" not in names


def test_it_follows_what_a_branch_a_loop_or_a_jitted_helper_reads():
    """JAX would reuse their first traces."""
    shifts = {"branch": 0.0, "loop": 0.0, "helper": 0.0}
    helper = jax.jit(lambda x: x + shifts["helper"])

    def branch(x):
        return x + shifts["branch"]

    def body(x, _):
        return x + shifts["loop"], None

    def build(p):
        mean = jax.lax.cond(p["sd"] > 0, branch, branch, helper(p["mean"]))
        mean, _ = jax.lax.scan(body, mean, length=1)
        return bj.StateSpace(0.0, p["sd"], 1.0, obs_intercept=mean)

    model = bj.Model(build, dict(NOISE.prior), observables=["y"])
    assert bj.log_likelihood(model, POINT, NOISE_DATA) == pytest.approx(exact(0))
    for name in shifts:
        shifts[name] = 1.0
        expected = exact(sum(shifts.values()))
        assert bj.log_likelihood(model, POINT, NOISE_DATA) == pytest.approx(expected)


def test_a_function_may_close_over_a_tracer():
    @jax.jit
    def likelihood(shift):
        return bj.log_likelihood(shifted(shift), POINT, NOISE_DATA)

    assert likelihood(2.0) == pytest.approx(exact(2))


def test_a_dropped_model_and_its_code_are_freed(monkeypatch):
    monkeypatch.setattr(compilation, "_recent", type(compilation._recent)())
    mean = compiled(lambda model: model.solve(POINT).system.observed.intercept)
    model = shifted(0.125)
    assert mean(model) == 0.625
    (code,) = set(
        map(weakref.ref, compilation.cache_for(frozenset([model.digest])).values())
    )
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None and code() is not None
    compilation._recent.clear()
    gc.collect()
    assert code() is None


def test_a_built_in_model_is_freed_and_known_again():
    def make():
        return bj.models.trend_cycle(["unused"], {"unused": bj.trends.local_linear()})

    model = make()
    digest = model.digest
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None
    assert make().digest == digest


def test_an_event_follows_the_variable_that_it_reads():
    known = bj.Posterior.at(NOISE, POINT, NOISE_DATA)
    event = bj.event(lambda path: path.y[date]).below(0.0)
    for date in (0, 1):
        paths = bj.forecast(
            key(0), known, event, horizon=2, draws=128, method="rejection"
        )
        assert (paths["y"][:, date] <= 0).all()


def test_a_posterior_warns_while_its_model_is_changed():
    shift = np.zeros(1)
    model = shifted(shift)
    draws = {name: np.array([value]) for name, value in POINT.items()}
    posterior = bj.Posterior(
        model, NOISE_DATA, draws, np.zeros(1), 0.0, 0.0, {"method": "draws"}
    )
    shift += 1
    with pytest.warns(bj.BridgeWarning, match="has changed since the draws"):
        bj.inference.posterior.as_posterior(posterior)
    with pytest.warns(bj.BridgeWarning, match="has changed since the draws"):
        posterior.with_series(twice=lambda now, lag: 2 * now.y)
    shift -= 1
    assert bj.update(key(0), posterior, NOISE_DATA) is posterior


def dsge(now):
    def equations(lead, x, lag, shock, p):
        past = lag.y if now.slope == 1 else lead.y
        return [x.y - p.rho * past - shock.e]

    return bj.models.dsge(
        equations,
        lambda x, lag, p: {"y": now.scale * x.y},
        {"rho": 0.5},
        variables=["y"],
        shocks=["e"],
        steady_state=lambda p: {"y": now.level - 1.0},
    )


def nonlinear(now):
    return bj.models.nonlinear(
        lambda state, shock, p: now.slope * state + shock,
        lambda state, shock, p: now.scale * state + now.level,
        observables=["y"],
        shocks=["e"],
        states=["s"],
    )


def extended(now):
    def variance(p, solved):
        return now.slope * solved.variance("y")

    def build(p):
        return bj.StateSpace(0.5, now.level * p["sd"], 1.0)

    model = bj.Model(build, {"sd": 1.0}, observables=["y"])
    prior = bj.system_priors.on(variance, bj.priors.gamma(1.0, 0.5))
    return bj.models.with_criterion(
        bj.models.with_system_priors(model, prior),
        lambda p, errors: -now.scale * jnp.sum(errors.values**2),
    )


@pytest.mark.parametrize("make", [dsge, nonlinear, extended])
def test_every_function_of_a_model_counts(make):
    now = types.SimpleNamespace(slope=1, scale=1, level=1)
    model = make(now)
    digests = [as_model(model).digest]
    assert as_model(model).digest == make(now).digest == digests[0]
    for name in vars(now):
        setattr(now, name, 2)
        digests.append(as_model(model).digest)
    assert len(set(digests)) == 4


def test_a_dsge_model_follows_a_lag_that_becomes_a_lead():
    now = types.SimpleNamespace(slope=1, scale=1, level=1)
    model = as_model(dsge(now))
    now.slope = 2
    white_noise = stats.norm.logpdf(NOISE_DATA["y"]).sum()
    assert bj.log_likelihood(model, {}, NOISE_DATA) == pytest.approx(white_noise)


def test_a_criterion_is_traced_for_the_length_of_the_data():
    def criterion(p, errors):
        return errors.log_densities[:, 0] @ np.full(dates, weight)

    model = bj.models.with_criterion(NOISE, criterion)
    dates, weight = 1, 1.0
    dates = len(model.prepare(NOISE_DATA).rows.sample.body.values)
    first = jax.tree.structure(model.prepare(NOISE_DATA))
    assert jax.tree.structure(model.prepare(NOISE_DATA)) == first
    weight = 2.0
    assert jax.tree.structure(model.prepare(NOISE_DATA)) != first


@pytest.mark.parametrize("shape", [(), (1,), (3,), (2, 2)])
def test_constrain_refuses_a_vector_of_the_wrong_length(shape):
    with pytest.raises(bj.ModelError, match="length 2"):
        NOISE.prior.constrain(np.zeros(shape))
