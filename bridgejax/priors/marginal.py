"""The prior of one parameter: a numpyro distribution, perhaps truncated, and its map to free space."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import PowerTransform, Transform, biject_to

from bridgejax.backend.constants import constant
from bridgejax.backend.parallel import compiled
from bridgejax.backend.runtime import host_generator
from bridgejax.errors import ModelError


def _root_inverse_gamma(
    shape: Array, rate: Array, validate_args: bool
) -> dist.Distribution:
    precision = dist.Gamma(shape, rate, validate_args=validate_args)
    return dist.TransformedDistribution(
        precision, PowerTransform(-0.5), validate_args=validate_args
    )


# For each family: its numpyro distribution, the ends of its support, and a NumPy sampler. Drawing on the
# host takes microseconds, where compiling JAX's gamma sampler takes seconds.
_FAMILIES: dict[
    str,
    tuple[Callable[..., dist.Distribution], float, float, Callable[..., np.ndarray]],
] = {
    "normal": (dist.Normal, -np.inf, np.inf, np.random.Generator.normal),
    "laplace": (dist.Laplace, -np.inf, np.inf, np.random.Generator.laplace),
    "uniform": (dist.Uniform, -np.inf, np.inf, np.random.Generator.uniform),
    "beta": (dist.Beta, 0.0, 1.0, np.random.Generator.beta),
    "gamma": (
        dist.Gamma,
        0.0,
        np.inf,
        lambda rng, a, b, size: rng.gamma(a, 1 / b, size),
    ),
    "root_inverse_gamma": (
        _root_inverse_gamma,
        0.0,
        np.inf,
        lambda rng, a, b, size: rng.gamma(a, 1 / b, size) ** -0.5,
    ),
}


class Marginal:
    """A prior made by a function of `bridgejax.priors`.

    It keeps its arguments in float64 and builds the distribution in the precision of each use.
    """

    def __init__(
        self,
        family: str,
        arguments: tuple[ArrayLike, ...],
        lower: ArrayLike,
        upper: ArrayLike,
    ) -> None:
        self.family = family
        _, self._least, self._most, self._draw = _FAMILIES[family]
        bounds = (
            np.maximum(np.asarray(lower, float), self._least),
            np.minimum(np.asarray(upper, float), self._most),
        )
        *self.arguments, self.lower, self.upper = np.broadcast_arrays(
            *(np.asarray(a, float) for a in arguments), *bounds
        )
        self.shape = self.lower.shape
        if not np.isfinite(self.arguments).all():
            raise ModelError(f"The arguments of a {family} prior must be finite.")
        if not (self.lower < self.upper).all():
            raise ModelError(
                f"A {family} prior needs lower < upper within its support, not {lower!s} and {upper!s}."
            )
        if any(
            np.isfinite(bound).any() != np.isfinite(bound).all()
            for bound in (self.lower, self.upper)
        ):
            raise ModelError(
                "In the prior of an array, a bound must be finite for all entries or for none."
            )

    def __repr__(self) -> str:
        arguments = ", ".join(
            np.array2string(argument, precision=4) for argument in self.arguments
        )
        return f"<{self.family} prior with natural parameters ({arguments}) on [{self.lower}, {self.upper}]>"

    def describe(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON can hold them."""
        numbers = [
            array.tolist() for array in (*self.arguments, self.lower, self.upper)
        ]
        return {
            "family": self.family,
            "arguments": numbers[:-2],
            "lower": numbers[-2],
            "upper": numbers[-1],
        }

    def _distribution(self) -> dist.Distribution:
        return _FAMILIES[self.family][0](
            *map(constant, self.arguments), validate_args=False
        )

    def bijection(self) -> Transform:
        """The map from free space onto the support."""
        lower, upper = constant(self.lower), constant(self.upper)
        if np.isfinite(self.lower).all():
            both = np.isfinite(self.upper).all()
            return biject_to(
                constraints.interval(lower, upper)
                if both
                else constraints.greater_than(lower)
            )
        return biject_to(
            constraints.less_than(upper)
            if np.isfinite(self.upper).all()
            else constraints.real
        )

    def log_prob(self, value: Array) -> Array:
        """The log density, summed over entries and not renormalised for the bounds."""
        inside = (
            (value >= constant(self.lower))
            & (value <= constant(self.upper))
            & (value > self._least)
            & (value < self._most)
        )
        middle = self.bijection()(jnp.zeros(self.shape))
        return jnp.sum(
            jnp.where(
                inside,
                self._distribution().log_prob(jnp.where(inside, value, middle)),
                -jnp.inf,
            )
        )

    def log_mass(self) -> float:
        """The log probability of the bounds under the untruncated prior."""
        if (self.lower == self._least).all() and (self.upper == self._most).all():
            return 0.0
        cdf = _cdf(
            self.family, tuple(self.arguments), np.stack([self.lower, self.upper])
        )
        return float(np.log(np.abs(np.diff(cdf, axis=0))).sum())

    def sample(self, key: Array, count: int) -> np.ndarray:
        """Draws within the bounds."""
        rng, shape = host_generator(key), (count, *self.shape)
        draws = np.full(shape, np.nan)
        for _ in range(10_000):
            outside = ~((draws > self.lower) & (draws < self.upper))
            if not outside.any():
                return draws
            arguments = (
                np.broadcast_to(argument, shape)[outside] for argument in self.arguments
            )
            draws[outside] = self._draw(rng, *arguments, outside.sum())
        raise ModelError(
            f"The bounds of {self!r} leave it almost no probability. Widen them or move the prior."
        )


@functools.partial(compiled, static=("family",))
def _cdf(family: str, arguments: tuple[Array, ...], value: Array) -> Array:
    """The distribution function, or one minus it."""
    law = _FAMILIES[family][0](*arguments, validate_args=False)
    if family == "root_inverse_gamma":
        law, value = law.base_dist, value**-2
    return jnp.where(
        jnp.isinf(value), value > 0, law.cdf(jnp.where(jnp.isinf(value), 1.0, value))
    )


def in_current_precision(law: dist.Distribution) -> dist.Distribution:
    """A copy whose parameters have the current floating type, and which does not check its arguments."""
    law = copy.copy(
        jax.tree.map(
            lambda x: (
                jnp.asarray(constant(x), float) if jnp.result_type(x).kind == "f" else x
            ),
            law,
        )
    )
    law._validate_args = False
    return law


@jax.numpy_rank_promotion("allow")
def log_prob_on_support(law: dist.Distribution, value: Array) -> Array:
    """A numpyro log density that is -inf, never NaN, off the support."""
    density = law.log_prob(value)
    return jnp.where(law.support(value) & ~jnp.isnan(density), density, -jnp.inf)


def _parts(node: Any) -> Iterator[Any]:
    """The class names and arrays in a distribution. numpyro's own order of them differs between processes."""
    if isinstance(node, dist.Distribution):
        children = [
            vars(node).get(name) for name in sorted(node.gather_pytree_data_fields())
        ]
    elif jax.tree_util.all_leaves([node]):
        yield node
        return
    else:
        children = jax.tree.leaves(node, is_leaf=lambda child: child is not node)
    if isinstance(
        node, dist.Distribution | Transform
    ):  # other classes are private, and may be renamed
        yield type(node).__name__
    for child in children:
        yield from _parts(child)


class NumpyroMarginal:
    """A numpyro distribution with the methods of `Marginal`."""

    def __init__(self, law: dist.Distribution) -> None:
        self.law, self.shape = law, law.shape()

    def describe(self) -> dict[str, Any]:
        """The class and its parameters, to tell whether two priors are the same."""
        parts = list(_parts(self.law))
        arguments = [
            np.asarray(part, np.float32).tolist()
            for part in parts
            if not isinstance(part, str)
        ]
        return {
            "numpyro": [part for part in parts if isinstance(part, str)],
            "arguments": arguments,
        }

    def bijection(self) -> Transform:
        """The map from free space onto the support."""
        return biject_to(in_current_precision(self.law).support)

    def log_prob(self, value: Array) -> Array:
        """The log density, summed over entries."""
        return jnp.sum(log_prob_on_support(in_current_precision(self.law), value))

    def log_mass(self) -> float:
        """Zero: numpyro's densities are normalised."""
        return 0.0

    def sample(self, key: Array, count: int) -> np.ndarray:
        """Draws from the distribution."""
        return np.asarray(_sample(key, in_current_precision(self.law), count), float)


@functools.partial(compiled, static=("count",))
@jax.numpy_rank_promotion("allow")
def _sample(key: Array, law: dist.Distribution, count: int) -> Array:
    return law.sample(key, (count,))
