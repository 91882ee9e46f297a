"""`bj.estimate`: choose the method that leads from the prior to the posterior.

A nonlinear model is reached by way of its first order, as in Mlikota and Schorfheide
(2024): that posterior is cheap, and few stages lead on from it.
"""

import dataclasses

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh

from bridgejax.backend.keys import split
from bridgejax.backend.runtime import (
    RunOptions,
    as_key,
    computing,
    in_float64,
    on_host,
    take,
    to_numpy,
)
from bridgejax.data.archive import PathLike
from bridgejax.errors import ModelError, warn
from bridgejax.families.prior import Params
from bridgejax.families.protocol import FILTERS, Family
from bridgejax.families.scoring import scores
from bridgejax.inference.checkpoint import Checkpoint, holds_detail
from bridgejax.inference.exact import check_draws_fit, estimate_exactly
from bridgejax.inference.gibbs import estimate_by_gibbs
from bridgejax.inference.identification.identify import identify_like
from bridgejax.inference.likelihood import with_likelihood
from bridgejax.inference.posterior import Posterior, Provenance
from bridgejax.inference.record import recorded
from bridgejax.inference.rounds.noise import FIRST_STATE_PARTICLES
from bridgejax.inference.rounds.paths import FromPosterior
from bridgejax.inference.rounds.record import Start
from bridgejax.inference.rounds.run import SMCRun, Task
from bridgejax.inference.rounds.update import Update, UpdateRun
from bridgejax.inference.sampler import SMC, EstimationOptions, uses_modes
from bridgejax.inference.scale import checking_scale
from bridgejax.inference.target import PriorDraws, Target, seeds_for, with_seeds
from bridgejax.limits import within_limit

#: By default a cloud has a block of particles for every so many parameters, and at
#: least two blocks.
_BLOCK = 1024
_PARAMETERS_PER_BLOCK = 18
_FEWEST_PARTICLES = 32
_FEWEST_PER_PARAMETER = 4
#: After a float32 run so many draws are checked, to within so many log points.
_FLOAT32_DRAWS = 128
_FLOAT32_TOLERANCE = 0.1
#: The standard errors by which the averages of a random one may differ too.
_CHANCE = 4
#: The start of a nonlinear model, as its diagnostics and its checkpoint name it.
_FIRST_ORDER = "first order"


@recorded
def estimate(
    key: Array,
    model: Family,
    data: pd.DataFrame,
    *,
    particles: int | None = None,
    sampler: SMC | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
    dtype: str = "float64",
) -> Posterior:
    """Draw from the posterior: exactly if it has a closed form, else by tempered SMC.

    A VAR with `steady_state`, `floor`, `volatility` or mixed frequencies is drawn by
    its Gibbs sampler. A DSGE model with a floor or of a higher order is tempered from
    the posterior of its first order; see docs/nonlinear-estimation.md.

    Args:
        key: a JAX random key. The same key gives the same result.
        model: a `Model`, or one from `bridgejax.models`.
        data: a DataFrame with a column for each observable; NaN means missing.
        particles: the number of draws. By default 4,000 for a VAR. SMC takes
            2,048, and more for a model with many parameters.
        sampler: settings made by `bridgejax.SMC`.
        progress: whether to show a progress line.
        checkpoint: a file, written after every stage. The same call resumes from it.
        mesh: devices over which to shard the particles.
        dtype: "float32" for hardware without fast float64. Its error is checked at the
            end.

    Returns:
        Equally weighted draws, with the log evidence and the run's diagnostics.

    Raises:
        ModelError: if the model has no likelihood, or an option is invalid.
        DataError: if the data do not suit the model, or the checkpoint belongs to
            another run.
        SamplerError: if hardly any prior draw is valid, or the cloud collapses.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> posterior.diagnostics["method"], posterior.params["cov"].shape
        ('exact', (256, 2, 2))
    """
    key = as_key(key)
    table = with_likelihood(model).table(data)
    options = EstimationOptions(
        run=RunOptions(draws=particles, progress=progress, mesh=mesh, dtype=dtype),
        given_sampler=sampler,
        checkpoint_path=checkpoint,
    )
    later = model.later_rows(data, table)
    posterior = estimate_with(key, model, table, options)
    return posterior if later is None else dataclasses.replace(posterior, later=later)


def estimate_with(
    key: Array, model: Family, table: pd.DataFrame, options: EstimationOptions
) -> Posterior:
    """`estimate`, once its arguments are in order. `table` is from `model.table`."""
    if model.identification is not None:
        reduced_key, rotation_key = split(key)
        reduced_model = model.identification.reduced
        reduced = estimate_with(reduced_key, reduced_model, table, options)
        with options.run.computing():
            posterior = identify_like(rotation_key, reduced, model)
        if np.dtype(options.run.dtype) == np.float32:
            error = reduced.diagnostics.get("float32_error", np.nan)
            posterior.diagnostics["float32_error"] = error
        return posterior

    model.check_data(table)
    if not model.prior.free:
        options.warn_if_given("every parameter is fixed", particles=True)
        return Posterior.at(model, {}, table)

    model.check_fit(table)
    gibbs = model.gibbs(table)
    if gibbs is not None:
        options.warn_if_given(f"this {model.name} has a Gibbs sampler")
        with options.run.computing():
            posterior = estimate_by_gibbs(key, model, table, gibbs, options.run)
        return check_precision(posterior, options.run.dtype)

    with options.run.computing():
        target = Target.of(model, table)
        if target.exact is not None:
            options.warn_if_given(f"the posterior of {model.name} has a closed form")
            posterior = estimate_exactly(key, model, table, target.exact, options.run)
        else:
            target = as_sampled(target, options.sampler)
            posterior = _estimate_by_smc(key, target, table, options)
    return check_precision(posterior, options.run.dtype)


def _estimate_by_smc(
    key: Array, target: Target, table: pd.DataFrame, options: EstimationOptions
) -> Posterior:
    model, sampler = target.model, options.sampler
    count = particle_count(target.size, options.run.draws)
    check_draws_fit("particles", count, model)
    linear = model.first_order()
    if linear is not None and sampler.start == "auto" and uses_modes(sampler):
        prior_key, key = split(key)
        path = FromPosterior(Target.of(linear, table), target)
        prior_draws = target.from_prior(prior_key, count)
        if not path.widens_support(prior_draws.particles):
            return _by_way_of_first_order(key, path, prior_draws, table, options)
    checkpoint = Checkpoint(key, model, table, options, {"particle count": count})
    return posterior_by_smc(key, Task(target, table, count, options, checkpoint))


def _by_way_of_first_order(
    key: Array,
    path: FromPosterior,
    prior_draws: PriorDraws,
    table: pd.DataFrame,
    options: EstimationOptions,
) -> Posterior:
    """Two runs, which take turns with one checkpoint.

    Once the second has that, a resumed call repeats the first, with the same result.
    """
    linear_key, key = split(key)
    resumes = holds_detail(options.checkpoint_path, _FIRST_ORDER)
    unsaved = dataclasses.replace(options, checkpoint_path=None)
    old = _estimate_by_smc(linear_key, path.old, table, unsaved if resumes else options)

    details = {"particle count": len(old), _FIRST_ORDER: True}
    checkpoint = Checkpoint(key, path.new.model, table, options, details, resumes)
    task = Task(path.new, table, len(old), options, checkpoint)
    posterior = posterior_by_smc(key, task, Update(old, path, prior_draws))

    notes = posterior.diagnostics
    notes["method"] = str(Provenance.SMC)
    notes["start"] = notes["start"].replace(Start.OLD_POSTERIOR, _FIRST_ORDER)
    notes["first_order_log_evidence"] = old.log_evidence
    notes["first_order_log_evidence_error"] = old.log_evidence_error
    notes["first_order_evaluations"] = old.diagnostics["likelihood_evaluations"]
    return dataclasses.replace(posterior, provenance=Provenance.SMC)


def as_sampled(target: Target, sampler: SMC, tuned: int | None = None) -> Target:
    """A target that the settings suit, with the state particles that a run begins with.

    `tuned` are those of an earlier run, if there was one.
    """
    model = target.model
    if sampler.kernel in ("mala", "hmc") and not target.is_smooth:
        raise ModelError(
            f"kernel={sampler.kernel!r} needs a gradient, and the likelihood from "
            f"{FILTERS[model.filter_name]} has none. Leave kernel out."
        )
    if model.state_particles is None:
        if sampler.state_particles is not None:
            warn("state_particles has no effect, because this filter has no particles.")
        return target
    count = sampler.state_particles or model.chosen_particles or tuned
    return target.with_state_particles(count or FIRST_STATE_PARTICLES)


def posterior_by_smc(key: Array, task: Task, update: Update | None = None) -> Posterior:
    """Run SMC for a model, and warn if its prior is on another scale than the data."""
    provenance = Provenance.SMC if update is None else Provenance.UPDATE

    def run() -> Posterior:
        steps = SMCRun(key, task) if update is None else UpdateRun(key, task, update)
        outcome = steps.finish()
        params = task.target.params(outcome.cloud.position)
        notes = {"method": str(provenance), "filter": task.target.model.filter_name}
        return Posterior(
            model=outcome.target.model,
            data=task.table,
            params=with_seeds(params, to_numpy(outcome.cloud.seeds)),
            log_likelihood=np.asarray(outcome.cloud.cache),
            log_evidence=outcome.evidence.value,
            log_evidence_error=outcome.evidence.error,
            diagnostics=notes | outcome.diagnostics,
            provenance=provenance,
            prior_mass=outcome.prior_mass,
            checked=outcome.checked,
            survey=outcome.survey,
        )

    return checking_scale(task, run)


def particle_count(size: int, particles: int | None) -> int:
    """The user's number if it suffices for `size` free parameters, or the default."""
    if particles is None:
        return _BLOCK * max(2, round(size / _PARAMETERS_PER_BLOCK))
    fewest = max(_FEWEST_PARTICLES, _FEWEST_PER_PARAMETER * size)
    if within_limit("particles", particles, "particles") < fewest:
        raise ModelError(
            f"{size} free parameters need at least {fewest} particles, not {particles}."
        )
    return particles


def check_precision(posterior: Posterior, dtype: str) -> Posterior:
    """After a float32 run, note the log-likelihood's error, and warn if it matters.

    The float64 values are computed on the CPU, which every machine has.
    """
    if np.dtype(dtype) == np.float64:
        return posterior
    count = min(_FLOAT32_DRAWS, len(posterior))
    chosen = np.linspace(0, len(posterior) - 1, count).astype(int)
    model = posterior.model
    draws = take({name: posterior.params[name] for name in model.prior}, chosen)
    seeds = seeds_for(jax.random.key(0), model, count)

    def log_likelihood(params: Params) -> np.ndarray:
        sample = model.prepare(posterior.data)
        return np.asarray(scores(with_seeds(params, seeds), model, sample)[0])

    with computing(), on_host():
        precise = log_likelihood(in_float64(draws))
    error = float(np.abs(precise - posterior.log_likelihood[chosen]).max())
    if seeds is not None:  # rounding changes the noise, so that only a bias can show
        with computing(dtype):
            gaps = precise - log_likelihood(draws)
        chance = _CHANCE * gaps.std() / np.sqrt(count)
        error = float(np.maximum(abs(gaps.mean()) - chance, 0.0))
    if not error < _FLOAT32_TOLERANCE:
        warn(
            f"In float32 the log-likelihood of this model is off by up to {error:.2g}. "
            "Use dtype='float64'."
        )
    posterior.diagnostics["float32_error"] = error
    return posterior
