"""Evaluate scalar priors of one form together, as the prior of a vector.

A large model has dozens of parameters but only a few forms of prior. Its program, and
the time to compile it, then grows with the forms.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bridgejax.priors.marginal import Marginal
from bridgejax.priors.numpyro_laws import NumpyroMarginal


class Group(NamedTuple):
    """Parameters that share a prior.

    Attributes:
        names: one parameter of any shape, or several scalars.
        prior: that parameter's, or that of the scalars as a vector.
    """

    names: tuple[str, ...]
    prior: Marginal | NumpyroMarginal


def _as_vector(scalars: list[Marginal]) -> Marginal:
    arguments = np.array([scalar.arguments for scalar in scalars]).T
    lower = np.array([scalar.lower for scalar in scalars])
    upper = np.array([scalar.upper for scalar in scalars])
    location = np.array([scalar.location for scalar in scalars])
    width = np.array([scalar.width for scalar in scalars])
    return Marginal(scalars[0].family, tuple(arguments), lower, upper, location, width)


def grouped(priors: Mapping[str, Marginal | NumpyroMarginal]) -> list[Group]:
    """Join the scalar priors that have one family and bounds on the same sides."""
    groups = []
    by_form: dict[tuple[str, bool, bool], dict[str, Marginal]] = {}
    for name, prior in priors.items():
        if isinstance(prior, Marginal) and prior.shape == ():
            below, above = np.isfinite([prior.lower, prior.upper])
            by_form.setdefault((prior.family, below, above), {})[name] = prior
        else:
            groups.append(Group((name,), prior))
    for members in by_form.values():
        scalars = list(members.values())
        joined = scalars[0] if len(scalars) == 1 else _as_vector(scalars)
        groups.append(Group(tuple(members), joined))
    return groups
