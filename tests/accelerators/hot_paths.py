"""The programs in which the library spends its time: a function and its argument."""

import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import bridgejax as bj
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import take
from bridgejax.families.scoring import assess, score
from bridgejax.inference import gibbs
from bridgejax.inference.exact import exact_draws
from bridgejax.inference.sampler import Engine
from bridgejax.inference.target import Target
from bridgejax.paths.law import total_size
from bridgejax.scenarios.bridges.responses import ResponseBridge
from bridgejax.scenarios.origin import future_of
from bridgejax.scenarios.plan import choose_bridge
from bridgejax.scenarios.samplers import moves
from bridgejax.scenarios.samplers.draws import ParameterDraws, draw_one
from bridgejax.smc import driver
from tests.scenarios import keynesian
from tests.support import (
    NOISE_DATA,
    SMALL,
    VAR_DATA,
    key,
    noise_posterior,
    quarterly,
    small_known,
    var_posterior,
)

PARTICLES = 4096


def noise_data(model):
    values = np.random.default_rng(0).normal(2.0, 0.5, (200, len(model.observables)))
    return quarterly(values, model.observables, "1960Q1")


def draws_of(model):
    shapes = model.prior.shapes.items()
    return {name: np.zeros((PARTICLES, *shape)) for name, shape in shapes}


def likelihood(make):
    model = make()
    options = {"key": key(0)} if model.state_particles else {}
    data = noise_data(model)
    return lambda p: bj.batch_log_likelihood(model, p, data, **options), draws_of(model)


def gradient(make):
    model = make()
    sample = jax.device_put(model.prepare(model.table(noise_data(model))))
    slope = jax.grad(lambda params: score(params, model, sample).log_likelihood)
    return functools.partial(map_particles, slope), draws_of(model)


def in_float32(program):
    function, argument = program

    def with_less_precision(argument):
        with jax.enable_x64(False):
            return function(argument)

    return with_less_precision, jax.tree.map(np.float32, argument)


def stage(make, kernel):
    model = make()
    target = Target.of(model, model.table(noise_data(model)))
    engine = Engine.of(bj.SMC(kernel=kernel), target)
    cloud = jax.eval_shape(target.evaluate, np.zeros((PARTICLES, target.size)))
    state = engine.init(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), cloud))

    def run(argument):
        state, count = argument
        return driver.step(key(0), state, engine.kernel, engine.settings, count)

    return run, (state, np.array(3))


def sweeps(model, data):
    sampler = model.gibbs(model.table(data))
    numbers = np.arange(256)
    states = jax.eval_shape(
        lambda: map_particles(gibbs._start, numbers, key(0), sampler)
    )

    def run(argument):
        states, thinning = argument
        return map_particles(
            gibbs._advance, (numbers, states), key(0), sampler, thinning
        )

    return run, (states, np.array(2, np.int32))


def exact_var_draws():
    exact = var_posterior().model.exact(VAR_DATA)
    return lambda seed: exact_draws(key(seed), exact, PARTICLES), np.array(0)


def scenario_stage(posterior, *conditions, form="auto", **options):
    """Moves on the noise if the bridge has any, and then the paths."""
    posterior = posterior()
    scenario = bj.Scenario(*conditions, **options)
    source = ParameterDraws(posterior, future_of(posterior, 12, scenario))
    bridge, _ = choose_bridge(scenario, source.future, source.laws, form)
    size = total_size(bridge.particle_shapes(source.laws))

    def run(argument):
        params, noise = argument
        filtered, _ = map_particles(assess, params, source.future.model, source.sample)
        cloud = moves.particles_of(moves.ParticleState(params, filtered, noise), bridge)
        if size:
            kernel = moves.NoiseMove(bridge)
            cloud, *_ = kernel(key(0), cloud, cloud.base, 0.5, kernel.init(cloud), 1)
        items = ((jnp.arange(PARTICLES), cloud.cache.noise), filtered.law)
        return cloud.tilt, map_particles(draw_one, items, key(1), bridge).outputs

    params = jax.tree.map(lambda x: x[:1].repeat(PARTICLES, axis=0), posterior.params)
    return run, (params, np.zeros((PARTICLES, size)))


def response_paths():
    posterior, scenario = var_posterior(), bj.Scenario(bj.path("r", 1, 8).equals(1.0))
    source = ParameterDraws(posterior, future_of(posterior, 12, scenario))
    bridge, _ = choose_bridge(scenario, source.future, source.laws)
    shortcut = ResponseBridge.in_place_of(bridge, source.laws)

    def run(laws):
        items = ((jnp.arange(PARTICLES), None), laws)
        return map_particles(draw_one, items, key(1), shortcut)

    return run, take(source.laws, source.even_index(PARTICLES))


def learning_stage(posterior, level=1.5):
    """The first stage of a forecast whose parameters learn, caught as it starts."""
    posterior = posterior()
    caught = mock.patch.object(driver, "temper", side_effect=InterruptedError)
    with caught as temper, contextlib.suppress(InterruptedError):
        scenario = bj.path("y", 1, 4).equals(level)
        bj.forecast(key(0), posterior, scenario, horizon=12, draws=PARTICLES)
    _, state, kernel, settings = temper.call_args.args

    def run(argument):
        state, kernel, count = argument
        return driver.step(key(0), state, kernel, settings, count)

    return run, jax.tree.map(jnp.asarray, (state, kernel, 3))


def switching():
    point = {
        "intercept": [0.0, 1.0],
        "variance": [1.0, 2.0],
        "ar": [0.3],
        "transition": np.full((2, 2), 0.5),
    }
    return bj.Posterior.at(bj.models.switching_ar("y", 2, 1), point, NOISE_DATA)


def under_discretion():
    def loss(now, p):
        return now.pi**2 + (now.r - now[-1].r) ** 2

    model = bj.models.an_schorfheide()
    return bj.models.with_optimal_policy(model, loss, commitment=False)


def with_a_floor():
    return bj.models.with_floor(keynesian.MODEL, "rate", 0.0, equation="policy")


def at_second_order():
    return bj.models.with_order(bj.models.an_schorfheide(), 2)


def known(make):
    model = make()
    return bj.Posterior.at(model, {"phi": 1.5}, noise_data(model)[:20])


def smets_wouters():
    return bj.models.smets_wouters("cai2020")


FAMILIES = {
    "smets-wouters": smets_wouters,
    "own model": lambda: SMALL,
    "trend-cycle": bj.models.andrle_bruha,
    "switching": lambda: bj.models.switching_ar("y", 3, 2),
    "var": lambda: bj.models.bvar(["y", "p"], 2),
    "discretion": under_discretion,
}
FILTERS = {
    "inversion": with_a_floor,
    "particle": at_second_order,
    "bootstrap": lambda: at_second_order().with_filter("bootstrap"),
}
RATE = bj.path("rate", 1, 2)
HOT_PATHS = {
    **{
        f"{name} {part.__name__}": functools.partial(part, make)
        for name, make in FAMILIES.items()
        for part in (likelihood, gradient)
    },
    **{
        f"{name} filter": functools.partial(likelihood, make)
        for name, make in FILTERS.items()
    },
    "smets-wouters in float32": lambda: in_float32(likelihood(smets_wouters)),
    "smets-wouters stage": lambda: stage(smets_wouters, "crank_nicolson"),
    "random-walk stage": lambda: stage(lambda: SMALL, "random_walk"),
    "hmc stage": lambda: stage(lambda: SMALL, "hmc"),
    "learning stage": lambda: learning_stage(noise_posterior),
    "learning stage of a var": lambda: learning_stage(var_posterior, 12.0),
    "learning sweeps of a var": lambda: learning_stage(var_posterior),
    "var sweeps": lambda: sweeps(
        bj.models.bvar(["y", "p", "r"], 2, volatility="common"), VAR_DATA
    ),
    "exact var draws": exact_var_draws,
    "direct bridge": lambda: scenario_stage(
        small_known, RATE.above(2.0), bj.path("output", 1, 2).sum().equals(0.0)
    ),
    "recursive bridge": lambda: scenario_stage(
        small_known, RATE.equals(2.0), form="recursive"
    ),
    "response bridge": response_paths,
    "pathwise bridge": lambda: scenario_stage(
        small_known, RATE.equals(2.0), shock_law=dist.StudentT(4.0)
    ),
    "bridge with regimes": lambda: scenario_stage(
        switching, bj.path("y", 2).below(0.0)
    ),
    "newton bridge at a floor": lambda: scenario_stage(
        lambda: known(with_a_floor), bj.path("gap", 2).equals(-3.0)
    ),
    "announced policy": lambda: scenario_stage(
        lambda: known(lambda: keynesian.MODEL),
        RATE.equals(1.0).by("em", announced=True),
    ),
}
