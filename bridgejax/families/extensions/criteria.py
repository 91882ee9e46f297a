"""A criterion in place of the likelihood: section III.C of Andrle and Bruha (2017)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from bridgejax.backend.constants import isolated
from bridgejax.errors import ModelError, whole_number
from bridgejax.families.extensions.derived import Derived, extendable
from bridgejax.families.filtered import Filtered
from bridgejax.families.linear import LinearModel, harmless_unless
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import built_in
from bridgejax.statespace import kalman
from bridgejax.statespace.likelihood import Sample, arrange, filter_sample
from bridgejax.statespace.system import Gaussian


class Errors(NamedTuple):
    """Forecast errors by target date and steps ahead. Those that do not exist or are not counted are zero."""

    values: Array  # (dates, steps, observables)
    present: Array  # the same shape; one where the error exists
    log_densities: Array  # (dates, steps): of all of a date's values together


class Criterion(Derived):
    """A model scored by a function of its forecast errors."""

    def __init__(
        self,
        base: LinearModel,
        function: Callable[[Params, Errors], Any],
        steps: int,
        first: float = 0.0,
    ) -> None:
        super().__init__(base)
        self._function, self._steps, self.evidence_is_comparable = (
            function,
            steps,
            False,
        )
        self._first = first  # the weight on the likelihood of the rows that pin down diffuse states

    def prepare(self, table: pd.DataFrame) -> Any:
        """Every date is filtered in turn."""
        head = self.base.prepare(table).head
        return arrange(
            table.to_numpy(),
            self.presample,
            0 if head is None else len(head.values),
            fast=False,
        )

    def filter(self, params: Params, sample: Sample) -> Filtered:
        """Keep the forecasts made 1 to `steps` periods ago, and score each against the date's values."""
        system, start, status = self.solve(params)
        system, start = harmless_unless(status == 0, system, start)
        state, head = filter_sample(
            system, start, Sample(sample.head, ()), self.diffuse_entries
        )
        if not sample.segments:
            return Filtered.checked(self._first * head, status, system, state)
        joint, rows, n = kalman.join(system), sample.segments[0], len(self.observables)

        def advance(past: Gaussian, row: tuple[Array, ...]) -> tuple[Gaussian, Errors]:
            date, values, observed, counted = row
            updated, log_densities = jax.vmap(
                lambda s: kalman.step(joint, s, values, observed)
            )(past)
            waited = jax.vmap(lambda s: kalman.step(joint, s, values, 0 * observed)[0])(
                past
            )
            exists = counted * (date >= jnp.arange(self._steps))
            present = exists[:, None] * observed[None]
            errors = present * (
                (values - joint.intercept[:n])[None] - past.mean @ joint.lagged[:n].T
            )
            following = jax.tree.map(
                lambda new, old: jnp.concatenate([new[:1], old[:-1]]), updated, waited
            )
            following = jax.tree.map(
                lambda new, old: jnp.where(date < rows.length, new, old),
                following,
                past,
            )
            return following, Errors(errors, present, exists * log_densities)

        past = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (self._steps, *leaf.shape)), state
        )
        past, errors = lax.scan(
            advance, past, (jnp.arange(len(rows.values)), *rows[:3])
        )
        return Filtered.checked(
            self._first * head
            + isolated(lambda: jnp.asarray(self._function(params, errors), float)),
            status,
            system,
            jax.tree.map(lambda leaf: leaf[0], past),
        )


@built_in
def with_criterion(
    model: Family,
    criterion: Sequence[float] | Callable[[Params, Errors], Any],
    *,
    steps: int = 1,
) -> LinearModel:
    """`model`, estimated by a criterion in place of its log-likelihood. Its evidence is then not comparable.

    Args:
        model: a state-space model.
        criterion: weights on the log densities of the forecasts 1, 2, ... steps ahead, where [1] is the likelihood.
            Or a JAX function `f(params, errors)`, higher for a better fit, of `errors.values`, `errors.present`
            (dates, steps, observables) and `errors.log_densities` (dates, steps). They start once
            the diffuse states are pinned down.
        steps: how many steps ahead a function needs.
    """
    base = extendable(model, "with_criterion")
    if callable(criterion):
        return Criterion(base, criterion, whole_number("steps", steps))
    weights = np.asarray(criterion, float)
    if weights.ndim != 1 or not (weights >= 0).all() or not weights.sum() > 0:
        raise ModelError(
            f"criterion must be a function, or non-negative weights for steps 1, 2, ..., not {criterion!r}."
        )
    return Criterion(
        base,
        lambda params, errors: errors.log_densities.sum(axis=0) @ weights,
        len(weights),
        float(weights[0]),
    )
