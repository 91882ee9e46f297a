"""A model whose VAR shocks are rotated to have an economic meaning."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import chex
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro.distributions import constraints

from bridgejax.errors import ModelError, distinct_names, listing, unknown
from bridgejax.families.extensions.derived import Derived
from bridgejax.families.filtered import Filtered
from bridgejax.families.gibbs import GibbsSampler
from bridgejax.families.linear import History, LinearModel
from bridgejax.families.outlook import Outlook
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import built_in
from bridgejax.families.shocks import Identification, Rotatable
from bridgejax.restrictions import Restriction
from bridgejax.statespace.forcing import Forcing
from bridgejax.statespace.system import Block, Solved, System


def rotate(system: System, columns: Sequence[int], rotation: Array) -> System:
    """Replace some of a system's shocks. Traceable.

    Args:
        system: the system.
        columns: the places of those shocks.
        rotation: (len(columns), len(columns)) the old shocks equal this times the new.

    Returns:
        The system in terms of the new shocks.
    """
    chex.assert_shape(rotation, (len(columns), len(columns)))
    shocks = system.motion.impact.shape[1]
    whole = jnp.eye(shocks).at[np.ix_(columns, columns)].set(rotation)

    def rotated(block: Block) -> Block:
        return block._replace(impact=block.impact @ whole)

    return system.with_blocks(rotated)


class Identified(Derived):
    """A reduced form with one more parameter, the orthogonal matrix `rotation`."""

    def __init__(self, identification: Identification) -> None:
        reduced = identification.reduced
        columns = list(identification.rotatable.columns)
        square = (len(columns), len(columns))
        rotation = dist.ImproperUniform(constraints.real, (), square)
        super().__init__(reduced, {**reduced.prior, "rotation": rotation})

        shocks = list(reduced.shocks)
        for column, name in zip(columns, identification.names, strict=True):
            shocks[column] = name
        self.shocks = distinct_names("shocks", shocks)
        self.shock_meaning = identification
        self.dynamics = reduced.dynamics
        self._columns = columns

    @property
    def name(self) -> str:
        """The reduced form's name, marked as identified."""
        return f"identified {self.base.name}"

    def with_prior(self, **priors: Any) -> Self:
        """Not available: the prior belongs to the reduced form.

        Raises:
            ModelError: always.
        """
        raise ModelError(
            "Change the prior of the reduced form, then identify it again."
        )

    def counted_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """As in the reduced form."""
        return self.base.counted_rows(table)

    def history(self, table: pd.DataFrame) -> History:
        """As in the reduced form."""
        return self.base.history(table)

    def prepare(self, table: pd.DataFrame) -> Any:
        """As in the reduced form."""
        return self.base.prepare(table)

    def prepare_forecast(self, table: pd.DataFrame, outlook: Outlook) -> Any:
        """As in the reduced form."""
        return self.base.prepare_forecast(table, outlook)

    def gibbs(self, table: pd.DataFrame) -> GibbsSampler | None:
        """That of the reduced form."""
        return self.base.gibbs(table)

    def latent_shapes(self, table: pd.DataFrame) -> dict[str, tuple[int, ...]]:
        """As in the reduced form."""
        return self.base.latent_shapes(table)

    def for_display(self, params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The reduced form's, and the rotation."""
        return self.base.for_display(params) | {"rotation": params["rotation"]}

    def solve(self, params: Params) -> Solved:
        """The reduced form's system, rotated."""
        solved = self.base.solve(params)
        system = rotate(solved.system, self._columns, params["rotation"])
        return solved._replace(system=system)

    def filter(self, params: Params, sample: Any) -> Filtered:
        """The reduced form's filter: the likelihood does not depend on the rotation."""
        return self._rotated(self.base.filter(params, sample), params)

    def filter_forecast(self, params: Params, sample: Any) -> Filtered:
        """The reduced form's, rotated."""
        return self._rotated(self.base.filter_forecast(params, sample), params)

    def _rotated(self, filtered: Filtered, params: Params) -> Filtered:
        system = rotate(filtered.linear_system, self._columns, params["rotation"])
        return filtered._replace(system=system)

    def forcing(self, params: Params, history: History) -> Forcing | None:
        """The reduced form's, as a mean of the rotated shocks."""
        forcing = self.base.forcing(params, history)
        if forcing is None:
            return None
        rotated = forcing.shift[:, self._columns] @ params["rotation"]
        return forcing._replace(shift=forcing.shift.at[:, self._columns].set(rotated))

    def draw_past(self, key: Array, params: Params, history: History) -> Array:
        """The reduced form's draw, with its shocks rotated."""
        past = self.base.draw_past(key, params, history)
        first_shock = len(self.observables) + len(self.states)
        columns = first_shock + np.array(self._columns)
        return past.at[:, columns].set(past[:, columns] @ params["rotation"])


@built_in
def identified(
    reduced: LinearModel,
    restrictions: Sequence[Mapping[str, Any]],
    shocks: Sequence[str] | None,
    order: Sequence[str] | None,
) -> Identified:
    """Check the arguments of `bridgejax.identify` and make the model.

    Args:
        reduced: a model whose shocks are `Rotatable`.
        restrictions: as `Restriction`s, or as the plain dicts of a saved recipe.
        shocks: the names of the new shocks. By default those that the restrictions
            mention, or else the variables' own.
        order: the variables of a recursive identification, the slowest first.

    Returns:
        The model. Shocks that are left without a name are `other_1`, `other_2`, ...

    Raises:
        ModelError: if a name is unknown, or the arguments contradict one another.
    """
    rotatable = reduced.shock_meaning
    assert isinstance(rotatable, Rotatable)
    variables = _variables(reduced, rotatable)
    given = tuple(Restriction(restriction) for restriction in restrictions)
    if given and order is not None:
        raise ModelError("Give either restrictions or a recursive order, not both.")
    ordered = variables if order is None else list(distinct_names("order", order))
    if sorted(ordered) != sorted(variables):
        raise ModelError(f"order must list each of {listing(variables)} once.")

    if shocks is None:
        mentioned = dict.fromkeys(restriction.shock for restriction in given)
        shocks = list(mentioned) or ordered
    names = distinct_names("shocks", shocks)
    unnamed = len(variables) - len(names)
    if unnamed < 0:
        raise ModelError(
            f"There are {len(names)} named shocks, but the VAR has only "
            f"{len(variables)} variables."
        )
    for restriction in given:
        _check_names(restriction, names, reduced.observables + reduced.states)

    others = tuple(f"other_{number}" for number in range(1, unnamed + 1))
    identification = Identification(
        reduced=reduced,
        rotatable=rotatable,
        restrictions=given,
        order=tuple(map(variables.index, ordered)),
        names=names + others,
    )
    return Identified(identification)


def identified_like(reduced: Family, other: Identification) -> Identified:
    """Identify a model by the restrictions, or the order, of another.

    Args:
        reduced: the model.
        other: the other's identification.

    Returns:
        The model, with the shocks that were named under the same names.

    Raises:
        ModelError: if it has no shocks to rotate, or lacks a variable.
    """
    rotates = isinstance(reduced.shock_meaning, Rotatable)
    if not rotates or not isinstance(reduced, LinearModel):
        raise ModelError(f"{reduced.name} has no shocks to rotate.")
    mentioned = {restriction.shock for restriction in other.restrictions}
    shocks = list(other.names)
    while shocks and shocks[-1].startswith("other_") and shocks[-1] not in mentioned:
        shocks.pop()
    variables = _variables(other.reduced, other.rotatable)
    order = None if other.restrictions else [variables[i] for i in other.order]
    return identified(reduced, other.restrictions, shocks, order)


def _variables(reduced: LinearModel, rotatable: Rotatable) -> list[str]:
    """The series whose errors rotate."""
    errors = [reduced.shocks[column] for column in rotatable.columns]
    return [name.removesuffix("_cycle") for name in errors]


def _check_names(
    restriction: Restriction, shocks: Sequence[str], variables: Sequence[str]
) -> None:
    if restriction.shock not in shocks:
        raise ModelError(unknown("shock", restriction.shock, shocks))
    if "variable" in restriction and restriction.variable not in variables:
        raise ModelError(unknown("variable", restriction.variable, variables))
