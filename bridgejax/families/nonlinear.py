"""Nonlinear models: any JAX functions of a state, the shocks and the parameters.

With a prior and a law of the first state, a particle filter reads the data. Without,
the parameters and the last state are drawn elsewhere, and the model serves scenarios.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pandas as pd
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from bridgejax.backend.constants import isolated
from bridgejax.backend.fingerprints import fingerprint, floats
from bridgejax.backend.status import Status
from bridgejax.errors import ModelError, distinct_names, listing
from bridgejax.families.dsge.covariance import Covariance, of_measurement_errors
from bridgejax.families.filtering import read
from bridgejax.families.outlook import Outlook
from bridgejax.families.prior import Params, PriorEntry
from bridgejax.families.protocol import Family, Filtered, without_seeds
from bridgejax.filters.differentiable import Differentiable, WithDensity, pointwise
from bridgejax.filters.dynamics import Observation, secants
from bridgejax.paths.law import Noise, PathLaw, Shape, split, total_size
from bridgejax.statespace.kalman import Steps
from bridgejax.statespace.likelihood import plain_steps
from bridgejax.statespace.system import Gaussian

#: A user's function of a state, the shocks and the parameters.
Equations = Callable[[Array, Array, Params], Any]
#: The same of standard normal noise and the parameters.
Initial = Callable[[Array, Params], ArrayLike | Sequence[ArrayLike]]

#: A user's model may be far from linear, so this share of its particles is not guided.
_UNGUIDED_SHARE = 0.125
#: A distribution without a quantile function is drawn from one of so many keys.
_KEYS = 2**24


def _evaluate(function: Callable[..., Any], *arguments: Any) -> Array:
    """What a user's function returns, as a vector."""
    return isolated(lambda: jnp.ravel(jnp.asarray(function(*arguments), float)))


def _distributions(result: object) -> list[dist.Distribution]:
    """Those that a measurement function has returned; none if it gave numbers."""
    parts = result if isinstance(result, list | tuple) else [result]
    found = [part for part in parts if isinstance(part, dist.Distribution)]
    if found and (len(found) < len(parts) or any(law.event_shape for law in found)):
        raise ModelError(
            "measurement must return numbers, or else only univariate distributions."
        )
    return found


def _by_distribution(
    method: Callable[[dist.Distribution, Array], Array],
    measurement: Equations,
    arguments: tuple[Array, Array, Params],
    values: Array,
) -> Array:
    """(observables,) a method of each distribution, at its own entries of `values`."""

    def results() -> Array:
        laws = _distributions(measurement(*arguments))
        own = split(values, [law.batch_shape for law in laws])
        parts = (jnp.ravel(method(*each)) for each in zip(laws, own, strict=True))
        return jnp.concatenate([part.astype(float) for part in parts])

    with jax.numpy_rank_promotion("allow"):  # numpyro relies on it
        return isolated(results)


def _log_prob(law: dist.Distribution, values: Array) -> Array:
    """Zero for a NaN, and with no NaN in the derivative."""
    present = ~jnp.isnan(values)
    harmless = jnp.where(present, values, law.support.feasible_like(values))
    log_prob = jnp.where(law.support(harmless), law.log_prob(harmless), -jnp.inf)
    return jnp.where(present, log_prob, 0.0)


def _mean(law: dist.Distribution, like: Array) -> Array:
    try:
        return jnp.broadcast_to(law.mean, like.shape)
    except NotImplementedError:
        return jnp.full_like(like, jnp.nan)


def _from_normals(law: dist.Distribution, normals: Array) -> Array:
    """The draw for which some standard normals stand."""
    if isinstance(law, dist.Normal):
        return law.loc + law.scale * normals
    try:
        return law.icdf(ndtr(normals))
    except (NotImplementedError, ImportError):  # some need TensorFlow Probability
        key = jax.random.key(0)
        for uniform in ndtr(normals).ravel():
            key = jax.random.fold_in(key, (uniform * _KEYS).astype(jnp.uint32))
        return law.sample(key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Simulated(PathLaw):
    """The paths of the user's functions.

    Attributes:
        draws: (draws, states) equally likely last states; None if `params` has one.
    """

    model: "Nonlinear"
    params: Params
    draws: Array | None = None

    def noise_shapes(self, dates: int) -> list[Shape]:
        model = self.model
        choices = 0 if self.draws is None else 1
        errors = len(model.observables) if model.errors or model.has_density else 0
        return [(choices,), (dates, len(model.shocks)), (dates, errors), (dates, 0)]

    def path(self, noise: Noise) -> Array:
        model, params = self.model, self.params

        def advance(before: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            shock, normals = item
            state = _evaluate(model.equations[0], before, shock, params)
            observables = model.measured((state, shock, params), normals)
            return state, jnp.concatenate([observables, state, shock])

        last = (
            params["state"] if self.draws is None else noise.choosing(self.draws).state
        )
        return lax.scan(advance, last, (noise.shocks, noise.errors))[1]


class _Rows(NamedTuple):
    """The sample of a model that has a likelihood."""

    steps: Steps


class Nonlinear(Family):
    """A model made by `nonlinear`.

    Attributes:
        equations: its transition and its measurement.
        initial: gives the first state; None if the model has no likelihood.
        errors: those of its observables, if they are normal.
        has_density: whether the measurement returns distributions.
    """

    equations: tuple[Equations, Equations]
    initial: Initial | None = None
    errors: Covariance | None = None
    has_density = False
    _function_attributes = ("equations", "initial", "has_density")

    @property
    def refusal(self) -> str:
        if self.initial is not None:
            return ""
        return (
            "This nonlinear model has no likelihood. Give it prior= and initial=, and "
            "measurement_error= or a measurement that returns distributions."
        )

    @property
    def filter_name(self) -> str:
        return self._particle_filter if self.has_likelihood else super().filter_name

    def _placeholders(self) -> tuple[Any, Any, Params]:
        state, shock = floats(len(self.states)), floats(len(self.shocks))
        return state, shock, self.prior.placeholders()

    def _fingerprints(self) -> tuple[str | None, ...]:
        def measurement(arguments: tuple[Array, Array, Params], values: Array) -> Array:
            if _distributions(self.equations[1](*arguments)):
                return _by_distribution(_log_prob, self.equations[1], arguments, values)
            return _evaluate(self.equations[1], *arguments)

        state, _, params = arguments = self._placeholders()
        found = (
            fingerprint(functools.partial(_evaluate, self.equations[0]), *arguments),
            fingerprint(measurement, arguments, floats(len(self.observables))),
        )
        if self.initial is None:
            return found
        initial = functools.partial(_evaluate, self.initial)
        return (*found, fingerprint(initial, state, params))

    def _reread(self) -> None:
        transition, measurement = self.equations
        state, _, params = arguments = self._placeholders()
        _check_size(self, transition, arguments, "states")
        self.has_density = _check_size(self, measurement, arguments, "observables")
        if self.has_density and self.errors:
            raise ModelError(
                "measurement returns distributions, so leave out measurement_error=."
            )
        if self.initial is None:
            return
        _check_size(self, self.initial, (state, params), "states")
        sds = self.errors.sds if self.errors else [0.0] * len(self.observables)
        exact = [x for x, sd in zip(self.observables, sds, strict=True) if sd == 0]
        if exact and not self.has_density:
            raise ModelError(
                "A particle filter needs a density for every observable. Add "
                f"{listing(exact)} to measurement_error=, or let measurement return "
                "distributions."
            )

    def _error_loading(self, params: Params) -> Array:
        assert self.errors is not None
        return jnp.diag(
            jnp.asarray(self.errors.at(self.prior.flatten(params)).sds, float)
        )

    def measured(self, arguments: tuple[Array, Array, Params], normals: Array) -> Array:
        """The observables for the measurement's arguments and `Noise.errors`."""
        measurement = self.equations[1]
        if self.has_density:
            return _by_distribution(_from_normals, measurement, arguments, normals)
        means = _evaluate(measurement, *arguments)
        if self.errors is None:
            return means
        return means + self._error_loading(arguments[2]) @ normals

    def prepare(
        self, table: pd.DataFrame, outlook: Outlook | None = None
    ) -> _Rows | None:
        """Without a likelihood, the data only supply dates and a history to plot."""
        self._refuse_cells(outlook)
        if not self.has_likelihood:
            return None
        return _Rows(plain_steps(table.to_numpy(float)))

    def prepare_traced(self, values: Array) -> _Rows:
        return _Rows(plain_steps(values))

    def dynamics(
        self, params: Params, sample: _Rows
    ) -> tuple[Differentiable, Steps, Array]:
        transition, measurement = self.equations
        size, nothing = len(self.states), jnp.zeros(len(self.observables))
        assert self.initial is not None
        initial = functools.partial(_evaluate, self.initial)

        def motion(point: Array) -> Array:
            return _evaluate(transition, point[:size], point[size:], params)

        def arguments(point: Array) -> tuple[Array, Array, Params]:
            return motion(point), point[size:], params

        def means(point: Array) -> Array:
            if self.has_density:
                return _by_distribution(_mean, measurement, arguments(point), nothing)
            return _evaluate(measurement, *arguments(point))

        def log_density(point: Array, data: Observation) -> Array:
            values = jnp.where(data.observed > 0, data.values, jnp.nan)
            terms = _by_distribution(_log_prob, measurement, arguments(point), values)
            return terms.sum()

        def first_states(noise: Array) -> Array:
            return jax.vmap(initial, (1, None), 1)(noise, params)

        centre, root = secants(first_states, size)
        start, states = Gaussian(centre, root @ root.T), pointwise(motion)
        common = (start, len(self.shocks), states, pointwise(means), states)
        dynamics: Differentiable
        if self.has_density:
            dynamics = WithDensity(*common, log_density)
        else:
            dynamics = Differentiable(*common, self._error_loading(params) ** 2)
        dynamics.own_start = first_states
        dynamics.unguided_share = _UNGUIDED_SHARE
        return dynamics, sample.steps, jnp.int32(Status.OK)

    def filter(
        self, params: Params, sample: _Rows | None, key: Array | None = None
    ) -> Filtered:
        own, _ = without_seeds(params)
        if sample is None:
            return Filtered.checked(jnp.zeros(()), 0, _Simulated(self, own))
        log_likelihood, status, _, draws = read(params, self, sample, key)
        return Filtered.checked(log_likelihood, status, _Simulated(self, own, draws))


def nonlinear(
    transition: Equations,
    measurement: Equations,
    *,
    observables: Sequence[str],
    shocks: Sequence[str],
    states: Sequence[str],
    parameters: Sequence[str] | Mapping[str, Sequence[int]] = (),
    prior: Mapping[str, PriorEntry] | None = None,
    initial: Initial | None = None,
    measurement_error: Mapping[str, float | str] | None = None,
) -> Nonlinear:
    """A nonlinear model. With shocks e_t ~ N(0, I) and noise z ~ N(0, I)::

        s_0 = initial(z, params)
        s_t = transition(s_{t-1}, e_t, params)
        y_t = measurement(s_t, e_t, params) + measurement errors

    With `prior` and `initial` it can be estimated: see docs/nonlinear.md.

    Args:
        transition: a JAX function of vectors, which are in the order of the names.
        measurement: likewise. In place of numbers it may return the law of y_t: a
            univariate numpyro distribution with an entry for each observable, or a
            list of such. The observables are then independent, given the state.
        observables: the names of y.
        shocks: the names of e.
        states: the names of s.
        parameters: for a model without a prior, the names of scalar parameters, or a
            dict from names to shapes.
        prior: as for `Model`.
        initial: the state one period before the first row of data. z has an entry for
            each state.
        measurement_error: by observable, the standard deviation of a normal error, or
            the name of the parameter that holds it.

    Returns:
        The model. One without a prior has no likelihood: give `Posterior.from_draws`
        its parameters, and the last state as the entry `"state"`.

    Raises:
        ModelError: if a function reads a parameter that is not listed, or returns the
            wrong number of values; or if a model with a prior lacks `initial`, or a
            density for some observable.

    Examples:
        Stochastic volatility:

        >>> import jax.numpy as jnp, numpyro.distributions as dist, bridgejax as bj
        >>> model = bj.models.nonlinear(
        ...     lambda state, shock, p: p["rho"] * state + 0.3 * shock,
        ...     lambda state, shock, p: dist.Normal(0.0, jnp.exp(state / 2)),
        ...     observables=["returns"],
        ...     shocks=["volatility"],
        ...     states=["log_variance"],
        ...     prior={"rho": bj.priors.beta(0.9, 0.05)},
        ...     initial=lambda z, p: 0.3 * z / jnp.sqrt(1 - p["rho"] ** 2),
        ... )
        >>> model.filter_name
        'particle'
    """
    if (prior is None) != (initial is None) or (prior is not None and parameters):
        raise ModelError(
            "Give prior= and initial= together, for a model that can be estimated. Or "
            "give parameters= alone, for one whose draws are made elsewhere."
        )
    if prior is None:
        shapes: dict[str, Sequence[int]]
        if isinstance(parameters, Mapping):
            shapes = dict(parameters)
        else:
            shapes = dict.fromkeys(distinct_names("parameters", parameters), ())
        shapes["state"] = (len(distinct_names("states", states)),)
        prior = {
            name: dist.ImproperUniform(constraints.real, (), tuple(shape))
            for name, shape in shapes.items()
        }
    elif not callable(initial):
        raise ModelError(
            "initial must be a function of standard normal noise and the parameters, "
            f"such as lambda z, params: 2.0 * z; not {initial!r:.60}."
        )
    model = Nonlinear(prior, observables, shocks, states, 0)
    model.equations = (transition, measurement)
    model.initial = initial
    scalars = [name for name, shape in model.prior.shapes.items() if not shape]
    model.errors = of_measurement_errors(measurement_error, model.observables, scalars)
    model._reread()
    return model


def _check_size(
    model: Nonlinear, function: Callable[..., Any], arguments: tuple, kind: str
) -> bool:
    """Refuse a user's function unless it returns an entry for each of some names.

    Returns:
        Whether they are distributions, as only the observables may be.
    """
    laws: list[dist.Distribution] = []

    def entries(*arguments: Any) -> Array:
        with jax.numpy_rank_promotion("allow"):
            result = function(*arguments)
        laws.extend(_distributions(result))
        if laws and kind == "states":
            raise ModelError(
                "transition and initial return numbers, not distributions."
            )
        if laws:
            return jnp.zeros(total_size([law.batch_shape for law in laws]))
        return jnp.asarray(result)

    try:
        size = jax.eval_shape(entries, *arguments).size
    except KeyError as error:
        listed = "parameters=" if model.initial is None else "prior="
        raise ModelError(
            f"The model reads the parameter {error}, but {listed} lists "
            f"{listing(model.prior)}."
        ) from error
    if size != (needed := len(getattr(model, kind))):
        raise ModelError(
            f"A function returns {size} values, but there are {needed} {kind}."
        )
    return bool(laws)
