"""Estimation of a model whose posterior has a closed form.

The closed form covers the complete rows of the data. If there are gaps, its draws are
tempered over the likelihood of the other rows.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.ahead import rehearsing
from bridgejax.backend.keys import fold_in, split
from bridgejax.backend.parallel import light_block, map_particles
from bridgejax.backend.runtime import RunOptions, to_numpy
from bridgejax.families.posteriors import ExactPosterior
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.scoring import scores
from bridgejax.inference.posterior import Posterior, Provenance, checked_likelihood
from bridgejax.inference.sampler import check_cloud, stage_table
from bridgejax.limits import check_array_size, within_limit
from bridgejax.smc import driver
from bridgejax.smc.particles import Mixing, Particles, metropolis, mixing_of_statistic

_DEFAULT_DRAWS = 4000
_GAP_SETTINGS = driver.Settings(memory=0.3)


def check_draws_fit(name: str, count: int, model: Family) -> None:
    """Refuse more draws of the parameters than fit. `name` is the user's argument."""
    numbers = sum(math.prod(shape) for shape in model.prior.shapes.values())
    check_array_size(f"{name} x parameters", count * numbers)


def draw_count(options: RunOptions, model: Family) -> int:
    """The user's number of draws, checked, or the default where they are cheap."""
    if options.draws is None:
        return _DEFAULT_DRAWS
    count = within_limit("particles", options.draws, "particles")
    check_draws_fit("particles", count, model)
    return count


def _draw(index: Array, key: Array, exact: ExactPosterior) -> Params:
    return exact.draw(jax.random.fold_in(key, index))


def exact_draws(key: Array, exact: ExactPosterior, count: int) -> Params:
    """`count` independent draws from a closed form, along a leading axis."""
    numbers = np.arange(count)
    size = light_block(numbers, exact.size)
    return map_particles(_draw, numbers, key, exact, size=size)


def _redraw(
    numbered: tuple[Array, Params], key: Array, exact: ExactPosterior, model: Family
) -> Params:
    """Fill the gaps at one draw, and draw again given the filled data."""
    index, params = numbered
    own_key = jax.random.fold_in(key, index)
    no_future = jnp.zeros((0, len(model.observables)))
    return exact.redraw(own_key, params, no_future)


def _as_particle(
    params: Params, exact: ExactPosterior, model: Family, sample: Any
) -> Particles:
    """A particle whose tilt is the likelihood that the closed form leaves out."""
    log_likelihood = model.filter(params, sample).log_likelihood
    zero = jnp.zeros(())
    return Particles(
        position=params,
        base=zero,
        tilt=log_likelihood - exact.log_complete(params),
        violation=zero,
        cache=log_likelihood,
    )


@dataclasses.dataclass(frozen=True)
class _GapKernel:
    """Moves between the closed form and the full posterior.

    A move proposes an independent draw from the closed form and then, if the prior is
    conjugate, a step of data augmentation.
    """

    exact: ExactPosterior
    model: Family
    sample: Any

    def evaluate(self, params: Params) -> Particles:
        """The particles for parameters with a leading axis."""
        return map_particles(_as_particle, params, self.exact, self.model, self.sample)

    def init(self, particles: Particles) -> None:
        """There is nothing to tune."""

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: None,
        moves: int,
    ) -> tuple[Particles, None, Mixing]:
        """Move every particle `moves` times."""
        count = len(log_weights)
        tilt_before = particles.tilt
        accepted = []
        for move in range(moves):
            keys = split(fold_in(key, move), 4)
            draw_key, accept_draw_key, redraw_key, accept_redraw_key = keys

            proposed = self.evaluate(exact_draws(draw_key, self.exact, count))
            particles, taken = metropolis(
                accept_draw_key, particles, proposed, phi, 0.0
            )
            accepted.append(taken)
            if not self.exact.conjugate:
                continue

            # Data augmentation is reversible at temperature one, so that the ratio of
            # its proposal densities is that of the tilts.
            numbered = (np.arange(count), particles.position)
            proposed = self.evaluate(
                map_particles(_redraw, numbered, redraw_key, self.exact, self.model)
            )
            log_correction = particles.tilt - proposed.tilt
            particles, taken = metropolis(
                accept_redraw_key, particles, proposed, phi, log_correction
            )
            accepted.append(taken)
        mixing = mixing_of_statistic(tilt_before, particles.tilt, log_weights, accepted)
        return particles, None, mixing


def estimate_exactly(
    key: Array,
    model: Family,
    table: pd.DataFrame,
    exact: ExactPosterior,
    options: RunOptions,
) -> Posterior:
    """Draw from the closed form, and move to the full posterior if there are gaps."""
    count = draw_count(options, model)
    draw_key, temper_key = split(key)

    def score_one() -> None:
        if not exact.has_gaps:
            shapes = model.prior.shapes.items()
            zero = {
                name: np.zeros((1, *shape), options.dtype) for name, shape in shapes
            }
            scores(zero, model, model.prepare(table))

    with rehearsing(score_one):
        params = exact_draws(draw_key, exact, count)
    provenance = Provenance.EXACT_WITH_GAPS if exact.has_gaps else Provenance.EXACT
    diagnostics: dict[str, Any] = {"method": str(provenance), **exact.diagnostics}
    log_evidence = exact.log_evidence

    if exact.has_gaps:
        kernel = _GapKernel(exact, model, model.prepare(table))
        state = driver.init(kernel.evaluate(params), kernel, _GAP_SETTINGS)
        state, history = driver.temper(
            temper_key, state, kernel, _GAP_SETTINGS, progress=options.label("gaps")
        )
        params = state.particles.position
        log_likelihood = np.asarray(state.particles.cache)
        gain, error = driver.evidence(state, history)
        log_evidence += gain
        diagnostics["stages"] = stage_table(history)
        diagnostics["distinct"] = check_cloud(state, history)
    else:
        log_likelihood = checked_likelihood(model, to_numpy(params), table)
        error = 0.0

    return Posterior(
        model=model,
        data=table,
        params={name: np.asarray(params[name]) for name in model.prior},
        log_likelihood=log_likelihood,
        log_evidence=log_evidence,
        log_evidence_error=error,
        diagnostics=diagnostics,
        provenance=provenance,
    )
