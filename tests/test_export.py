"""Every family's hot path lowers for CUDA and TPU. That says nothing about speed on
them.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import bridgejax as bj
from bridgejax.backend.parallel import map_particles
from bridgejax.families.scoring import assess
from bridgejax.inference.exact import exact_draws
from bridgejax.inference.target import Target, pack
from bridgejax.paths.law import total_size
from bridgejax.scenarios.origin import future_of
from bridgejax.scenarios.plan import choose_bridge
from bridgejax.scenarios.samplers import moves
from bridgejax.scenarios.samplers.draws import ParameterDraws, draw_one
from bridgejax.smc import driver
from bridgejax.smc.crank_nicolson import CrankNicolson
from tests.support import (
    NOISE_DATA,
    SMALL,
    VAR_DATA,
    key,
    quarterly,
    small_known,
    var_posterior,
)


def assert_lowers(function, *arguments):
    """`jax.export` itself refuses host callbacks; no LAPACK call or transfer may
    remain either.
    """
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(
        *arguments
    ).mlir_module()
    assert not re.findall(
        r"custom_call @(?:lapack|\w*callback)\w*|"
        r"stablehlo\.(?:send|recv|outfeed|infeed)",
        text,
    )
    assert "stablehlo.while" in text


def noise_data(model):
    return quarterly(
        np.random.default_rng(0).normal(size=(60, len(model.observables))),
        model.observables,
    )


def under_discretion():
    def loss(now, p):
        return now.pi**2 + (now.r - now[-1].r) ** 2

    model = bj.models.an_schorfheide()
    return bj.models.with_optimal_policy(model, loss, commitment=False)


@pytest.mark.parametrize(
    "make",
    [
        bj.models.smets_wouters,
        bj.models.andrle_bruha,
        lambda: bj.models.switching_ar("y", 3, 2),
        lambda: bj.models.bvar(["y", "p"], 2),
        pytest.param(under_discretion, marks=pytest.mark.long),
    ],
    ids=["dsge", "trend_cycle", "switching", "var", "discretion"],
)
def test_likelihood(make):
    model = make()
    shapes = {
        name: jax.ShapeDtypeStruct((256, *shape), jnp.float64)
        for name, shape in model.prior.shapes.items()
    }
    assert_lowers(
        lambda params: bj.batch_log_likelihood(model, params, noise_data(model)), shapes
    )


def test_smc_stage():
    target, settings = Target.of(SMALL, noise_data(SMALL)), driver.Settings()
    kernel = CrankNicolson(target.evaluate)
    cloud = jax.eval_shape(
        target.evaluate, pack(SMALL.prior.sample(key(0), 256), SMALL.prior)
    )
    state = driver.init(
        jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), cloud), kernel, settings
    )
    leaves, structure = jax.tree.flatten(state)
    assert_lowers(
        lambda leaves: jax.tree.leaves(
            driver.step(
                key(0), jax.tree.unflatten(structure, leaves), kernel, settings, 1
            )
        ),
        leaves,
    )


def switching():
    point = {
        "intercept": [0.0, 1.0],
        "variance": [1.0, 2.0],
        "ar": [0.3],
        "transition": np.full((2, 2), 0.5),
    }
    return bj.Posterior.at(bj.models.switching_ar("y", 2, 1), point, NOISE_DATA)


@pytest.mark.parametrize(
    ("posterior", "scenario"),
    [
        (
            small_known,
            bj.Scenario(
                bj.path("rate", 1, 2).above(2.0),
                bj.path("output", 1, 2).sum().equals(0.0),
            ),
        ),
        (
            small_known,
            bj.Scenario(bj.path("rate", 1).equals(2.0), shock_law=dist.StudentT(4.0)),
        ),
        (switching, bj.Scenario(bj.path("y", 2).below(0.0))),
    ],
    ids=["gaussian", "student", "switching"],
)
def test_scenario_step(posterior, scenario):
    source = ParameterDraws(posterior(), future_of(posterior(), 3, scenario))
    model = source.posterior.model
    bridge, _ = choose_bridge(scenario, source.future, source.laws)
    size = total_size(bridge.particle_shapes(source.laws))

    def step(params, noise):
        held = moves.ParticleState(
            params, map_particles(assess, params, model, source.sample)[0], noise
        )
        kernel, cloud = moves.NoiseMove(bridge), moves.particles_of(held, bridge)
        held = kernel(key(0), cloud, jnp.zeros(64), 0.5, kernel.init(cloud), 1)[0].cache
        return map_particles(
            draw_one, ((jnp.arange(64), held.noise), held.filtered.law), key(1), bridge
        ).outputs

    assert_lowers(
        step,
        {
            name: draws.repeat(64, axis=0)
            for name, draws in source.posterior.params.items()
        },
        jnp.zeros((64, size)),
    )


def test_exact_var_draws():
    exact = var_posterior().model.exact(VAR_DATA)
    assert_lowers(lambda seed: exact_draws(key(seed), exact, 256), 0)
