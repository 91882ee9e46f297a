"""Turn equations on named variables into matrices, by automatic differentiation."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.constants import isolated
from bridgejax.backend.fingerprints import fingerprint, floats
from bridgejax.errors import ModelError
from bridgejax.families.dsge import sparsity
from bridgejax.families.dsge.solver import Entries, Jacobians
from bridgejax.families.named import Named, names_read
from bridgejax.families.prior import Params

#: `f(lead, now, lag, shock, params)` returns scalars by label.
LabelledFunction = Callable[[Named, Named, Named, Named, Named], dict[str, Array]]


class Arguments(NamedTuple):
    """What the equations are a function of, in the order in which they take it.

    Attributes:
        lead, now, lag: the variables at t + 1 (as expected), at t and at t - 1.
        shock: the shocks at t.
        params: the parameters.
    """

    lead: Named
    now: Named
    lag: Named
    shock: Named
    params: Named


class Linearisation(NamedTuple):
    """Equations to first order around the steady state.

    Attributes:
        values: (equations,) at the steady state.
        jacobians: their derivatives there.
        nonzero: where those may differ from zero.
    """

    values: Array
    jacobians: Jacobians
    nonzero: Entries


class Equations:
    """A function of named variables, and which of them it reads at each date.

    The function is traced once to find that out. The solver's work grows with the
    number of variables that have a lead or a lag, and not with the rest.

    Args:
        function: the equilibrium conditions, or the measurement equations.
        variables, shocks: their names.
        params: the parameters' shapes, from `Prior.placeholders`.

    Attributes:
        labels: of the function's results.
        led, current, lagged: the places in `variables` of those that it reads at
            t + 1, at t and at t - 1.

    Raises:
        ModelError: if the function cannot be traced, or reads an unknown name.
    """

    def __init__(
        self,
        function: LabelledFunction,
        variables: Sequence[str],
        shocks: Sequence[str],
        params: Params,
    ) -> None:
        self.function = function
        self.variables = tuple(variables)
        self.shocks = tuple(shocks)

        def probe(params: Params) -> None:
            zeros = dict.fromkeys(self.variables, jnp.zeros(()))
            arguments = Arguments(
                lead=Named("variable", zeros),
                now=Named("variable", zeros),
                lag=Named("variable", zeros),
                shock=Named("shock", dict.fromkeys(self.shocks, jnp.zeros(()))),
                params=Named("parameter", params),
            )
            self.labels = tuple(function(*arguments))
            self.led = self._places_read(arguments.lead)
            self.current = self._places_read(arguments.now)
            self.lagged = self._places_read(arguments.lag)

        try:
            jax.eval_shape(probe, params)
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "The model's functions must be smooth and traceable: use jax.numpy, "
                "and no if, max or float on a variable or parameter."
            ) from error

    def read_again(self, params: Params) -> "Equations":
        """The same function, with the labels, leads and lags that it has now."""
        return Equations(self.function, self.variables, self.shocks, params)

    def fingerprint(self, params: Params) -> str | None:
        """A digest of what the function now reads and computes, given these shapes."""

        def in_order(names: Iterable[str], values: Params) -> Named:
            return Named("name", {name: values[name] for name in names})

        def evaluate(*given: Params) -> object:
            # JAX sorts a dict, and the function may iterate over its arguments.
            arguments = Arguments(*map(in_order, orders, given))
            results = self.function(*arguments)
            read = [dict.fromkeys(names_read(values)) for values in arguments]
            # One dict for each label, because JAX would sort them.
            return read, [{repr(label): 1.0 * results[label]} for label in results]

        variables = dict.fromkeys(self.variables, floats())
        shocks = dict.fromkeys(self.shocks, floats())
        orders = (variables, variables, variables, shocks, params)
        return fingerprint(evaluate, *orders)

    def _places_read(self, values: Named) -> tuple[int, ...]:
        read = names_read(values)
        return tuple(i for i, name in enumerate(self.variables) if name in read)

    @property
    def unused(self) -> list[str]:
        """The variables that the function reads at no date."""
        used = {*self.led, *self.current, *self.lagged}
        return [name for i, name in enumerate(self.variables) if i not in used]

    def linearise(
        self,
        params: Params,
        steady: Array,
        led: Sequence[int],
        lagged: Sequence[int],
    ) -> Linearisation:
        """Evaluate and differentiate the function at the steady state. Traceable.

        Args:
            params: one draw.
            steady: (variables,) the steady state.
            led, lagged: the variables that get a column in `lead` and in `lag`. They
                must include all that the function reads there.

        Returns:
            The values and the Jacobians, with one row for each label.
        """
        chex.assert_shape(steady, (len(self.variables),))
        everything = range(len(self.variables))

        def evaluate(*deviations: Array) -> list[Array]:
            """From one scalar for each column: leads, current values, lags, shocks."""
            remaining = iter(deviations)

            def variables_at(places: Iterable[int]) -> Named:
                levels = {
                    self.variables[i]: steady[i] + next(remaining) for i in places
                }
                return Named("variable", levels)

            arguments = Arguments(
                lead=variables_at(led),
                now=variables_at(everything),
                lag=variables_at(lagged),
                shock=Named("shock", dict(zip(self.shocks, remaining, strict=True))),
                params=Named("parameter", params),
            )
            return self._values(arguments)

        ends = np.cumsum([len(led), len(everything), len(lagged)])
        columns = int(ends[-1]) + len(self.shocks)
        values, jacobian, nonzero = sparsity.at_zero(evaluate, columns)
        lead, now, lag, shock = np.split(nonzero, ends, axis=1)
        entries = np.flatnonzero(np.hstack([now, lead, lag, shock]))
        jacobians = Jacobians(*jnp.split(jacobian, ends, axis=1))
        return Linearisation(values, jacobians, Entries(tuple(entries.tolist())))

    def residuals(self, params: Params, lead: Array, now: Array, lag: Array) -> Array:
        """The function without shocks, at (variables,) levels of three dates."""

        def named(levels: Array) -> Named:
            return Named("variable", dict(zip(self.variables, levels, strict=True)))

        no_shocks = Named("shock", dict.fromkeys(self.shocks, jnp.zeros(())))
        given = (named(lead), named(now), named(lag), no_shocks)
        arguments = Arguments(*given, params=Named("parameter", params))
        return jnp.stack(isolated(lambda: self._values(arguments)))

    def _values(self, arguments: Arguments) -> list[Array]:
        results = self.function(*arguments)
        return [jnp.asarray(value, float) for value in results.values()]


def labelled(result: Any, what: str) -> dict[str, Array]:
    """Check what a user's function returned.

    Args:
        result: it should be a dict or a list of scalars, or a vector.
        what: what an error calls the function.

    Returns:
        The scalars by label. Those of a list or a vector are numbered.

    Raises:
        ModelError: if the result is anything else.
    """
    if not isinstance(result, Mapping):
        is_list = isinstance(result, Sequence)
        if result is None or not (is_list or jnp.ndim(result) == 1):
            raise ModelError(
                f"The {what} function must return a dict or a list of scalars."
            )
        result = {f"number {i + 1}": value for i, value in enumerate(result)}
    for label, value in result.items():
        if jnp.shape(value) != ():
            raise ModelError(
                f"The {what} function returned shape {jnp.shape(value)} for "
                f"{label!r}, not a scalar."
            )
    return dict(result)
