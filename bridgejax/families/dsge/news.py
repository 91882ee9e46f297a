"""Anticipated shocks, as in (A-35) of Cai et al. (2020).

If the shock `name` is anticipated up to K periods ahead, the shock `name_news_k` is
learnt k periods before it hits, and the variable `name_due_k` holds all that is known
today of the shock k periods ahead:

    due_k(t) = due_{k+1}(t - 1) + news_k(t) / sqrt(K)

The user's equations see the shock plus due_1(t - 1).
"""

from collections.abc import Mapping, Sequence

from jax import Array

from bridgejax.errors import ModelError, unknown, whole_number
from bridgejax.families.dsge.equations import LabelledFunction, Reader, Term
from bridgejax.families.named import Named


def names_with_news(
    variables: Sequence[str], shocks: Sequence[str], anticipated: Mapping[str, int]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The variables and the shocks, each with K more for every anticipated shock.

    Args:
        variables, shocks: the user's names.
        anticipated: K for each anticipated shock. It may be empty.

    Raises:
        ModelError: if a shock is unknown, or its K is not a positive whole number.
    """
    all_variables = list(variables)
    all_shocks = list(shocks)
    for name, periods in anticipated.items():
        if name not in shocks:
            raise ModelError(unknown("shock in anticipated", name, shocks))
        whole_number(f"anticipated[{name!r}]", periods)
        all_variables += [f"{name}_due_{k}" for k in range(1, periods + 1)]
        all_shocks += [f"{name}_news_{k}" for k in range(1, periods + 1)]
    return tuple(all_variables), tuple(all_shocks)


def with_news(
    equations: LabelledFunction, anticipated: Mapping[str, int]
) -> LabelledFunction:
    """The user's equations, followed by those of the news."""

    def extended(read: Reader, p: Named) -> dict[str, Array]:
        def read_with_news(term: Term) -> Array:
            if not (term.is_shock and term.name in anticipated):
                return read(term)
            return read(term) + read(Term(f"{term.name}_due_1", term.date).shifted(-1))

        residuals = equations(read_with_news, p)
        for name, periods in anticipated.items():
            residuals |= _news_equations(name, periods, read)
        return residuals

    return extended


def _news_equations(name: str, periods: int, read: Reader) -> dict[str, Array]:
    """The residuals of the laws of motion of `name_due_1` to `name_due_K`."""
    residuals = {}
    for k in range(1, periods + 1):
        known = read(Term(f"{name}_due_{k + 1}", -1)) if k < periods else 0.0
        news = read(Term(f"{name}_news_{k}", is_shock=True))
        due = known + news / periods**0.5
        residuals[f"news of {name}, {k}"] = due - read(Term(f"{name}_due_{k}"))
    return residuals
