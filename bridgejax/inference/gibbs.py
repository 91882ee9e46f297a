"""Run many chains of a family's Gibbs sampler, for as long as they need."""

import math
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
from jax import Array, lax
from tqdm.auto import tqdm

from bridgejax.backend.parallel import in_blocks, map_block, map_particles
from bridgejax.backend.platforms import by_device
from bridgejax.backend.runtime import PyTree, RunOptions, take, to_numpy
from bridgejax.errors import SamplerError, warn
from bridgejax.families.posteriors import GibbsSampler, run_chain
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.inference.exact import draw_count
from bridgejax.inference.posterior import Posterior, Provenance, checked_likelihood

#: The chains, and those of them that one CPU thread or one device takes at a time.
_CPU_CHAINS = 16
_CPU_BLOCK = 8
_ACCELERATOR_CHAINS = 256
#: One call keeps so many draws of each chain, and a verdict needs so many.
_KEPT_IN_A_CALL = 25
_FEWEST_KEPT = 100
_BURN_IN = 200
#: The sweeps between kept draws. They double until the chains agree.
_FIRST_THINNING = 2
_MOST_THINNING = 64
#: The chains agree if no R-hat is larger, and every number has so many effective draws
#: or this share of those that are asked for.
_LARGEST_R_HAT = 1.05
_ENOUGH_DRAWS = 400
_ENOUGH_SHARE = 0.25


def _start(number: Array, key: Array, sampler: GibbsSampler) -> PyTree:
    return sampler.start(jax.random.fold_in(key, number))


def _advance(
    numbered: tuple[Array, PyTree], key: Array, sampler: GibbsSampler, thinning: Array
) -> tuple[PyTree, Params]:
    """One chain's next state, and `_KEPT_IN_A_CALL` draws on the way there."""
    number, state = numbered

    def keep_one(state: PyTree, key: Array) -> tuple[PyTree, Params]:
        state = run_chain(sampler.sweep, key, state, thinning)
        return state, sampler.params(state)

    keys = jax.random.split(jax.random.fold_in(key, number), _KEPT_IN_A_CALL)
    return lax.scan(keep_one, state, keys)


class _ChainRunner:
    """`count` chains that can be run on, each of which has made `sweeps` so far."""

    def __init__(self, key: Array, sampler: GibbsSampler, bar: tqdm) -> None:
        self.count = by_device(cpu=_CPU_CHAINS, accelerator=_ACCELERATOR_CHAINS)
        self.sweeps = 0
        start_key, self._key = jax.random.split(key)
        self._sampler = jax.device_put(sampler)
        self._bar = bar
        self._states = map_particles(_start, np.arange(self.count), start_key, sampler)

    def run(self, kept: int, thinning: int) -> Params:
        """At least so many further draws of each chain, as (chains, draws, ...)."""
        parts = [self._call(thinning) for _ in range(math.ceil(kept / _KEPT_IN_A_CALL))]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)

    def _call(self, thinning: int) -> Params:
        key = jax.random.fold_in(self._key, self.sweeps)
        shared = (key, self._sampler, np.int32(thinning))
        self._states, draws = in_blocks(
            lambda block: map_block(_advance, block, *shared),
            (np.arange(self.count), self._states),
            by_device(cpu=_CPU_BLOCK, accelerator=_ACCELERATOR_CHAINS),
        )
        self.sweeps += _KEPT_IN_A_CALL * thinning
        self._bar.update(_KEPT_IN_A_CALL * thinning)
        return to_numpy(draws)


def _agree(table: pd.DataFrame, wanted: int) -> bool:
    enough = min(_ENOUGH_DRAWS, _ENOUGH_SHARE * wanted)
    good = (table["r_hat"] <= _LARGEST_R_HAT) & (table["effective_draws"] >= enough)
    return bool(good.all())


def _until_they_agree(
    chains: _ChainRunner, wanted: int
) -> tuple[Params, pd.DataFrame, int]:
    """The (chains, draws, ...) draws, their `convergence`, and the thinning.

    To double a run, every second draw is kept, and as many are added at twice the
    thinning. The first quarter of the whole is left out, as further burn-in.
    """
    kept = max(math.ceil(wanted / chains.count), _FEWEST_KEPT)
    chains.run(_KEPT_IN_A_CALL, _BURN_IN // _KEPT_IN_A_CALL)
    thinning = _FIRST_THINNING
    draws = chains.run(kept, thinning)
    while True:
        draws = take(draws, np.s_[:, -kept:])
        for name, values in draws.items():
            if not np.isfinite(values).all():
                raise SamplerError(
                    f"The Gibbs sampler's draws of {name!r} are not finite. Some "
                    "series may be nearly collinear, or too short."
                )
        table = convergence(draws)
        if _agree(table, wanted) or thinning >= _MOST_THINNING:
            return draws, table, thinning
        thinning *= 2
        earlier = take(draws, np.s_[:, kept // 2 :: 2])
        later = chains.run(kept - kept // 4, thinning)
        draws = jax.tree.map(lambda *parts: np.concatenate(parts, 1), earlier, later)


def estimate_by_gibbs(
    key: Array,
    model: Family,
    table: pd.DataFrame,
    sampler: GibbsSampler,
    options: RunOptions,
) -> Posterior:
    """Draw from the posterior, and warn if the chains never agree."""
    wanted = draw_count(options, model)
    hidden = not options.progress
    with tqdm(desc="gibbs", unit=" sweeps", disable=hidden, leave=False) as bar:
        chains = _ChainRunner(key, sampler, bar)
        draws, verdicts, thinning = _until_they_agree(chains, wanted)
    if not _agree(verdicts, wanted):
        worst = verdicts["r_hat"].fillna(np.inf).idxmax()
        r_hat, effective = verdicts.loc[worst]
        warn(
            f"The Gibbs chains still disagree after {chains.sweeps:,} sweeps: "
            f"{worst!r} has an R-hat of {r_hat:.2f} and {effective:.0f} effective "
            "draws. Ask for more particles, or tighten the prior. With steady_state, "
            "check that every series that trends is in log=."
        )

    total = chains.count * len(next(iter(draws.values()))[0])
    chosen = np.arange(wanted) * total // wanted
    names = [*model.prior, *model.latent_shapes(table)]
    params = {
        name: draws[name].reshape(total, *draws[name].shape[2:])[chosen]
        for name in names
    }
    diagnostics = {
        "method": str(Provenance.GIBBS),
        **sampler.diagnostics,
        "chains": chains.count,
        "sweeps": chains.sweeps,
        "thinning": thinning,
        "r_hat": float(verdicts["r_hat"].max()),
        "effective_draws": float(min(verdicts["effective_draws"].min(), wanted)),
        "convergence": verdicts.reset_index(),
    }
    return Posterior(
        model=model,
        data=table,
        params=params,
        log_likelihood=checked_likelihood(model, params, table),
        log_evidence=math.nan,
        log_evidence_error=math.nan,
        diagnostics=diagnostics,
        provenance=Provenance.GIBBS,
    )


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """(numbers, chains, draws) with each draw replaced by its rank's normal score.

    Fat tails then cannot hide that chains disagree.
    """
    from scipy.special import ndtri  # here, because it is slow to import

    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    scores = ndtri((np.arange(count) + 0.625) / (count + 0.25))
    order = np.argsort(flat, axis=1)
    # Tied draws, as of a chain that is stuck, share the score of the first of them.
    ordered = np.take_along_axis(flat, order, axis=1)
    is_new = np.diff(ordered, axis=1, prepend=-np.inf) > 0
    first = np.maximum.accumulate(np.where(is_new, np.arange(count), 0), axis=1)
    ranked = np.empty(flat.shape)
    np.put_along_axis(ranked, order, scores[first], axis=1)
    return ranked.reshape(draws.shape)


def convergence(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The worst `r_hat` and `effective_draws` among the numbers of each parameter.

    Both are computed on ranks, as Vehtari et al. (2021) advise. The draws are (chains,
    draws, ...). Constants are passed over.
    """
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    rows = {}
    for name, values in draws.items():
        numbers = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
        numbers = numbers[np.ptp(numbers, axis=(1, 2)) > 0]
        if len(numbers):
            scores = np.moveaxis(_normal_scores(numbers), 0, 2)
            with np.errstate(divide="ignore", invalid="ignore"):
                r_hat = split_gelman_rubin(scores).max()
                effective = effective_sample_size(scores).min()
            rows[name] = {"r_hat": r_hat, "effective_draws": effective}
    return pd.DataFrame(rows).T.rename_axis("parameter")
