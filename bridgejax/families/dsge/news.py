"""Anticipated shocks, as in (A-35) of Cai et al. (2020).

If the shock `name` is anticipated up to K periods ahead, the shock `name_news_k` is
learnt k periods before it hits, and the variable `name_due_k` holds all that is known
today of the shock k periods ahead:

    due_k(t) = due_{k+1}(t - 1) + news_k(t) / sqrt(K)

The user's equations see the shock plus due_1(t - 1).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jax import Array

from bridgejax.errors import ModelError, unknown, whole_number
from bridgejax.families.dsge.equations import LabelledFunction, labelled
from bridgejax.families.named import Named


class WithNews(NamedTuple):
    """A model's equations and names, with those of the news after the user's own.

    Attributes:
        equations: the equilibrium conditions.
        variables, shocks: their names.
    """

    equations: LabelledFunction
    variables: tuple[str, ...]
    shocks: tuple[str, ...]


def with_news(
    equations: Callable[..., object],
    variables: Sequence[str],
    shocks: Sequence[str],
    anticipated: Mapping[str, int],
) -> WithNews:
    """Let some shocks also arrive as news.

    Args:
        equations: the user's function, as for `dsge`.
        variables, shocks: the user's names.
        anticipated: K for each anticipated shock. It may be empty.

    Returns:
        The model with K more equations, variables and shocks for each of these.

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

    def extended(
        lead: Named, now: Named, lag: Named, shock: Named, p: Named
    ) -> dict[str, Array]:
        total = {name: shock[name] for name in shocks}
        news: dict[str, Array] = {}
        for name, periods in anticipated.items():
            total[name] += lag[f"{name}_due_1"]
            news |= _news_equations(name, periods, now, lag, shock)
        own = equations(lead, now, lag, Named("shock", total), p)
        return labelled(own, "equations") | news

    return WithNews(extended, tuple(all_variables), tuple(all_shocks))


def _news_equations(
    name: str, periods: int, now: Named, lag: Named, shock: Named
) -> dict[str, Array]:
    """The residuals of the laws of motion of `name_due_1` to `name_due_K`."""
    residuals = {}
    for k in range(1, periods + 1):
        known = lag[f"{name}_due_{k + 1}"] if k < periods else 0.0
        due = known + shock[f"{name}_news_{k}"] / periods**0.5
        residuals[f"news of {name}, {k}"] = due - now[f"{name}_due_{k}"]
    return residuals
