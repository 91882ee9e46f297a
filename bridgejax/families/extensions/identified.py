"""A model whose VAR shocks are rotated to have an economic meaning."""

import functools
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
from bridgejax.families.linear import (
    History,
    Identification,
    LinearModel,
    Rotatable,
    SmoothingProblem,
)
from bridgejax.families.outlook import Outlook
from bridgejax.families.posteriors import GibbsSampler
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family, Filtered
from bridgejax.families.recipes import built_in
from bridgejax.paths.gaussian import ConditionallyGaussian, LinearGaussian
from bridgejax.restrictions import Restriction
from bridgejax.statespace.system import Block, Solved, System


def rotate(system: System, columns: Sequence[int], rotation: Array) -> System:
    """The system in new shocks. Those at `columns` equal `rotation` times the new."""
    chex.assert_shape(rotation, (len(columns), len(columns)))
    whole = jnp.eye(system.shock_count).at[np.ix_(columns, columns)].set(rotation)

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
        self.identification = identification
        self.rotatable = None
        self._columns = columns

    @property
    def name(self) -> str:
        return f"identified {self.base.name}"

    def with_prior(self, **priors: Any) -> Self:
        raise ModelError(
            "Change the prior of the reduced form, then identify it again."
        )

    def counted_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        return self.base.counted_rows(table)

    def history(self, table: pd.DataFrame) -> History:
        return self.base.history(table)

    def smoothing_problem(self, params: Params, history: History) -> SmoothingProblem:
        problem = self.base.smoothing_problem(params, history)
        system = rotate(problem.system, self._columns, params["rotation"])
        return problem._replace(system=system)

    def prepare(self, table: pd.DataFrame, outlook: Outlook | None = None) -> Any:
        return self.base.prepare(table, outlook)

    def prepare_traced(self, values: Array) -> Any:
        return self.base.prepare_traced(values)

    def gibbs(self, table: pd.DataFrame) -> GibbsSampler | None:
        return self.base.gibbs(table)

    def latent_shapes(self, table: pd.DataFrame) -> dict[str, tuple[int, ...]]:
        return self.base.latent_shapes(table)

    def for_display(self, params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return self.base.for_display(params) | {"rotation": params["rotation"]}

    def changed(self, params: Params, solved: Solved) -> Solved:
        system = rotate(solved.system, self._columns, params["rotation"])
        return solved._replace(system=system)

    def filter(self, params: Params, sample: Any, key: Array | None = None) -> Filtered:
        """The reduced form's filter: the likelihood does not depend on the rotation."""
        filtered = self.base.filter(params, sample, key)
        assert isinstance(filtered.law, LinearGaussian | ConditionallyGaussian)
        rotated = functools.partial(
            rotate, columns=self._columns, rotation=params["rotation"]
        )
        return filtered._replace(law=filtered.law.with_system(rotated))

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

    The restrictions may be the plain dicts of a saved recipe. By default the shocks are
    named as in the restrictions, or else after the variables.
    """
    rotatable = reduced.rotatable
    assert rotatable is not None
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
    known = reduced.observables + reduced.states
    for restriction in given:
        if restriction.shock not in names:
            raise ModelError(unknown("shock", restriction.shock, names))
        if "variable" in restriction and restriction.variable not in known:
            raise ModelError(unknown("variable", restriction.variable, known))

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
    """Identify a model by the restrictions or the order of another, with its names."""
    if not isinstance(reduced, LinearModel) or reduced.rotatable is None:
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
