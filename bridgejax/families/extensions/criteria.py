"""A criterion in place of the likelihood: section III.C of Andrle and Bruha (2017)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bridgejax.backend.compilation import UserFunction
from bridgejax.backend.constants import isolated
from bridgejax.backend.fingerprints import fingerprint, floats
from bridgejax.errors import DataError, ModelError, whole_number
from bridgejax.families.extensions.derived import Derived, extendable
from bridgejax.families.linear import Inputs, LinearModel
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import built_in
from bridgejax.statespace import kalman
from bridgejax.statespace.likelihood import Sample, Values
from bridgejax.statespace.system import Gaussian, Solved, System

#: The dates at which a criterion is traced before there are data.
_NOMINAL_DATES = 512


class Errors(NamedTuple):
    """Forecast errors by target date and steps ahead.

    Those that do not exist or are not counted are zero.

    Attributes:
        values: (dates, steps, observables).
        present: (dates, steps, observables) one where the error exists.
        log_densities: (dates, steps) of all of a date's values together.
    """

    values: Array
    present: Array
    log_densities: Array


#: A scalar that is higher for a better fit.
CriterionFunction = Callable[[Params, Errors], ArrayLike]


class _Scored(NamedTuple):
    """A criterion's prepared sample.

    Attributes:
        sample: the data.
        criterion: the function, traced for their length, on which it may depend. None
            if no row is left to score.
    """

    sample: Sample
    criterion: UserFunction | None


class Criterion(Derived):
    """A model scored by a function of its forecast errors up to `steps` ahead.

    The first rows pin down the diffuse states and so have no forecast errors. Their
    likelihood counts with `head_weight`.
    """

    _function_attributes = ("_function",)

    def __init__(
        self,
        base: LinearModel,
        function: CriterionFunction,
        steps: int,
        head_weight: float = 0.0,
    ) -> None:
        super().__init__(base)
        self._function = function
        self._steps = steps
        self._head_weight = head_weight
        self.evidence_is_comparable = False

    def _arguments(self, dates: int) -> tuple[Params, Errors]:
        """The shapes of the criterion's arguments."""
        values = floats(dates, self._steps, len(self.observables))
        errors = Errors(values, values, floats(dates, self._steps))
        return self.prior.placeholders(), errors

    def _fingerprints(self) -> tuple[str | None, ...]:
        arguments = self._arguments(_NOMINAL_DATES)
        return (fingerprint(self._function, *arguments) or "left to prepare",)

    def arrange_rows(self, values: Values, inputs: Inputs | None) -> _Scored:
        if self.diffuse_entries and not isinstance(values, np.ndarray):
            raise DataError(
                "With diffuse states, the gaps in the data decide which dates a "
                "criterion scores. So it takes no traced data."
            )
        sample = self.base.arrange_rows(values, inputs)
        sample = Sample(sample.head, sample.body)
        if sample.body is None:
            return _Scored(sample, None)
        arguments = self._arguments(len(sample.body.values))
        return _Scored(sample, UserFunction(self._function, *arguments))

    def filter_rows(
        self, params: Params, solved: Solved, rows: _Scored
    ) -> tuple[Gaussian, Array]:
        """The usual law of the last state, and the criterion as the log-likelihood."""
        head, body = rows.sample.head, rows.sample.body
        state, head_fit = super().filter_rows(params, solved, Sample(head))
        fit = self._head_weight * head_fit
        if body is None:
            return state, fit
        first = 0 if head is None else len(head.values)
        system = solved.system.at(first + jnp.arange(len(body.values)))
        laws, errors = _forecast_errors(system, state, body, self._steps)
        fit += isolated(lambda: jnp.asarray(self._function(params, errors), float))
        return jax.tree.map(lambda leaf: leaf[0], laws), fit


def _forecast_errors(
    system: System, start: Gaussian, rows: kalman.Steps, steps: int
) -> tuple[Gaussian, Errors]:
    """Score the forecasts made 1 to `steps` periods before each date.

    The filter carries `steps` laws of the state, and returns the last ones stacked.
    That at place h has not seen the last h dates, so it forecasts the next h + 1 steps
    ahead.
    """
    chex.assert_rank(rows.values, 2)
    dates, count = rows.values.shape

    def advance(laws: Gaussian, row: tuple[Array, ...]) -> tuple[Gaussian, Errors]:
        date, values, observed, counted = row
        joint = kalman.join(system.at(date))

        def update(law: Gaussian) -> tuple[Gaussian, Array]:
            return kalman.step(joint, law, values, observed)

        def predict(law: Gaussian) -> Gaussian:
            predicted, _ = kalman.step(joint, law, values, 0 * observed)
            return predicted

        def shift(updated: Array, predicted: Array) -> Array:
            return jnp.concatenate([updated[:1], predicted[:-1]])

        def unless_padding(new: Array, old: Array) -> Array:
            return jnp.where(date < rows.length, new, old)

        updated, log_densities = jax.vmap(update)(laws)
        predicted = jax.vmap(predict)(laws)
        exists = counted * (date >= jnp.arange(steps))
        present = exists[:, None] * observed[None]
        centred = (values - joint.intercept[:count])[None]
        errors = present * (centred - laws.mean @ joint.lagged[:count].T)
        following = jax.tree.map(shift, updated, predicted)
        following = jax.tree.map(unless_padding, following, laws)
        return following, Errors(errors, present, exists * log_densities)

    def repeated(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, (steps, *leaf.shape))

    laws = jax.tree.map(repeated, start)
    inputs = (jnp.arange(dates), rows.values, rows.observed, rows.counted)
    return lax.scan(advance, laws, inputs)


@built_in
def with_criterion(
    model: Family,
    criterion: Sequence[float] | CriterionFunction,
    *,
    steps: int = 1,
) -> LinearModel:
    """`model`, estimated by a criterion in place of its log-likelihood.

    Args:
        model: a state-space model.
        criterion: weights on the log densities of the forecasts 1, 2, ... steps ahead,
            where [1] is the likelihood. Or a JAX function `f(params, errors)`, higher
            for a better fit, of `errors.values` and `errors.present` (dates, steps,
            observables) and `errors.log_densities` (dates, steps). They start once the
            diffuse states are pinned down.
        steps: how many steps ahead a function needs.

    Returns:
        A model whose evidence cannot be compared with that of others. Apply any other
        extension before this one.

    Raises:
        ModelError: if the model cannot be extended, or the weights or `steps` are
            invalid.

    Examples:
        >>> import bridgejax as bj
        >>> model = bj.models.trend_cycle(["gdp"], {"gdp": bj.trends.local_linear()})
        >>> bj.models.with_criterion(model, [0.5, 0.5]).evidence_is_comparable
        False
    """
    base = extendable(model, "with_criterion")
    if callable(criterion):
        return Criterion(base, criterion, whole_number("steps", steps))
    weights = np.asarray(criterion, float)
    if weights.ndim != 1 or not (weights >= 0).all() or not weights.sum() > 0:
        raise ModelError(
            "criterion must be a function, or non-negative weights for steps "
            f"1, 2, ..., not {criterion!r}."
        )

    def weighted_log_score(params: Params, errors: Errors) -> Array:
        return errors.log_densities.sum(axis=0) @ weights

    one_step_weight = float(weights[0])
    return Criterion(base, weighted_log_score, len(weights), one_step_weight)
