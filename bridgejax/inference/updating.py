"""`bj.update`: choose between tempering an old posterior and estimating afresh."""

import dataclasses

import pandas as pd
from jax import Array
from jax.sharding import Mesh

from bridgejax.backend.keys import split
from bridgejax.backend.runtime import RunOptions, as_key
from bridgejax.data.archive import PathLike
from bridgejax.errors import ModelError, listing, warn
from bridgejax.families.extensions.identified import identified_like
from bridgejax.families.prior import Prior
from bridgejax.families.protocol import Family
from bridgejax.inference.checkpoint import Checkpoint, fingerprint
from bridgejax.inference.estimation import (
    as_sampled,
    check_precision,
    estimate_with,
    posterior_by_smc,
)
from bridgejax.inference.likelihood import with_likelihood
from bridgejax.inference.posterior import (
    Posterior,
    Provenance,
    as_posterior,
    model_has_changed,
)
from bridgejax.inference.record import recorded
from bridgejax.inference.rounds.paths import FromPosterior
from bridgejax.inference.rounds.run import Task
from bridgejax.inference.rounds.update import Update
from bridgejax.inference.sampler import SMC, EstimationOptions
from bridgejax.inference.target import Target

#: New data that leave out a larger share of the old rows get a warning.
_MOST_FORGOTTEN = 0.5


@recorded
def update(
    key: Array,
    posterior: Posterior,
    data: pd.DataFrame,
    *,
    model: Family | None = None,
    sampler: SMC | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
    dtype: str = "float64",
) -> Posterior:
    """Move a posterior to new or revised data, or to another model or prior.

    The method is the generalised tempering of Cai et al. (2020). A small change takes
    one stage and reuses the old run's modes. A model is estimated afresh if that is
    cheaper, or if it is a VAR, is identified, or allows parameters that the old one
    ruled out. With `model=`, a linear posterior leads to a nonlinear one.

    Args:
        key: a JAX random key. The same key gives the same result.
        posterior: the old one.
        data: the whole new sample, not only its new rows.
        model: another model with the same estimated parameters; by default the old one.
            A reduced form is identified as the old model was.
        sampler: settings made by `bridgejax.SMC`.
        progress: whether to show a progress line.
        checkpoint: a file, written after every stage. The same call resumes from it.
        mesh: devices over which to shard the particles.
        dtype: "float32" for hardware without fast float64. Its error is checked at the
            end.

    Returns:
        The new posterior, with as many draws as the old one. If neither the model nor
        the data have changed, that is `posterior` itself.

    Raises:
        ModelError: if the models estimate different parameters, the data start after
            the old ones end, or an option is invalid.
        DataError: if the data do not suit the model, or the checkpoint belongs to
            another run.
        SamplerError: if too few old draws lie within the new prior, or the cloud
            collapses.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> revised = data.assign(inflation=data["inflation"] + 0.1)
        >>> len(bj.update(key(1), posterior, revised))
        256
    """
    key = as_key(key)
    old = as_posterior(posterior)
    model = old.model if model is None else model
    model = _keeping_identification(old.model, with_likelihood(model))
    table = model.table(data)
    later = model.later_rows(data, table)
    same_data = table.index.equals(old.data.index) and table.equals(old.data)
    if model is old.model and same_data and not model_has_changed(old):
        return _with_later(old, later)
    _check_overlap(old.data.index, table.index)

    is_point = old.provenance is Provenance.KNOWN
    draws = None if is_point else len(old)
    options = EstimationOptions(
        run=RunOptions(draws=draws, progress=progress, mesh=mesh, dtype=dtype),
        given_sampler=sampler,
        checkpoint_path=checkpoint,
    )
    if is_point:
        return _with_later(_update_point(key, old, model, table, options), later)

    with options.run.computing():
        tempered = _temper_if_suitable(key, old, model, table, options)
    if tempered is None:
        return _with_later(estimate_with(key, model, table, options), later)
    return _with_later(check_precision(tempered, options.run.dtype), later)


def _with_later(posterior: Posterior, later: pd.DataFrame | None) -> Posterior:
    """The posterior with the new data's future values of the exogenous series."""
    return posterior if later is None else dataclasses.replace(posterior, later=later)


def _keeping_identification(old: Family, new: Family) -> Family:
    """`new`, identified as `old` was, unless it brings its own identification."""
    identification = old.identification
    if identification is None or new.identification is not None:
        return new
    if new is identification.reduced:
        return old
    try:
        return identified_like(new, identification)
    except ModelError as error:
        warn(f"The old identification does not fit this model and is dropped. {error}")
        return new


def _update_point(
    key: Array,
    old: Posterior,
    model: Family,
    table: pd.DataFrame,
    options: EstimationOptions,
) -> Posterior:
    """A known point stays where it is, unless the new model frees a parameter."""
    if set(model.prior.free) - set(old.model.prior.free):
        return estimate_with(key, model, table, options)
    options.warn_if_given("the parameters are known")
    # Another model brings its own values for the fixed parameters.
    names = model.prior.shapes if model is old.model else model.prior.free
    draws = old.model.prior.flatten(old.params)
    point = {name: draws[name][0] for name in names if name in draws}
    return Posterior.at(model, point, table)


def _temper_if_suitable(
    key: Array,
    old: Posterior,
    model: Family,
    table: pd.DataFrame,
    options: EstimationOptions,
) -> Posterior | None:
    """The old draws, tempered; None if new draws are cheaper or this would be wrong."""
    if model_has_changed(old):  # the density that the old draws follow is lost
        return None
    if model.identification is not None or model.gibbs(table):
        return None
    target = Target.of(model, table)
    if target.exact is not None:
        return None
    _check_same_parameters(old.model.prior, model.prior)
    model.check_data(table)

    tuned = old.model.state_particles if old.provenance.follows_density else None
    target = as_sampled(target, options.sampler, tuned)
    path = FromPosterior(Target.of(old.model, old.data), target)
    if path.leaves_a_harder_likelihood:
        return None

    prior_key, run_key = split(key)
    same_model = target.model is old.model
    prior_draws = None
    if not same_model or old.prior_mass is None:
        prior_draws = target.from_prior(prior_key, len(old))
        if not same_model and path.widens_support(prior_draws.particles):
            return None

    details = {"starting posterior": fingerprint(old.log_likelihood)}
    checkpoint = Checkpoint(run_key, model, table, options, details)
    task = Task(target, table, len(old), options, checkpoint)
    return posterior_by_smc(run_key, task, Update(old, path, prior_draws))


def _check_overlap(old_dates: pd.Index, dates: pd.Index) -> None:
    """Catch a user who passes only the new rows."""
    if dates.dtype != old_dates.dtype:
        return
    forgotten = (old_dates < dates[0]).mean()
    if forgotten == 1:
        raise ModelError(
            f"The data start at {dates[0]}, after the old ones end. "
            "Pass the old and new rows together."
        )
    if forgotten > _MOST_FORGOTTEN:
        warn(
            f"The data start at {dates[0]}, so that {forgotten:.0%} of the old rows "
            "are forgotten. Pass them too."
        )


def _check_same_parameters(old: Prior, new: Prior) -> None:
    """Both priors must leave the same parameters free, with the same shapes."""
    old_free = {name: old.shapes[name] for name in old.free}
    new_free = {name: new.shapes[name] for name in new.free}
    different = [
        name
        for name in old.shapes | new.shapes
        if old_free.get(name) != new_free.get(name)
    ]
    if different:
        raise ModelError(
            f"update needs the same estimated parameters, but {listing(different)} "
            "differ. Use estimate."
        )
