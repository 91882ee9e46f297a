"""Turn equations written on named variables into matrices, by automatic differentiation."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.constants import isolated
from bridgejax.errors import ModelError
from bridgejax.families.dsge.solver import Linearised
from bridgejax.families.named import Named


def labelled(result: Any, what: str) -> dict[str, Any]:
    """A function's scalar results by label, whether it returned a dict, a list or a vector."""
    if not isinstance(result, Mapping):
        if result is None or (
            not isinstance(result, Sequence) and jnp.ndim(result) != 1
        ):
            raise ModelError(
                f"The {what} function must return a dict or a list of scalars."
            )
        result = {f"number {i + 1}": value for i, value in enumerate(result)}
    for label, value in result.items():
        if jnp.shape(value) != ():
            raise ModelError(
                f"The {what} function returned shape {jnp.shape(value)} for {label!r}, not a scalar."
            )
    return dict(result)


class Equations:
    """A function of (lead, now, lag, shock, params), and the variables that it reads in each place."""

    def __init__(
        self,
        function: Callable[..., Any],
        variables: Sequence[str],
        shocks: Sequence[str],
        params: Mapping[str, Any],
    ) -> None:
        self.function, self.variables, self.shocks = (
            function,
            tuple(variables),
            tuple(shocks),
        )

        def probe(params: Mapping[str, Any]) -> None:
            zeros = dict.fromkeys(self.variables, jnp.zeros(()))
            places = [Named("variable", zeros) for _ in range(3)]
            places.append(Named("shock", dict.fromkeys(self.shocks, jnp.zeros(()))))
            self.labels = tuple(function(*places, Named("parameter", params)))
            self.read = [place._read for place in places]

        try:
            jax.eval_shape(probe, params)
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "The model's functions must be smooth and traceable: use jax.numpy, and no if, max or float on a "
                "variable or parameter."
            ) from error

    def positions(self, place: int) -> tuple[int, ...]:
        """The variables read as leads (0), current values (1) or lags (2)."""
        return tuple(
            i for i, name in enumerate(self.variables) if name in self.read[place]
        )

    def linearise(
        self,
        params: Mapping[str, Any],
        steady: Array,
        led: Sequence[int],
        lagged: Sequence[int],
    ) -> tuple[Array, Linearised]:
        """The function's values at the steady state, and its Jacobians there."""
        groups = [led, range(len(self.variables)), lagged]
        ends = np.cumsum([len(group) for group in groups])

        def evaluate(gaps: list[Array]) -> list[Array]:
            gap = iter(gaps)
            places = [
                Named("variable", {self.variables[i]: steady[i] + next(gap) for i in g})
                for g in groups
            ]
            places.append(Named("shock", dict(zip(self.shocks, gap, strict=True))))
            arguments = (*places, Named("parameter", params))
            return isolated(
                lambda: [
                    jnp.asarray(value, float)
                    for value in self.function(*arguments).values()
                ]
            )

        count = ends[-1] + len(self.shocks)
        values, slope = jax.linearize(evaluate, [jnp.zeros(())] * count)
        jacobian = jnp.stack(jax.vmap(slope)(list(np.eye(count, dtype=steady.dtype))))
        return jnp.stack(values), Linearised(*jnp.split(jacobian, ends, axis=1))
