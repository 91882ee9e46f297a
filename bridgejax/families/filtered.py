"""What one parameter draw makes of the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bridgejax.backend.status import Status, first_failure, unless
from bridgejax.statespace.system import Gaussian, System


class Ahead(NamedTuple):
    """What is known of the dates of a forecast. There may be more dates than it needs.

    Attributes:
        offset: (dates, outputs) what the exogenous series add to the path.
        scale: (dates,) a factor on the sd of all the shocks.
    """

    offset: Array
    scale: Array


class Filtered(NamedTuple):
    """The likelihood of the data, and the point from which forecasts start.

    Attributes:
        log_likelihood: -inf after a failure, and never NaN.
        status: a code of `Status`.
        system: the linear model; None if the dynamics are `Simulated`.
        state: the law of the last state.
        extra: whatever else the family's dynamics need.
        ahead: from `Family.filter_forecast`, if the future dates are not all alike.
    """

    log_likelihood: Array
    status: Array
    system: System | None
    state: Gaussian
    extra: dict[str, Array] | None = None
    ahead: Ahead | None = None

    @classmethod
    def checked(
        cls,
        log_likelihood: Array,
        status: ArrayLike,
        system: System | None,
        state: Gaussian,
        extra: dict[str, Array] | None = None,
    ) -> "Filtered":
        """A result in which any failure shows both as a status and as -inf."""
        singular = unless(jnp.isfinite(log_likelihood), Status.SINGULAR)
        code = first_failure(status, singular)
        log_likelihood = jnp.where(code == Status.OK, log_likelihood, -jnp.inf)
        return cls(log_likelihood, code, system, state, extra)

    @property
    def linear_system(self) -> System:
        """`system`, for callers that know that the dynamics are not simulated."""
        assert self.system is not None
        return self.system
