"""The prior of one parameter: its density, its draws and its map to free space."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import PowerTransform, Transform, biject_to

from bridgejax.backend.compilation import compiled
from bridgejax.backend.constants import constant
from bridgejax.backend.runtime import host_generator
from bridgejax.errors import ModelError

#: How often a draw outside the bounds is repeated before giving up.
_MOST_ATTEMPTS = 10_000


class _Form(NamedTuple):
    """A parametric family of distributions.

    Attributes:
        distribution: makes the numpyro distribution from the natural parameters.
        draw: takes a NumPy generator, the natural parameters and a count. Drawing on
            the host takes microseconds; compiling JAX's gamma sampler takes seconds.
        least: the lower end of the support.
        most: the upper end.
    """

    distribution: Callable[..., dist.Distribution]
    draw: Callable[..., np.ndarray]
    least: float = -np.inf
    most: float = np.inf


def _root_inverse_gamma(
    shape: Array, rate: Array, validate_args: bool
) -> dist.Distribution:
    precision = dist.Gamma(shape, rate, validate_args=validate_args)
    return dist.TransformedDistribution(
        precision, PowerTransform(-0.5), validate_args=validate_args
    )


def _draw_gamma(
    generator: np.random.Generator, shape: np.ndarray, rate: np.ndarray, count: int
) -> np.ndarray:
    return generator.gamma(shape, 1 / rate, count)


def _draw_root_inverse_gamma(
    generator: np.random.Generator, shape: np.ndarray, rate: np.ndarray, count: int
) -> np.ndarray:
    return _draw_gamma(generator, shape, rate, count) ** -0.5


def _draw_inverse_gamma(
    generator: np.random.Generator, shape: np.ndarray, rate: np.ndarray, count: int
) -> np.ndarray:
    return 1 / _draw_gamma(generator, shape, rate, count)


def _draw_weibull(
    generator: np.random.Generator, scale: np.ndarray, shape: np.ndarray, count: int
) -> np.ndarray:
    return scale * generator.weibull(shape, count)


class _Flat(dist.Distribution):
    """A density of one, so that a posterior is the likelihood within the bounds."""

    def __init__(self, zero: Array, validate_args: bool) -> None:
        super().__init__(jnp.shape(zero), validate_args=validate_args)

    def log_prob(self, value: Array) -> Array:
        return jnp.zeros_like(value)


class ImproperPriorError(ModelError, NotImplementedError):
    """A prior cannot be drawn from. numpyro's improper ones raise the second class."""


_FORMS = {
    "normal": _Form(dist.Normal, np.random.Generator.normal),
    "laplace": _Form(dist.Laplace, np.random.Generator.laplace),
    "uniform": _Form(dist.Uniform, np.random.Generator.uniform),
    "beta": _Form(dist.Beta, np.random.Generator.beta, least=0.0, most=1.0),
    "gamma": _Form(dist.Gamma, _draw_gamma, least=0.0),
    "root_inverse_gamma": _Form(
        _root_inverse_gamma, _draw_root_inverse_gamma, least=0.0
    ),
    "inverse_gamma_2": _Form(dist.InverseGamma, _draw_inverse_gamma, least=0.0),
    "weibull": _Form(dist.Weibull, _draw_weibull, least=0.0),
    "flat": _Form(_Flat, np.random.Generator.uniform),
}


def as_numbers(family: str, **arguments: ArrayLike) -> list[np.ndarray]:
    """Check the arguments of a prior.

    Args:
        family: what messages call the prior.
        **arguments: the user's values, by what messages call them.

    Returns:
        Each as an array of floats, in their order.

    Raises:
        ModelError: if one is not numeric, or their shapes do not broadcast.
    """
    arrays = {}
    for name, value in arguments.items():
        try:
            arrays[name] = np.asarray(value, float)
        except (TypeError, ValueError):
            raise ModelError(
                f"The {name} of a {family} prior must be a number or an array of "
                f"numbers, not {value!r:.80}."
            ) from None
    shapes = {name: array.shape for name, array in arrays.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ModelError(
            f"The arguments of a {family} prior have shapes that do not fit together: "
            f"{shapes}. Give each one number, or one for each entry."
        ) from None
    return list(arrays.values())


class Marginal:
    """A prior made by a function of `bridgejax.priors`.

    It keeps its arguments in float64 and builds the distribution in the precision of
    each use.

    Attributes:
        family: the name of the distribution.
        arguments: its natural parameters, each of the parameter's shape.
        lower: the lower bounds, of that shape, within the distribution's support.
        upper: the upper bounds, likewise.
        location, width: the parameter is `location + width * z`, where z has the
            distribution. They are of that shape too.
        shape: the parameter's shape, to which all of these were broadcast.
    """

    def __init__(
        self,
        family: str,
        arguments: tuple[ArrayLike, ...],
        lower: ArrayLike,
        upper: ArrayLike,
        location: ArrayLike = 0.0,
        width: ArrayLike = 1.0,
    ) -> None:
        self.family = family
        self._form = _FORMS[family]
        named = {f"argument {place}": value for place, value in enumerate(arguments, 1)}
        least, most, *natural = as_numbers(family, lower=lower, upper=upper, **named)
        location, width = as_numbers(family, location=location, width=width)
        *self.arguments, self.location, self.width, self.lower, self.upper = (
            np.broadcast_arrays(
                *natural,
                location,
                width,
                np.maximum(least, location + width * self._form.least),
                np.minimum(most, location + width * self._form.most),
            )
        )
        self.shape = self.lower.shape
        if not np.isfinite(self.arguments).all():
            raise ModelError(f"The arguments of a {family} prior must be finite.")
        if not (self.lower < self.upper).all():
            raise ModelError(
                f"A {family} prior needs lower < upper within its support, "
                f"not {lower!s} and {upper!s}."
            )
        for bound in (self.lower, self.upper):
            is_finite = np.isfinite(bound)
            if is_finite.any() != is_finite.all():
                raise ModelError(
                    "In the prior of an array, "
                    "a bound must be finite for all entries or for none."
                )

    def __repr__(self) -> str:
        texts = [np.array2string(value, precision=4) for value in self.arguments]
        return (
            f"<{self.family} prior with natural parameters ({', '.join(texts)}) "
            f"on [{self.lower}, {self.upper}]>"
        )

    def describe(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON can hold them."""
        description = {
            "family": self.family,
            "arguments": [argument.tolist() for argument in self.arguments],
            "lower": self.lower.tolist(),
            "upper": self.upper.tolist(),
        }
        if self._is_moved:
            description["location"] = self.location.tolist()
            description["width"] = self.width.tolist()
        return description

    @property
    def _is_moved(self) -> bool:
        return bool((self.location != 0).any() or (self.width != 1).any())

    def _standardised(self, value: Array) -> Array:
        if not self._is_moved:
            return value
        return (value - constant(self.location)) / constant(self.width)

    def _distribution(self) -> dist.Distribution:
        arguments = [constant(argument) for argument in self.arguments]
        return self._form.distribution(*arguments, validate_args=False)

    def bijection(self) -> Transform:
        """The map from free space onto the support."""
        lower = constant(self.lower)
        upper = constant(self.upper)
        bounded_below = np.isfinite(self.lower).all()
        bounded_above = np.isfinite(self.upper).all()
        if bounded_below and bounded_above:
            return biject_to(constraints.interval(lower, upper))
        if bounded_below:
            return biject_to(constraints.greater_than(lower))
        if bounded_above:
            return biject_to(constraints.less_than(upper))
        return biject_to(constraints.real)

    def log_prob(self, value: Array) -> Array:
        """The log density, not renormalised for the bounds.

        Args:
            value: of the parameter's shape.

        Returns:
            The sum over the entries, (); -inf if one is outside the bounds.
        """
        in_bounds = (value >= constant(self.lower)) & (value <= constant(self.upper))
        z = self._standardised(value)
        inside = in_bounds & (z > self._form.least) & (z < self._form.most)
        # An entry outside is replaced, so that it leaves no NaN in a gradient.
        interior_point = self._standardised(self.bijection()(jnp.zeros(self.shape)))
        distribution = self._distribution()
        log_density = distribution.log_prob(jnp.where(inside, z, interior_point))
        log_width = float(np.log(self.width).sum())
        return jnp.sum(jnp.where(inside, log_density, -jnp.inf)) - log_width

    def log_mass(self) -> float:
        """The log probability of the bounds under the untruncated prior."""
        if self.family == "flat":
            return float(np.log(self.upper - self.lower).sum())
        bounds = (np.stack([self.lower, self.upper]) - self.location) / self.width
        bounds = np.clip(bounds, self._form.least, self._form.most)
        open_below = (bounds[0] == self._form.least).all()
        open_above = (bounds[1] == self._form.most).all()
        if open_below and open_above:
            return 0.0
        at_bounds = _cdf(self.family, tuple(self.arguments), bounds)
        masses = np.abs(np.diff(at_bounds, axis=0))
        return float(np.log(masses).sum())

    def sample(self, key: Array, count: int) -> np.ndarray:
        """Draw within the bounds, by drawing again each entry that falls outside.

        Args:
            key: a random key.
            count: the number of draws.

        Returns:
            (count, *shape).

        Raises:
            ModelError: if the bounds leave almost no probability.
        """
        generator = host_generator(key)
        draws = np.full((count, *self.shape), np.nan)
        natural = self._arguments_of_draws()
        location, width, *arguments = (
            np.broadcast_to(value, draws.shape)
            for value in (self.location, self.width, *natural)
        )
        for _ in range(_MOST_ATTEMPTS):
            inside = (draws > self.lower) & (draws < self.upper)
            if inside.all():
                return draws
            outside = ~inside
            needed = [argument[outside] for argument in arguments]
            z = self._form.draw(generator, *needed, outside.sum())
            draws[outside] = location[outside] + width[outside] * z
        raise ModelError(
            f"The bounds of {self!r} leave it almost no probability. "
            "Widen them or move the prior."
        )

    def _arguments_of_draws(self) -> list[np.ndarray]:
        if self.family != "flat":
            return self.arguments
        if not np.isfinite([self.lower, self.upper]).all():
            raise ImproperPriorError(
                f"A flat prior on [{self.lower}, {self.upper}] cannot be drawn from. "
                "Give each estimated parameter a prior, or two finite bounds."
            )
        return [self.lower, self.upper]


@functools.partial(compiled, static=("family",))
@jax.numpy_rank_promotion("allow")
def _cdf(family: str, arguments: tuple[Array, ...], value: Array) -> Array:
    """The distribution function; for a root inverse gamma, one minus it."""
    law = _FORMS[family].distribution(*arguments, validate_args=False)
    if family == "root_inverse_gamma":
        law = law.base_dist  # that of the precision
        value = value**-2
    is_infinite = jnp.isinf(value)
    at_infinity = value > 0
    finite_value = jnp.where(jnp.isinf(value), 1.0, value)
    return jnp.where(is_infinite, at_infinity, law.cdf(finite_value))
