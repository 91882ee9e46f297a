"""A model whose VAR shocks are rotated to have an economic meaning."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro.distributions import constraints

from bridgejax.errors import ModelError, distinct_names, listing, unknown
from bridgejax.families.extensions.derived import Derived
from bridgejax.families.filtered import Filtered
from bridgejax.families.linear import History, LinearModel
from bridgejax.families.prior import Params
from bridgejax.families.recipes import built_in
from bridgejax.families.shocks import Identification, Rotatable
from bridgejax.restrictions import Restriction
from bridgejax.statespace.system import Solved, System


def rotate(system: System, columns: Sequence[int], rotation: Array) -> System:
    """The system in which the shocks in `columns` equal `rotation` times the new ones."""
    whole = (
        jnp.eye(system.motion.impact.shape[1])
        .at[np.ix_(columns, columns)]
        .set(rotation)
    )
    return system.with_blocks(lambda block: block._replace(impact=block.impact @ whole))


class Identified(Derived):
    """A reduced form with one more parameter, the orthogonal matrix `rotation`."""

    def __init__(self, identification: Identification) -> None:
        reduced = identification.reduced
        self._columns = list(identification.rotatable.columns)
        renamed = dict(zip(self._columns, identification.names, strict=True))
        super().__init__(
            reduced,
            {
                **reduced.prior,
                "rotation": dist.ImproperUniform(
                    constraints.real, (), (len(renamed),) * 2
                ),
            },
        )
        self.shocks = distinct_names(
            "shocks", [renamed.get(i, name) for i, name in enumerate(reduced.shocks)]
        )
        self.shock_meaning = identification

    @property
    def name(self) -> str:
        """The reduced form's name, marked as identified."""
        return f"identified {self.base.name}"

    def with_prior(self, **priors: Any) -> Self:
        """Not available: the prior belongs to the reduced form."""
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

    def solve(self, params: Params) -> Solved:
        """The reduced form's system, rotated."""
        solved = self.base.solve(params)
        return solved._replace(
            system=rotate(solved.system, self._columns, params["rotation"])
        )

    def filter(self, params: Params, sample: Any) -> Filtered:
        """The likelihood does not depend on the rotation."""
        filtered = self.base.filter(params, sample)
        assert filtered.system is not None
        return filtered._replace(
            system=rotate(filtered.system, self._columns, params["rotation"])
        )

    def draw_past(self, key: Array, params: Params, history: History) -> Array:
        """The reduced form's draw, with its shocks rotated."""
        past = self.base.draw_past(key, params, history)
        columns = len(self.observables) + len(self.states) + np.array(self._columns)
        return past.at[:, columns].set(past[:, columns] @ params["rotation"])


@built_in
def identified(
    reduced: LinearModel,
    restrictions: Sequence[Mapping[str, Any]],
    shocks: Sequence[str] | None,
    order: Sequence[str] | None,
) -> Identified:
    """Check the arguments of `bridgejax.identify` and make the model."""
    rotatable = reduced.shock_meaning
    assert isinstance(rotatable, Rotatable)
    variables = [
        reduced.shocks[column].removesuffix("_cycle") for column in rotatable.columns
    ]
    given = tuple(Restriction(restriction) for restriction in restrictions)
    if given and order is not None:
        raise ModelError("Give either restrictions or a recursive order, not both.")
    ordered = variables if order is None else list(distinct_names("order", order))
    if sorted(ordered) != sorted(variables):
        raise ModelError(f"order must list each of {listing(variables)} once.")
    mentioned = list(dict.fromkeys(restriction["shock"] for restriction in given))
    names = distinct_names(
        "shocks", (mentioned or ordered) if shocks is None else shocks
    )
    if len(names) > len(variables):
        raise ModelError(
            f"There are {len(names)} named shocks, but the VAR has only {len(variables)} variables."
        )
    for restriction in given:
        if restriction["shock"] not in names:
            raise ModelError(unknown("shock", restriction["shock"], names))
        if (
            restriction.get("variable", reduced.observables[0])
            not in reduced.observables + reduced.states
        ):
            raise ModelError(
                unknown(
                    "variable",
                    restriction["variable"],
                    reduced.observables + reduced.states,
                )
            )
    names += tuple(f"other_{i + 1}" for i in range(len(variables) - len(names)))
    return Identified(
        Identification(
            reduced, rotatable, given, tuple(map(variables.index, ordered)), names
        )
    )
