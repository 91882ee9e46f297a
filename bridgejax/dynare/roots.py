"""The unknowns that a steady state in MATLAB leaves to `fsolve` or `fzero`."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping

import jax
import numpy as np

from bridgejax.backend.runtime import computing
from bridgejax.backend.scalars import Scalar, array_module, as_vector
from bridgejax.dynare.graph import Evaluator, Node, substituted
from bridgejax.dynare.symbolic import SymbolicEquations
from bridgejax.families.dsge.equations import Term
from bridgejax.families.dsge.steady_state import (
    Anchor,
    NumericalSteadyState,
    SteadyState,
)
from bridgejax.families.prior import Params

#: The share of its terms by which a residual may miss, in float64.
_TOLERANCE = 1e-8


def name_of_unknown(search: int, entry: int) -> str:
    """No file can declare it. All but its last word is that of its search."""
    return f"root {search} {entry}"


class Searches:
    """A solver's calls, one after another, as a traceable function of the parameters.

    Args:
        guesses, residuals: one of each for every unknown. An unknown is a term in them.
            Any other term is read among the parameters, by its name.

    Attributes:
        typical: gives parameters at which there should be a root, the likeliest first.
            It must be set before the first call.
    """

    typical: Callable[[], Iterable[Params]]

    def __init__(
        self, guesses: Mapping[str, Node], residuals: Mapping[str, Node]
    ) -> None:
        self._searches = [
            _search({name: (guesses[name], residuals[name]) for name in names})
            for _, names in itertools.groupby(guesses, lambda x: x.rpartition(" ")[0])
        ]

    @functools.cached_property
    def _anchors(self) -> list[Anchor]:
        anchors: list[Anchor] = []
        with jax.core.eval_context(), computing():
            for search in self._searches:
                points = (x | self._solve(x, anchors) for x in self.typical())
                anchors.append(search.anchor(points))
        return anchors

    def __call__(self, params: Params) -> dict[Term, Scalar]:
        """Each unknown, or NaN if its search fails."""
        if not self._searches:
            return {}
        return {Term(name): x for name, x in self._solve(params, self._anchors).items()}

    def _solve(self, params: Params, anchors: list[Anchor]) -> dict[str, Scalar]:
        found: dict[str, Scalar] = {}
        for search, anchor in zip(self._searches, anchors, strict=False):
            known, root = search(params | found, anchor)
            # The model's equations cannot judge a root that only meets a target.
            values, slopes, pattern = search.equations.at_rest(known, root)
            xp = array_module((values, slopes))
            levels = as_vector([root[term.name] for _, term in pattern.entries])
            is_own = np.arange(len(root))[:, None] == [x for x, _ in pattern.entries]
            sizes = is_own @ (xp.abs(slopes) * xp.maximum(xp.abs(levels), 1e-3))
            tolerance = max(_TOLERANCE, 1e3 * float(np.finfo(values.dtype).eps))
            is_root = (xp.abs(values) <= tolerance * sizes).all()
            found |= {x: xp.where(is_root, y, np.nan)[()] for x, y in root.items()}
        return found


def _search(unknowns: Mapping[str, tuple[Node, Node]]) -> NumericalSteadyState:
    """From each unknown's guess and residual."""
    nodes = list(itertools.chain(*unknowns.values()))
    leaf = nodes[0].graph.leaf
    nodes = substituted(nodes, lambda x: leaf(x if x.name in unknowns else x.name))
    equations = SymbolicEquations(nodes[1::2], list(unknowns))
    guess = functools.partial(_guess, Evaluator(nodes[::2]), list(unknowns))
    return NumericalSteadyState(equations, guess, equations)


def _guess(evaluate: Evaluator, names: list[str], params: Params) -> SteadyState:
    return SteadyState(params, dict(zip(names, evaluate(params, {}), strict=True)))
