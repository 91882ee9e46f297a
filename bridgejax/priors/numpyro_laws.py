"""A user's numpyro distribution as the prior of one parameter."""

import copy
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions.transforms import Transform, biject_to

from bridgejax.backend.compilation import compiled
from bridgejax.backend.constants import constant
from bridgejax.backend.runtime import PyTree


def in_current_precision(law: dist.Distribution) -> dist.Distribution:
    """Prepare a user's distribution for use in traced code.

    Args:
        law: a numpyro distribution.

    Returns:
        A copy whose parameters have the current floating type, and which does not
        check its arguments.
    """

    def convert(leaf: Array) -> Array:
        if jnp.result_type(leaf).kind == "f":
            return jnp.asarray(constant(leaf), float)
        return leaf

    converted = copy.copy(jax.tree.map(convert, law))
    converted._validate_args = False
    return converted


@jax.numpy_rank_promotion("allow")
def log_prob_on_support(law: dist.Distribution, value: Array) -> Array:
    """A numpyro log density that is -inf, never NaN, off the support.

    Args:
        law: a distribution from `in_current_precision`.
        value: (..., *event_shape).

    Returns:
        The log density of each event, (...).
    """
    log_density = law.log_prob(value)
    valid = law.support(value) & ~jnp.isnan(log_density)
    return jnp.where(valid, log_density, -jnp.inf)


def _classes_and_arrays(node: PyTree) -> Iterator[str | ArrayLike]:
    """The class names and arrays in a distribution, in a fixed order.

    numpyro's own order of them differs between processes.
    """
    if isinstance(node, dist.Distribution):
        fields = sorted(node.gather_pytree_data_fields())
        children = [vars(node).get(field) for field in fields]
    elif jax.tree_util.all_leaves([node]):
        yield node
        return
    else:
        children = jax.tree.leaves(node, is_leaf=lambda child: child is not node)
    # Other classes are private, and may be renamed.
    if isinstance(node, dist.Distribution | Transform):
        yield type(node).__name__
    for child in children:
        yield from _classes_and_arrays(child)


class NumpyroMarginal:
    """A numpyro distribution with the methods of `Marginal`.

    Attributes:
        law: the distribution.
        shape: the parameter's shape.
    """

    def __init__(self, law: dist.Distribution) -> None:
        self.law = law
        self.shape = law.shape()

    def describe(self) -> dict[str, Any]:
        """The class and its parameters, to tell whether two priors are the same."""
        classes = []
        arguments = []
        for part in _classes_and_arrays(self.law):
            if isinstance(part, str):
                classes.append(part)
            else:
                arguments.append(np.asarray(part, np.float32).tolist())
        return {"numpyro": classes, "arguments": arguments}

    def bijection(self) -> Transform:
        """The map from free space onto the support."""
        return biject_to(in_current_precision(self.law).support)

    def log_prob(self, value: Array) -> Array:
        """The log density, summed over entries."""
        law = in_current_precision(self.law)
        return jnp.sum(log_prob_on_support(law, value))

    def log_mass(self) -> float:
        """Zero: numpyro's densities are normalised."""
        return 0.0

    def sample(self, key: Array, count: int) -> np.ndarray:
        """Draws from the distribution, of shape (count, *shape)."""
        draws = _sample(key, in_current_precision(self.law), count)
        return np.asarray(draws, float)


@functools.partial(compiled, static=("count",))
@jax.numpy_rank_promotion("allow")
def _sample(key: Array, law: dist.Distribution, count: int) -> Array:
    return law.sample(key, (count,))
