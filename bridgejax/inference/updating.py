"""From one posterior to another by generalised tempering: equations (14) and (18) of Cai et al. (2020)."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh

from bridgejax.backend.constants import constant
from bridgejax.backend.parallel import compiled, vectorised
from bridgejax.backend.runtime import as_key, computing
from bridgejax.data.archive import PathLike
from bridgejax.errors import ModelError, SamplerError, listing, warn
from bridgejax.families.prior import Prior
from bridgejax.families.protocol import Family
from bridgejax.families.scoring import score, scores
from bridgejax.families.shocks import Identification
from bridgejax.inference.checkpoint import Checkpoint, fingerprint
from bridgejax.inference.estimation import (
    PRIOR_DRAWS,
    estimate,
    find_modes,
    posterior_from,
)
from bridgejax.inference.evidence import prior_normaliser, refine
from bridgejax.inference.likelihood import with_likelihood
from bridgejax.inference.modes.search import single_peak
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.inference.precision import check_precision
from bridgejax.inference.provenance import Provenance
from bridgejax.inference.rounds import proposals
from bridgejax.inference.rounds import run as rounds
from bridgejax.inference.rounds.run import Record, Run, Start, Tempered
from bridgejax.inference.sampler import (
    SMC,
    Engine,
    as_sampler,
    check_cloud,
    stage_table,
    uses_modes,
)
from bridgejax.inference.target import Target, pack, unpack
from bridgejax.priors.marginal import Marginal
from bridgejax.smc import driver
from bridgejax.smc.mixture import Mixture
from bridgejax.smc.particles import Particles

_NEW_GROUND = 0.002  # the share of the new prior that may lie where the old model rules everything out
_FEW_STAGES = 3  # up to here (18) is as good as an independent estimate, which would cost more than the update
_SMALL_CHANGE = 1  # stages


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

    def _as_old(
        self, params: dict[str, Array], count: int | None = None
    ) -> dict[str, Array]:
        """The same estimated parameters, with the old model's fixed ones."""
        prior, lead = self.old.model.prior, () if count is None else (count,)
        fixed = {
            name: jnp.broadcast_to(constant(value), lead + value.shape)
            for name, value in prior.fixed.items()
        }
        return {name: params[name] for name in prior.free} | fixed

    def __call__(self, free: Array) -> Particles:
        params, log_jacobian = self.new.model.prior.constrain(free)
        terms = score(self._as_old(params), self.old.model, self.old.sample)
        return _between(
            self.new(free),
            self.old.model.prior.log_prob(params) + log_jacobian + terms[0] + terms[1],
        )

    def evaluate(self, free: Array, old_log_likelihood: Any = None) -> Particles:
        params, log_prior, log_jacobian = unpack(free, self.new.model.prior, None)
        if self.old.model.prior is not self.new.model.prior:
            log_prior = vectorised(_log_prior, params, self.old.model.prior)
        if old_log_likelihood is None:
            old_log_likelihood = sum(
                scores(
                    self._as_old(params, len(free)), self.old.model, self.old.sample
                )[:2]
            )
        return _between(
            self.new.evaluate(free), log_prior + log_jacobian + old_log_likelihood
        )


@compiled
def _between(new: Particles, base: Array) -> Particles:
    tilt = jnp.where(jnp.isfinite(base), new.base + new.tilt - base, -jnp.inf)
    return Particles(
        new.position,
        base,
        jnp.where(jnp.isnan(tilt), -jnp.inf, tilt),
        new.violation,
        new[1:3] + new[4:],
    )


def _check_same_parameters(old: Prior, new: Prior) -> None:
    names = {**old.shapes, **new.shapes}
    different = [
        n
        for n in names
        if (old.shapes.get(n), n in old.free) != (new.shapes.get(n), n in new.free)
    ]
    different = [n for n in different if n in old.free or n in new.free]
    if different:
        raise ModelError(
            f"update needs the same estimated parameters, but {listing(different)} differ. Use estimate."
        )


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
    return bool(
        np.isinf(bridge.evaluate(from_prior.position).base).mean() > _NEW_GROUND
    )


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
    if (
        model is old.model
        and table.index.equals(old.data.index)
        and table.equals(old.data)
    ):
        return old
    lost = (
        (old.data.index < table.index[0]).mean()
        if table.index.dtype == old.data.index.dtype
        else 0.0
    )
    if lost == 1:
        raise ModelError(
            f"The data start at {table.index[0]}, after the old ones end. Pass the old and new rows together."
        )
    if lost > 0.5:
        warn(
            f"The data start at {table.index[0]}, so that {lost:.0%} of the old rows are forgotten. Pass them too."
        )
    options: dict[str, Any] = {
        "sampler": sampler,
        "progress": progress,
        "checkpoint": checkpoint,
    }
    if old.provenance is Provenance.KNOWN:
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
        if new.exact is not None or isinstance(
            model.shock_meaning, Identification
        ):  # drawing afresh is cheaper than tempering
            return estimate(
                key, model, table, particles=len(old), dtype=dtype, **options
            )
        _check_same_parameters(old.model.prior, model.prior)
        model.check_data(table)
        bridge, keys = (
            _Bridge(Target.of(old.model, old.data), new),
            jax.random.split(key),
        )
        drawn = (
            None
            if model is old.model and "valid_share" in old.diagnostics
            else new.from_prior(keys[0], len(old))
        )
        if (
            drawn is not None
            and model is not old.model
            and _breaks_new_ground(bridge, drawn[0])
        ):
            return estimate(
                key, model, table, particles=len(old), dtype=dtype, **options
            )
        origin = {"starting posterior": fingerprint(old.log_likelihood)}
        file = Checkpoint(
            checkpoint, keys[1], model, table, as_sampler(sampler), **origin
        )
        result = _by_smc(
            keys[1], old, bridge, table, drawn, as_sampler(sampler), file, progress
        )
    return check_precision(result, dtype)


def _old_cloud(old: Posterior, bridge: _Bridge) -> tuple[Particles, np.ndarray]:
    """The old draws in the new model's free space, and their log weights."""
    prior = bridge.new.model.prior
    params = prior.complete_batch({name: old.params[name] for name in prior.free})
    inside = np.isfinite(vectorised(_log_prior, params, prior))
    if inside.sum() < max(32, len(old) / 20):
        raise SamplerError(
            f"Only {inside.sum()} of {len(old)} draws lie within the new prior, too few to move. Use estimate."
        )
    # A draw outside the new prior has no place in its free space: a weightless copy of
    # another stands in.
    stand_in = np.where(inside, np.arange(len(old)), inside.argmax())
    known = None
    if not old.model.system_prior_names:
        known = old.log_likelihood[stand_in].astype(jnp.result_type(float))
    cloud = bridge.evaluate(pack(params, prior)[stand_in], known)
    return cloud, np.where(inside, 0.0, -np.inf)


class _Arrival(NamedTuple):
    """The old cloud, tempered to the new posterior.

    Attributes:
        state, stages: the cloud, and how it got there.
        steps: the stages that it took to reach temperature one.
        gain, gain_error: the log of the new posterior density's integral over the old one's.
        clouds: positions from the stages at temperature one.
        evaluations: the likelihoods spent.
    """

    state: driver.State
    stages: list[driver.Stage]
    steps: int
    gain: float
    gain_error: float
    clouds: list[np.ndarray]
    evaluations: int


def _temper_between(
    key: Array,
    old: Posterior,
    bridge: _Bridge,
    sampler: SMC,
    checkpoint: Checkpoint,
    progress: bool,
    around_modes: Mixture | None,
) -> _Arrival:
    """Generalised tempering. The last moves also use `around_modes`, if it is given."""
    arrival_key, final_key = jax.random.split(key, 5)[:2]
    engine = Engine.of(sampler, bridge).with_settings(final_memory=1.0)

    def start() -> tuple[driver.State, dict[str, Any]]:
        return engine.init(*_old_cloud(old, bridge)), {}

    label = "update" if progress else None
    state, history, _ = checkpoint.temper(arrival_key, engine, start, label)
    gain, gain_error = driver.evidence(state, history)
    steps = len(history)
    clouds = [np.asarray(state.particles.position)]

    def keep(state: driver.State, history: list[driver.Stage]) -> None:
        clouds.append(np.asarray(state.particles.position))

    # At temperature one the old likelihood has dropped out, so that moves cost half.
    base, tilt, log_likelihood = state.particles.cache
    particles = state.particles._replace(base=base, tilt=tilt, cache=log_likelihood)
    state = state._replace(particles=particles)
    final = Engine.of(sampler, bridge.new, around_modes)
    if around_modes is not None:
        final = final.before_a_check()
    state, history = final.temper(final_key, state, history, label, keep)
    moves = sampler.evaluations(history[:steps]) + sampler.evaluations(history)
    return _Arrival(
        state, history, steps, gain, gain_error, clouds, len(old) * (1 + moves)
    )


def _prior_notes(key: Array, old: Posterior, new: Target, drawn: Any) -> dict[str, Any]:
    """The first diagnostics: the new prior's mass, measured again only if it is new."""
    notes: dict[str, Any] = {"method": "update", "likelihood_evaluations": 0}
    if drawn is None:
        names = (
            "valid_share",
            "log_valid_mass",
            "log_prior_mass",
            "log_prior_mass_error",
        )
        return notes | {name: old.diagnostics[name] for name in names}
    _, share, count = drawn
    notes["likelihood_evaluations"] = count
    return notes | prior_normaliser(key, new, len(old), share, count)


def _account_for(
    arrival: _Arrival, old: Posterior, same_model: bool, notes: dict[str, Any]
) -> Tempered:
    """Add an arrival's work and its equation (18) to `notes`."""
    new_mass = notes["log_prior_mass"]
    old_mass = old.diagnostics.get(
        "log_prior_mass", new_mass if same_model else math.nan
    )
    notes["conditional_log_evidence"] = arrival.gain + old_mass - new_mass
    notes["likelihood_evaluations"] += arrival.evaluations
    log_integral = old.log_evidence + arrival.gain + old_mass
    error = math.hypot(old.log_evidence_error, arrival.gain_error)
    return Tempered(arrival.state, arrival.stages, log_integral, error)


def _by_smc(
    key: Array,
    old: Posterior,
    bridge: _Bridge,
    table: pd.DataFrame,
    drawn: Any,
    sampler: SMC,
    checkpoint: Checkpoint,
    progress: bool,
) -> Posterior:
    """Temper from the old posterior, and check the cloud against the new one's modes."""
    new = bridge.new
    same_model = new.model is old.model
    _, _, start_key, mass_key, last_key = jax.random.split(key, 5)
    settings = (last_key, new, len(old), sampler, checkpoint, progress)
    record = Record.from_notes(checkpoint.notes)
    if record is not None:
        run = Run(*settings, record)
        return _checked_posterior(run, run.settle(run.resume()), old, table)

    notes = _prior_notes(mass_key, old, new, drawn)
    if uses_modes(sampler):
        draws, _, spent = new.from_prior(start_key, PRIOR_DRAWS)
        notes["likelihood_evaluations"] += spent
        if sampler.start == "modes" or single_peak(draws) is None:
            found = find_modes(new, draws, notes, progress)
            record = Record.begin(found, draws.position, notes, Start.OLD_POSTERIOR)

    around = None if record is None else proposals.as_mixture(record.proposal)
    arrival = _temper_between(key, old, bridge, sampler, checkpoint, progress, around)
    latest = _account_for(arrival, old, same_model, notes)
    chained = old.log_evidence + notes["conditional_log_evidence"], latest.error
    can_chain = same_model and math.isfinite(old.log_evidence)
    if record is None:
        notes |= {
            "start": str(Start.OLD_POSTERIOR),
            "stages": stage_table(latest.stages),
            "distinct": check_cloud(*latest[:2], mixing=sampler.moves is None),
            "smc_log_evidence": chained[0],
            "smc_log_evidence_error": chained[1],
        }
        if arrival.steps > _FEW_STAGES or not can_chain:
            value, error, spent = refine(last_key, new, latest.state, notes)
            notes["likelihood_evaluations"] += spent
            chained = value, error
        return posterior_from(new, table, latest.state.particles, chained, notes)

    record.clouds += arrival.clouds
    run = Run(*settings, record)
    small_change = (
        can_chain and arrival.steps <= _SMALL_CHANGE and "rounds" in old.diagnostics
    )
    final = run.settle(latest, small_change=small_change)
    if small_change and final is latest and rounds.confirms_path(record):
        diagnostics = rounds.diagnostics(record, new, final)
        return posterior_from(new, table, final.state.particles, chained, diagnostics)
    return _checked_posterior(run, final, old, table)


def _checked_posterior(
    run: Run, final: Tempered, old: Posterior, table: pd.DataFrame
) -> Posterior:
    """The result, with the evidence that the rounds give."""
    evidence = rounds.evidence(run.record)
    diagnostics = rounds.diagnostics(run.record, run.target, final)
    if math.isfinite(old.log_evidence):  # equation (18) would leave out any new mode
        diagnostics["conditional_log_evidence"] = evidence[0] - old.log_evidence
    return posterior_from(
        run.target, table, final.state.particles, evidence, diagnostics
    )
