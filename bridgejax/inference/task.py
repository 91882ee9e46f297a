"""What stays the same throughout one run of SMC."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bridgejax.inference.checkpoint import Checkpoint
from bridgejax.inference.evidence import Evidence
from bridgejax.inference.options import EstimationOptions
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.sampler import SMC
from bridgejax.inference.target import Target
from bridgejax.smc import driver


@dataclasses.dataclass(frozen=True)
class Task:
    """A posterior that is to be drawn from by SMC, and how.

    Attributes:
        target: its density.
        table: the data.
        options: the user's, with the number of particles settled.
        checkpoint: where each stage is saved.
    """

    target: Target
    table: pd.DataFrame
    options: EstimationOptions
    checkpoint: Checkpoint

    @property
    def count(self) -> int:
        """The number of particles."""
        assert self.options.run.draws is not None
        return self.options.run.draws

    @property
    def sampler(self) -> SMC:
        """The user's settings."""
        return self.options.sampler

    def posterior(
        self, state: driver.State, evidence: Evidence, diagnostics: dict[str, Any]
    ) -> Posterior:
        """The result, given the sampler's state at temperature one."""
        cloud = state.particles
        return Posterior(
            model=self.target.model,
            data=self.table,
            params=self.target.params(cloud.position),
            log_likelihood=np.asarray(cloud.cache),
            log_evidence=evidence.value,
            log_evidence_error=evidence.error,
            diagnostics=diagnostics,
        )
