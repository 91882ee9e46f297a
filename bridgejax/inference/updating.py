"""From one posterior to another by generalised tempering: equations (14) and (18) of Cai et al. (2020)."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh

from bridgejax.core.archive import PathLike
from bridgejax.core.constants import constant
from bridgejax.core.errors import ModelError, SamplerError, listing, warn
from bridgejax.core.marginal import Marginal
from bridgejax.core.parallel import compiled, vectorised
from bridgejax.core.runtime import as_key, computing
from bridgejax.inference.checkpoint import Checkpoint, fingerprint
from bridgejax.inference.estimation import ADVICE, estimate
from bridgejax.inference.evidence import prior_normaliser, refine
from bridgejax.inference.likelihood import with_likelihood
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.inference.precision import check_precision
from bridgejax.inference.sampler import SMC, check_cloud, engine, stage_table
from bridgejax.inference.target import Target, pack, unpack
from bridgejax.models.family import Family, score, scores
from bridgejax.models.prior import Prior
from bridgejax.smc import driver
from bridgejax.smc.particles import Particles

_NEW_GROUND = 0.002  # the share of the new prior that may lie where the old model rules everything out
_FEW_STAGES = 3  # up to here (18) is as good as an independent estimate, which would cost more than the update


def _log_prior(params: dict[str, Array], prior: Prior) -> Array:
    return prior.log_prob(params)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Bridge:
    """The base is the old posterior, in the new model's free space, and the tilt is new over old."""

    old: Target
    new: Target

    @property
    def size(self) -> int:
        return self.new.size

    def _as_old(self, params: dict[str, Array], count: int | None = None) -> dict[str, Array]:
        """The same estimated parameters, with the old model's fixed ones."""
        prior, lead = self.old.model.prior, () if count is None else (count,)
        fixed = {name: jnp.broadcast_to(constant(value), lead + value.shape) for name, value in prior.fixed.items()}
        return {name: params[name] for name in prior.free} | fixed

    def __call__(self, free: Array) -> Particles:
        params, log_jacobian = self.new.model.prior.constrain(free)
        terms = score(self._as_old(params), self.old.model, self.old.sample)
        return _between(self.new(free), self.old.model.prior.log_prob(params) + log_jacobian + terms[0] + terms[1])

    def evaluate(self, free: Array, old_log_likelihood: Any = None) -> Particles:
        params, log_prior, log_jacobian = unpack(free, self.new.model.prior, None)
        if self.old.model.prior is not self.new.model.prior:
            log_prior = vectorised(_log_prior, params, self.old.model.prior)
        if old_log_likelihood is None:
            old_log_likelihood = sum(scores(self._as_old(params, len(free)), self.old.model, self.old.sample)[:2])
        return _between(self.new.evaluate(free), log_prior + log_jacobian + old_log_likelihood)


@compiled
def _between(new: Particles, base: Array) -> Particles:
    tilt = jnp.where(jnp.isfinite(base), new.base + new.tilt - base, -jnp.inf)
    return Particles(new.position, base, jnp.where(jnp.isnan(tilt), -jnp.inf, tilt), new.violation, new[1:3] + new[4:])


def _check_same_parameters(old: Prior, new: Prior) -> None:
    names = {**old.shapes, **new.shapes}
    different = [n for n in names if (old.shapes.get(n), n in old.free) != (new.shapes.get(n), n in new.free)]
    different = [n for n in different if n in old.free or n in new.free]
    if different:
        raise ModelError(f"update needs the same estimated parameters, but {listing(different)} differ. Use estimate.")


def _bounds_widen(old: Prior, new: Prior) -> bool:
    pairs = [(old.free[name], prior) for name, prior in new.free.items()]
    return any(
        np.any(getattr(after, "lower", -np.inf) < before.lower)
        or np.any(getattr(after, "upper", np.inf) > before.upper)
        for before, after in pairs
        if isinstance(before, Marginal)
    )


def _breaks_new_ground(bridge: _Bridge, from_prior: Particles) -> bool:
    """Whether the new model allows what the old one ruled out. Tempering keeps to where both are positive."""
    if _bounds_widen(bridge.old.model.prior, bridge.new.model.prior):
        return True
    return bool(np.isinf(bridge.evaluate(from_prior.position).base).mean() > _NEW_GROUND)


def update(
    key: Array,
    posterior: Posterior,
    data: Any,
    *,
    model: Family | None = None,
    sampler: SMC | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
    dtype: str = "float64",
) -> Posterior:
    """Move a posterior to new or revised data, or to another model or prior with the same parameters.

    `data` is the whole new sample, not only its new rows. A model that allows parameters which the old one
    ruled out is estimated afresh. The other arguments are those of `estimate`.
    """
    key, old = as_key(key), as_posterior(posterior)
    model = with_likelihood(old.model if model is None else model)
    table = model.table(data)
    if model is old.model and table.index.equals(old.data.index) and table.equals(old.data):
        return old
    lost = (old.data.index < table.index[0]).mean() if table.index.dtype == old.data.index.dtype else 0.0
    if lost == 1:
        raise ModelError(
            f"The data start at {table.index[0]}, after the old ones end. Pass the old and new rows together."
        )
    if lost > 0.5:
        warn(f"The data start at {table.index[0]}, so that {lost:.0%} of the old rows are forgotten. Pass them too.")
    options: dict[str, Any] = {"sampler": sampler, "progress": progress, "checkpoint": checkpoint}
    if old.diagnostics["method"] == "known":
        if set(model.prior.free) - set(old.model.prior.free):
            return estimate(key, model, table, mesh=mesh, dtype=dtype, **options)
        kept = {
            name: old.params[name][0]
            for name in (old.params if model is old.model else model.prior.free)
            if name in old.params
        }
        return Posterior.at(model, kept, table)
    with computing(dtype, mesh):
        new = Target.of(model, table)
        if new.exact is not None or model.identification is not None:  # drawing afresh is cheaper than tempering
            return estimate(key, model, table, particles=len(old), dtype=dtype, **options)
        _check_same_parameters(old.model.prior, model.prior)
        model.check_data(table)
        bridge, keys = _Bridge(Target.of(old.model, old.data), new), jax.random.split(key)
        drawn = None if model is old.model and "valid_share" in old.diagnostics else new.from_prior(keys[0], len(old))
        if drawn is not None and model is not old.model and _breaks_new_ground(bridge, drawn[0]):
            return estimate(key, model, table, particles=len(old), dtype=dtype, **options)
        result = _temper_between(keys[1], old, bridge, table, drawn, **options)
    return check_precision(result, dtype)


def _temper_between(
    key: Array,
    old: Posterior,
    bridge: _Bridge,
    table: pd.DataFrame,
    drawn: Any,
    sampler: SMC | None,
    progress: bool,
    checkpoint: Any,
) -> Posterior:
    keys, new, count = jax.random.split(key, 5), bridge.new, len(old)
    same_model, label = new.model is old.model, "update" if progress else None
    kernel, settings = engine(sampler, bridge.evaluate, bridge)

    def start() -> tuple[Particles, Any, dict[str, Any]]:
        params = new.model.prior.complete_batch({name: old.params[name] for name in new.model.prior.free})
        inside = np.isfinite(vectorised(_log_prior, params, new.model.prior))
        if inside.sum() < max(32, count / 20):
            raise SamplerError(
                f"Only {inside.sum()} of {count} draws lie within the new prior, too few to move. Use estimate."
            )
        # A draw outside the new prior has no place in its free space: a weightless copy of another stands in.
        stand_in = np.where(inside, np.arange(count), inside.argmax())
        known = None if old.model.system_prior_names else old.log_likelihood[stand_in].astype(jnp.result_type(float))
        cloud = bridge.evaluate(pack(params, new.model.prior)[stand_in], known)
        return cloud, np.where(inside, 0.0, -np.inf), {}

    origin = {"starting posterior": fingerprint(old.log_likelihood)}
    run = Checkpoint(checkpoint, key, new.model, table, sampler=sampler or SMC(), **origin)
    arrival = dataclasses.replace(settings, final_memory=1.0)
    state, history, _ = run.temper(keys[0], start, bridge.evaluate, kernel, arrival, progress=label, advice=ADVICE)
    gain, gain_error = driver.evidence(state)
    stages, spent = len(history), count * (1 + 2 * (sampler or SMC()).evaluations(history))

    # At temperature one the old likelihood has dropped out, so that the remaining moves cost half.
    base, tilt, log_likelihood = state.particles.cache
    state = state._replace(particles=state.particles._replace(base=base, tilt=tilt, cache=log_likelihood))
    state, history = driver.temper(keys[1], state, engine(sampler, new.evaluate, new)[0], settings, history=history)
    spent += count * (sampler or SMC()).evaluations(history[stages:])

    names = ("valid_share", "log_valid_mass", "log_prior_mass", "log_prior_mass_error")
    notes = {name: old.diagnostics[name] for name in names if name in old.diagnostics}
    if drawn is not None:
        previous, notes = notes, prior_normaliser(keys[3], new, count, *drawn[1:])
        spent += drawn[2]
        gain += (
            previous.get("log_prior_mass", math.nan if not same_model else notes["log_prior_mass"])
            - notes["log_prior_mass"]
        )
    evidence, error = old.log_evidence + gain, math.hypot(old.log_evidence_error, gain_error)
    notes |= {"method": "update", "stages": stage_table(history), "distinct": check_cloud(state, history, settings)}
    notes |= {"conditional_log_evidence": gain, "smc_log_evidence": evidence, "smc_log_evidence_error": error}
    if stages > _FEW_STAGES or not same_model or math.isnan(evidence):
        evidence, error, extra = refine(keys[4], new, state, notes)
        spent += extra
    cloud, notes["likelihood_evaluations"] = state.particles, spent
    return Posterior(new.model, table, new.params(cloud.position), np.asarray(cloud.cache), evidence, error, notes)
