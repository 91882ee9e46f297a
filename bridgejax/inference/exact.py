"""Estimation of models with a closed-form posterior, tempering only over what gaps in the data add."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import to_numpy
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.inference.posterior import Posterior, checked_likelihood
from bridgejax.inference.sampler import check_cloud, stage_table
from bridgejax.smc import driver
from bridgejax.smc.kernels import mixing_of_statistic
from bridgejax.smc.particles import Mixing, Particles, metropolis


def _draw(index: Array, key: Array, exact: Any) -> Params:
    return exact.draw(jax.random.fold_in(key, index))


def exact_draws(key: Array, exact: Any, count: int) -> Params:
    """Independent draws from the closed form."""
    return map_particles(_draw, np.arange(count), key, exact)


def _redraw(item: tuple[Array, Params], key: Array, exact: Any) -> Params:
    return exact.redraw(
        jax.random.fold_in(key, item[0]), item[1], jnp.zeros((0, exact.rest.shape[1]))
    )


def _weigh(params: Params, exact: Any, sample: Any) -> Particles:
    log_likelihood, zero = (
        exact.model.filter(params, sample).log_likelihood,
        jnp.zeros(()),
    )
    return Particles(
        params, zero, log_likelihood - exact.log_complete(params), zero, log_likelihood
    )


@dataclasses.dataclass(frozen=True)
class _GapKernel:
    """Independent draws from the closed form, and data augmentation, which is reversible at temperature one."""

    exact: Any
    sample: Any

    def init(self, particles: Particles) -> None:
        return None

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        before, index, accepted = particles, np.arange(len(log_weights)), []
        for move in range(moves):
            keys = jax.random.split(jax.random.fold_in(key, move), 4)
            proposed = map_particles(
                _weigh,
                exact_draws(keys[0], self.exact, len(index)),
                self.exact,
                self.sample,
            )
            particles, taken = metropolis(keys[1], particles, proposed, phi, 0.0)
            accepted.append(taken)
            if self.exact.conjugate:
                params = map_particles(
                    _redraw, (index, particles.position), keys[2], self.exact
                )
                proposed = map_particles(_weigh, params, self.exact, self.sample)
                particles, taken = metropolis(
                    keys[3], particles, proposed, phi, particles.tilt - proposed.tilt
                )
                accepted.append(taken)
        return (
            particles,
            None,
            mixing_of_statistic(before.tilt, particles.tilt, log_weights, accepted),
        )


def estimate_exactly(
    key: Array,
    model: Family,
    table: pd.DataFrame,
    exact: Any,
    count: int,
    progress: bool,
) -> Posterior:
    """Draws from the closed form, moved to the full posterior if the data have gaps."""
    draw_key, temper_key = jax.random.split(key)
    params, evidence, error = (
        exact_draws(draw_key, exact, count),
        exact.log_evidence,
        0.0,
    )
    diagnostics: dict[str, Any] = {"method": "exact", **exact.diagnostics}
    if exact.has_gaps:
        kernel, settings = (
            _GapKernel(exact, model.prepare(table)),
            driver.Settings(memory=0.3),
        )
        state = driver.init(
            map_particles(_weigh, params, exact, kernel.sample), kernel, settings
        )
        state, history = driver.temper(
            temper_key, state, kernel, settings, progress="gaps" if progress else None
        )
        params, log_likelihood = to_numpy(
            (state.particles.position, state.particles.cache)
        )
        gain, error = driver.evidence(state, history)
        evidence += gain
        diagnostics |= {
            "method": "exact, tempered over gaps",
            "stages": stage_table(history),
        }
        diagnostics["distinct"] = check_cloud(state, history)
    else:
        log_likelihood = checked_likelihood(model, to_numpy(params), table)
    params = {name: np.asarray(params[name]) for name in model.prior}
    return Posterior(model, table, params, log_likelihood, evidence, error, diagnostics)
