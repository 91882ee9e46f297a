"""The settings of the SMC sampler that users can change."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bridgejax.core.errors import ModelError, SamplerError, choice, warn, whole_number
from bridgejax.smc import driver
from bridgejax.smc.gradient_kernels import LEAPFROG_STEPS, GradientKernel
from bridgejax.smc.kernels import CrankNicolson, Evaluate, RandomWalk
from bridgejax.smc.particles import Kernel
from bridgejax.smc.schedule import power_schedule


@dataclasses.dataclass(frozen=True, kw_only=True)
class SMC:
    """How `estimate` and `update` temper. The defaults need no tuning.

    Args:
        kernel: "crank_nicolson", "random_walk" (Cai et al. 2020), "mala" or "hmc".
        ess_ratio: the share of the effective sample size that each stage keeps; their alpha.
        stages, exponent: a fixed schedule (n / stages)^exponent in place of the adaptive one.
        moves: Metropolis-Hastings steps in each stage. By default they follow how well the cloud mixes.
        blocks: the number of random blocks of the random walk.
    """

    kernel: str = "crank_nicolson"
    ess_ratio: float = 0.7
    stages: int | None = None
    exponent: float = 2.0
    moves: int | None = None
    blocks: int = 1

    def __post_init__(self) -> None:
        choice("kernel", self.kernel, ("crank_nicolson", "random_walk", "mala", "hmc"))
        if not 0 < self.ess_ratio < 1 or not self.exponent > 0:
            raise ModelError(f"ess_ratio must lie between 0 and 1 and exponent must be positive, in {self}.")
        for name in ("stages", "moves", "blocks"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))
        if self.blocks > 1 and self.kernel != "random_walk":
            raise ModelError('blocks applies only to kernel="random_walk".')

    def evaluations(self, history: list[driver.Stage]) -> int:
        """The likelihoods, with or without a gradient, that these stages spent on each particle."""
        each_move = {"random_walk": self.blocks, "mala": 2, "hmc": 1 + LEAPFROG_STEPS}.get(self.kernel, 1)
        return sum(stage.moves * each_move + (self.kernel in ("mala", "hmc")) for stage in history)


def engine(sampler: SMC | None, evaluate: Evaluate, target: Any) -> tuple[Kernel, driver.Settings]:
    """The kernel and the driver's settings."""
    sampler = SMC() if sampler is None else sampler
    if not isinstance(sampler, SMC):
        raise ModelError(f"sampler must be made by bridgejax.SMC(...), not {sampler!r}.")
    schedule = None if sampler.stages is None else power_schedule(sampler.stages, sampler.exponent)
    most_stages = max(sampler.stages or 0, round(600 / (1 - sampler.ess_ratio)))
    settings = driver.Settings(sampler.ess_ratio, schedule, moves=sampler.moves, memory=0.4, most_stages=most_stages)
    if target.size > 20 and sampler.kernel == "crank_nicolson":  # a large model spends less on the way up
        settings = dataclasses.replace(settings, memory=0.6)
    if sampler.kernel == "random_walk":
        return RandomWalk(evaluate, sampler.blocks), dataclasses.replace(settings, resample_below=0.5)
    if sampler.kernel == "crank_nicolson":
        return CrankNicolson(evaluate), settings
    return GradientKernel(evaluate, target, sampler.kernel), settings


def check_cloud(state: driver.State, history: list[driver.Stage], settings: driver.Settings) -> int:
    """The number of distinct particles. Complain if it is low, or if the moves did not mix."""
    count, distinct = len(state.labels), len(np.unique(state.labels))
    advice = (
        "Use more particles or moves, and check that the parameters are identified and the data on the model's scale."
    )
    if distinct < 0.02 * count or distinct < 4:
        raise SamplerError(f"The cloud collapsed: {distinct} of {count} particles are distinct. {advice}")
    if min(stage.ess for stage in history) * count < 10:
        warn(f"In one stage the weight fell on fewer than 10 particles. {advice}")
    elif settings.moves is None and driver.final_memory(history) > 0.6:
        warn(f"The particles mixed poorly: the last moves left {driver.final_memory(history):.0%} unchanged. {advice}")
    return distinct


def stage_table(history: list[driver.Stage]) -> pd.DataFrame:
    """The per-stage diagnostics."""
    return pd.DataFrame(history, index=pd.RangeIndex(1, len(history) + 1, name="stage"), columns=driver.Stage._fields)
