"""`Model`: a linear Gaussian model whose matrices the user writes."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp

from bridgejax.backend.constants import isolated
from bridgejax.backend.fingerprints import fingerprint
from bridgejax.errors import ModelError, distinct_names, listing, unknown
from bridgejax.families.linear import LinearModel
from bridgejax.families.prior import Params, Prior, PriorEntry
from bridgejax.statespace.system import Solved, StateSpace, reduce

_VECTORS = ("state_intercept", "obs_intercept", "initial_mean")


class Model(LinearModel):
    """A linear Gaussian model: a function from parameters to matrices, and a prior.

    Args:
        build: a pure JAX function that takes a dict of parameters and returns a
            `StateSpace`. Numbers and nested lists may stand for its matrices.
        prior: a prior, or a fixed value, for each parameter.
        observables: their names, in the order of the matrices.
        shocks: their names; by default `shock_1`, `shock_2` and so on.
        states: their names; by default `state_1`, `state_2` and so on.
        presample: leading rows that are filtered but not counted.
        diffuse: names of states with a flat start.

    Raises:
        ModelError: if `build` cannot be traced or reads a parameter that has no prior,
            or if the matrices do not fit each other or the names.

    Examples:
        >>> import bridgejax as bj
        >>> def build(params):
        ...     return bj.StateSpace(params["rho"], params["sd"], design=1.0)
        >>> prior = {"rho": bj.priors.beta(0.5, 0.2), "sd": bj.priors.gamma(1.0, 0.5)}
        >>> bj.Model(build, prior, observables=["gdp_growth"])
        <model of gdp_growth: 1 shocks, 2 parameters>
    """

    _function_attributes = ("build",)

    def __init__(
        self,
        build: Callable[[Params], StateSpace],
        prior: Mapping[str, PriorEntry],
        *,
        observables: Sequence[str],
        shocks: Sequence[str] | None = None,
        states: Sequence[str] | None = None,
        presample: int = 0,
        diffuse: Sequence[str] = (),
    ) -> None:
        self.build = build
        prior = Prior.of(prior)
        shapes = _trace_shapes(build, prior)
        state_count, shock_count = shapes.shock_loading.shape
        if shocks is None:
            shocks = [f"shock_{i + 1}" for i in range(shock_count)]
        if states is None:
            states = [f"state_{i + 1}" for i in range(state_count)]
        super().__init__(prior, observables, shocks, states, presample)

        self._check_counts(shapes)
        for name in distinct_names("diffuse", diffuse):
            if name not in self.states:
                raise ModelError(unknown("state", name, self.states))
            self.diffuse_entries += (self.states.index(name),)

    def _check_counts(self, shapes: StateSpace) -> None:
        state_count, shock_count = shapes.shock_loading.shape
        _check_count("observables", self.observables, len(shapes.design))
        _check_count("shocks", self.shocks, shock_count)
        _check_count("states", self.states, state_count)

    def _fingerprints(self) -> tuple[str | None, ...]:
        def matrices(params: Params) -> StateSpace:
            return _as_arrays(self.build(params))

        own = fingerprint(matrices, self.prior.placeholders())
        return (own, *super()._fingerprints())

    def _reread(self) -> None:
        self._check_counts(_trace_shapes(self.build, self.prior))

    def solve(self, params: Params) -> Solved:
        """Build the matrices, and rewrite them as a `System`."""
        space = isolated(lambda: _as_arrays(self.build(params)))
        return reduce(space, self.diffuse_entries)


def _trace_shapes(build: Callable[[Params], StateSpace], prior: Prior) -> StateSpace:
    """The shapes of the matrices, found without computing them."""

    def build_arrays(params: Params) -> StateSpace:
        return _as_arrays(build(params))

    try:
        return jax.eval_shape(build_arrays, prior.placeholders())
    except KeyError as error:
        raise ModelError(
            f"build reads the parameter {error}, but the prior has only "
            f"{listing(prior)}."
        ) from error
    except jax.errors.JAXTypeError as error:
        raise ModelError(
            "build must be traceable: use jax.numpy, and jnp.where in place of if."
        ) from error


def _as_arrays(space: object) -> StateSpace:
    """What `build` returned, with lists and numbers as vectors and matrices."""
    if not isinstance(space, StateSpace):
        raise ModelError(
            f"build must return a bridgejax.StateSpace, not {type(space).__name__}."
        )
    arrays = {
        name: jnp.asarray(value, float)
        for name, value in vars(space).items()
        if value is not None
    }
    for name, array in arrays.items():
        expand = jnp.atleast_1d if name in _VECTORS else jnp.atleast_2d
        arrays[name] = expand(array)
    _check_shapes(arrays)
    return StateSpace(**arrays)


def _check_shapes(arrays: Mapping[str, jax.Array]) -> None:
    """Refuse fields of a `StateSpace` that do not fit together."""
    states = len(arrays["transition"])
    observables = len(arrays["design"])
    shocks = arrays["shock_loading"].shape[-1]
    needed = {
        "transition": (states, states),
        "shock_loading": (states, shocks),
        "design": (observables, states),
        "state_intercept": (states,),
        "obs_intercept": (observables,),
        "obs_cov": (observables, observables),
        "initial_mean": (states,),
        "initial_cov": (states, states),
    }
    for name, array in arrays.items():
        if array.shape != needed[name]:
            raise ModelError(
                f"StateSpace.{name} has shape {array.shape}, but {states} states, "
                f"{observables} observables and {shocks} shocks need {needed[name]}."
            )


def _check_count(kind: str, names: Sequence[str], needed: int) -> None:
    if len(names) != needed:
        raise ModelError(
            f"{kind} has {len(names)} names, but the matrices have {needed}."
        )
