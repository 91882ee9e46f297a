"""From the prior to the posterior, and from one posterior to the next."""

from collections.abc import Iterator
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling

import bridgejax as bj
from benchmarks.common import (
    SAVED,
    andrle_bruha_data,
    duration,
    evidence_text,
    key,
    measured,
    table,
    timed,
    versus,
    within,
)
from bridgejax.inference.target import Target

REFERENCE = -1031.87  # An-Schorfheide's log evidence; see docs/accuracy.md


def _evidence(posterior: bj.Posterior) -> str:
    spent = posterior.diagnostics["likelihood_evaluations"]
    return f"log evidence {evidence_text(posterior)}, {spent:,} likelihoods"


def from_the_prior() -> Iterator[dict[str, str]]:
    """Default settings.

    Each time includes whatever compilation the process has not done yet.
    """
    SAVED.mkdir(parents=True, exist_ok=True)
    jobs = {
        "an_schorfheide": (bj.models.an_schorfheide(), table("cai_as"), 60),
        "andrle_bruha": (bj.models.andrle_bruha(), andrle_bruha_data()[:"2006Q4"], 180),
        "cai2020": (bj.models.smets_wouters("cai2020"), table("cai_sw"), 600),
    }
    for name, (model, data, limit) in jobs.items():
        posterior, seconds = timed(
            lambda model=model, data=data: bj.estimate(
                key(0), model, data, progress=False
            )
        )
        posterior.save(SAVED / name)
        yield within(
            f"Estimate {name}, with compilation",
            seconds,
            limit,
            check=_evidence(posterior),
        )
    half, half_seconds = timed(
        lambda: bj.estimate(key(0), model, data, particles=1024, progress=False)
    )
    yield within(
        "Estimate cai2020, 1,024 particles, likelihood compiled",
        half_seconds,
        240,
        check=_evidence(half),
    )
    earlier, fresh_seconds = timed(
        lambda: bj.estimate(key(1), model, data[:-1], progress=False)
    )
    again, update_seconds, compiling = measured(
        lambda: bj.update(key(2), earlier, data, progress=False), 1
    )
    yield versus(
        "Update cai2020 by one quarter / afresh, likelihood compiled",
        update_seconds,
        fresh_seconds,
        10,
        compile=duration(compiling),
        check=_evidence(again),
    )


def _stock_sampler(target: Target, moves: int) -> Any:
    """blackjax's adaptive driver, with its random walk scaled to the cloud at each
    stage, on our likelihood.
    """
    walk = blackjax.additive_step_random_walk.build_kernel()

    def move(key: Any, state: Any, log_density: Any, root: Any) -> Any:
        return walk(key, state, log_density, blackjax.mcmc.random_walk.normal(root))

    def log_prior(free: Any) -> Any:
        params, log_jacobian = target.model.prior.constrain(free)
        return target.model.prior.log_prob(params) + log_jacobian

    @jax.jit
    def stage(key: Any, state: Any) -> Any:
        root = (
            jnp.linalg.cholesky(jnp.cov(state.particles.T, aweights=state.weights))
            * 2.38
            / target.size**0.5
        )
        arguments = (
            move,
            blackjax.additive_step_random_walk.init,
            {"root": root[None]},
            resampling.systematic,
            0.7,
        )
        return blackjax.adaptive_tempered_smc(
            log_prior, lambda free: target(free).tilt, *arguments, num_mcmc_steps=moves
        ).step(key, state)

    def run(seed: int, count: int = 1024) -> float:
        state, total, number = (
            blackjax.smc.tempered.init(
                jnp.asarray(target.from_prior(key(seed), count)[0].position)
            ),
            0.0,
            0,
        )
        while state.tempering_param < 1:
            state, info = stage(jax.random.fold_in(key(seed), number), state)
            total, number = total + float(info.log_likelihood_increment), number + 1
        return total

    return run, lambda: stage(
        key(0),
        blackjax.smc.tempered.init(
            jnp.asarray(target.from_prior(key(0), 1024)[0].position)
        ),
    )


def beside_blackjax() -> Iterator[dict[str, str]]:
    """The time, after compilation, to a root mean squared error of the log evidence
    under 0.3, over three seeds.
    """
    model, data = bj.models.an_schorfheide(), table("cai_as")

    def trial(run: Any) -> tuple[float, float]:
        values, seconds = timed(lambda: [run(seed) for seed in (1, 2, 3)])
        return float(np.sqrt(np.mean((np.array(values) - REFERENCE) ** 2))), seconds / 3

    def ours(seed: int) -> float:
        return bj.estimate(
            key(seed), model, data, particles=512, progress=False
        ).log_evidence

    compiling, (error, seconds) = timed(lambda: ours(0))[1], trial(ours)
    run, warm_up = _stock_sampler(Target.of(model, data), 15)
    jax.block_until_ready(warm_up())
    peer_error, peer_seconds = trial(run)
    check = (
        f"evidence error {error:.2f} with 512 particles; "
        f"the peer's {peer_error:.2f} with 1,024 and 15 moves"
    )
    yield versus(
        "Estimate an_schorfheide / blackjax's driver",
        seconds,
        peer_seconds,
        5,
        compile=duration(compiling - seconds),
        check=check,
    )
