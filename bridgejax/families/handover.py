"""A change of parameters at step 1, with history read as it was estimated."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.status import Status, first_failure
from bridgejax.errors import ScenarioError
from bridgejax.families.outlook import Outlook
from bridgejax.families.prior import Params, Prior, PriorEntry
from bridgejax.families.protocol import Family, Filtered, PreparedSample, without_seeds
from bridgejax.families.scoring import assess
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.paths.law import PathLaw
from bridgejax.statespace.kalman import Steps


class HandoverSample(NamedTuple):
    """The past model's sample, with an `Outlook`'s changes and attention to news.

    If a nonlinear filter reads the data, it takes them as `steps`.
    """

    data: PreparedSample
    changes: Mapping[str, np.ndarray]
    attention: np.ndarray
    steps: Steps | None = None


class Handover(Family):
    """One model filters the data, and hands its last state to another.

    Here the other is the same model at other parameters. The likelihood is the first's.

    Attributes:
        past: the model that reads history.
    """

    def __init__(self, past: Family) -> None:
        self._read_history_by(past)

    def _read_history_by(self, past: Family) -> None:
        self.past = past
        self.prior = past.prior
        self.presample = past.presample
        self.observables = past.observables
        self.shocks = past.shocks
        self.states = past.states
        self.terms = past.terms
        self.long_names = past.long_names
        self.units = past.units

    @property
    def name(self) -> str:
        return self.past.name

    @property
    def changeable(self) -> Prior:
        """The parameters of the future, which an outlook may change."""
        return self.prior

    def announcing(self, shocks: Sequence[str], periods: int) -> Self:
        """The same model with news of some shocks, up to so many periods ahead."""
        raise ScenarioError(
            "announced=True needs a DSGE model, in which people look ahead. "
            "Any other can only meet a condition by surprises."
        )

    def with_prior(self, **priors: PriorEntry) -> Self:
        model = copy.copy(self)
        model.past = self.past.with_prior(**priors)
        model.prior = model.past.prior
        return model

    def table(self, data: Any) -> pd.DataFrame:
        return self.past.table(data)

    def later_rows(self, data: Any, table: pd.DataFrame) -> pd.DataFrame | None:
        return self.past.later_rows(data, table)

    def check_data(self, table: pd.DataFrame) -> None:
        self.past.check_data(table)

    def warn_of_unnamed_shocks(self) -> None:
        self.past.warn_of_unnamed_shocks()

    def explain_failure(self, params: Params, status: Status) -> str:
        return self.past.explain_failure(without_seeds(params)[0], status)

    def prepare(
        self, table: pd.DataFrame, outlook: Outlook | None = None
    ) -> HandoverSample:
        setting = outlook or Outlook(pd.DataFrame())
        data = self.past.prepare(table, outlook)
        attention = np.array([share for _, share in setting.announced])
        return HandoverSample(data, dict(setting.changes), attention)

    def filter(
        self, params: Params, sample: HandoverSample, key: Array | None = None
    ) -> Filtered:
        params, _ = without_seeds(params)
        history, log_system_prior = assess(params, self.past, sample.data)
        if not isinstance(history.law, LinearGaussian):
            raise ScenarioError(
                "under= needs a linear Gaussian model, without regimes or volatility=."
            )
        law, status = self.law_after(history.law, params, sample)
        log_likelihood = history.log_likelihood + log_system_prior
        return Filtered.checked(
            log_likelihood * self.has_likelihood,
            first_failure(history.status, status),
            law,
        )

    def law_after(
        self, history: LinearGaussian, params: Params, sample: HandoverSample
    ) -> tuple[PathLaw, Array]:
        """The law of the future and a status, given the past model's. Traceable."""
        changed = self.prior.changed(params, sample.changes)
        _, status, law = self.past.filter(changed, sample.data)
        assert isinstance(law, LinearGaussian)
        root = history.state_root()
        return dataclasses.replace(law, state=history.state, root=root), status


class Unsaved(Handover):
    """What a loaded forecast knows of a model in `under=` that held the user's code."""

    def __init__(self, past: Family, names: Mapping[str, Any]) -> None:
        super().__init__(past)
        self.states = tuple(names["states"])
        self.shocks = tuple(names["shocks"])
        self.terms = dataclasses.replace(
            past.terms, floors=names["floors"], constraints=tuple(names["constraints"])
        )

    def prepare(
        self, table: pd.DataFrame, outlook: Outlook | None = None
    ) -> HandoverSample:
        raise ScenarioError(
            "The model in under= of a loaded scenario held your own code, which is not "
            "saved. Write the scenario again."
        )
