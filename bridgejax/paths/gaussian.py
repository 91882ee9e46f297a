"""Laws whose paths are normal, outright or once their regimes or scales are known."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import square_root
from bridgejax.paths.law import Noise, PathLaw, Shape
from bridgejax.statespace.responses import (
    error_root,
    measurement_errors,
    observes_motion,
    scaled_shocks,
    simulate,
    some_outputs,
)
from bridgejax.statespace.system import Gaussian, System, stack


class Affine(NamedTuple):
    """Numbers that are `mean + loading z`, for a standard normal vector z.

    Attributes:
        mean: (rows,).
        loading: (rows, entries of z).
    """

    mean: Array
    loading: Array


class GaussianLaw(PathLaw):
    """A law that can be conditioned exactly, so long as it `is_linear`."""

    @abc.abstractmethod
    def at(self, date: Array | int) -> System:
        """The system of one date, counted from 0."""

    @abc.abstractmethod
    def affine(self, weights: Array, columns: np.ndarray) -> Affine:
        """Linear functions of the path in terms of the flat noise, ignoring any floor.

        Args:
            weights: (rows, dates, columns).
            columns: the places among the outputs to which the weights belong.
        """


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class LinearGaussian(GaussianLaw):
    """The paths of a linear system, from a normal law of its last state.

    Attributes:
        system: if it is dated, over the dates of the forecast and perhaps more.
        state: the law of x at the last date of data.
        floors: (observables,) below which they are not reported. The system knows only
            the shadow rates. None if there is no floor.
        root: (size, normals) how the last state loads on `Noise.state`, if that is to
            be as in another law. By default it is a root of the covariance.
    """

    system: System
    state: Gaussian
    floors: Array | None = None
    root: Array | None = None

    is_linear = True

    def tree_flatten(self) -> tuple[tuple[Any, ...], bool]:
        """A VAR's equations are both its motion and its observables. Hold them once."""
        is_shared = observes_motion(self.system)
        system: Any = self.system
        if is_shared:
            system = system._replace(observed=None)
        return (system, self.state, self.floors, self.root), is_shared

    @classmethod
    def tree_unflatten(cls, is_shared: bool, children: tuple[Any, ...]) -> Self:
        """Undo `tree_flatten`."""
        system, *others = children
        if is_shared:
            system = system._replace(observed=system.motion)
        return cls(system, *others)

    @classmethod
    def of(cls, system: System, state: Gaussian) -> "LinearGaussian":
        """The law for a state that may end in missing values of the data.

        Those become the last named states. Nothing carries them on, so they show only
        at the first date of a path.
        """
        kept = len(state.mean) - system.size

        def with_kept(now: System) -> System:
            wide = now.widened(kept)
            return wide._replace(named=stack(wide.named, wide.last_entries(kept)))

        return cls(system.by_date(with_kept) if kept else system, state)

    def at(self, date: Array | int) -> System:
        return self.system.at(date)

    @property
    def observable_count(self) -> int:
        """The number of observables, which are the first outputs."""
        return self.system.observed.intercept.shape[-1]

    def with_system(self, change: Callable[[System], System]) -> Self:
        """The law with another system."""
        return dataclasses.replace(self, system=change(self.system))

    def noise_shapes(self, dates: int) -> list[Shape]:
        system = self.system
        states = 0 if self.state.cov is None else system.size
        if self.root is not None:
            states = self.root.shape[-1]
        errors = 0 if system.obs_cov is None else system.obs_cov.shape[-1]
        return [(states,), (dates, system.shock_count), (dates, errors), (dates, 0)]

    def state_root(self) -> Array:
        """How the last state loads on `Noise.state`; no columns if it is known."""
        mean, cov = self.state
        if self.root is not None:
            return self.root
        if cov is None:
            return jnp.zeros((len(mean), 0))
        # The root of the rounding left in an exactly observed state would add noise of
        # 1e-8, and kinks to gradients. The shocks' variances tell what is rounding.
        impact = self.at(0).dense().motion.impact
        return square_root(cov, jnp.sum(impact**2, axis=1))

    def last_state(self, noise: Noise) -> Array:
        """The (size,) state at the last date of data, for this noise."""
        return self.state.mean + self.state_root() @ noise.state

    def error_loadings(self, date: Array | int, columns: np.ndarray) -> Array:
        """(columns, errors) how some outputs load on their date's `Noise.errors`."""
        now = self.at(date)
        unobserved = len(now.named.intercept) + now.shock_count
        return jnp.pad(error_root(now), ((0, unobserved), (0, 0)))[columns]

    def path(self, noise: Noise) -> Array:
        system = self.system
        shocks = scaled_shocks(system, noise.shocks)
        path = simulate(system, self.last_state(noise), shocks)
        count = self.observable_count
        if system.obs_cov is not None:
            path = path.at[:, :count].add(measurement_errors(system, noise.errors))
        if self.floors is not None:
            path = path.at[:, :count].max(self.floors[None])
        return path

    def affine(self, weights: Array, columns: np.ndarray) -> Affine:
        """One pass back over the dates finds them."""
        rows, dates, _ = weights.shape

        def step_back(
            later: tuple[Array, Array], item: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            intercept, on_state = later
            date, own_weights = item
            now = self.at(date)
            own = some_outputs(now, columns).mapped(own_weights)
            on_moving = on_state[:, : len(now.motion.intercept)]
            intercept += own.intercept + on_moving @ now.motion.intercept
            on_earlier_state = own.lagged + now.pull(on_state)
            on_shocks = own.impact + on_moving @ now.motion.impact
            if now.shock_sd is not None:
                on_shocks *= now.shock_sd
            on_errors = own_weights @ self.error_loadings(date, columns)
            return (intercept, on_earlier_state), (on_shocks, on_errors)

        nothing = (jnp.zeros(rows), jnp.zeros((rows, self.system.size)))
        items = (jnp.arange(dates), weights.swapaxes(0, 1))
        (intercept, on_state), by_date = lax.scan(
            step_back, nothing, items, reverse=True
        )
        later = [lax.collapse(part.swapaxes(0, 1), 1) for part in by_date]
        loading = jnp.hstack([on_state @ self.state_root(), *later])
        return Affine(intercept + on_state @ self.state.mean, loading)


@dataclasses.dataclass(frozen=True)
class ConditionallyGaussian(PathLaw):
    """Linear and Gaussian once a latent path is known, such as regimes or volatility.

    Attributes:
        linear: the law before the latent path acts on it.
    """

    linear: LinearGaussian

    @property
    @abc.abstractmethod
    def normals_per_date(self) -> int:
        """The number of standard normal variables behind a date's latent values."""

    @abc.abstractmethod
    def given(
        self, latent: Array, allowed: Array | None = None
    ) -> tuple[LinearGaussian, Array]: ...

    @abc.abstractmethod
    def along(self, path: Array) -> LinearGaussian:
        """The law under the latent values that a (dates, outputs) path reports."""

    @property
    def reference(self) -> LinearGaussian:
        return self.linear

    def with_system(self, change: Callable[[System], System]) -> Self:
        """The law with another system."""
        return dataclasses.replace(self, linear=self.linear.with_system(change))

    def noise_shapes(self, dates: int) -> list[Shape]:
        *others, _ = self.linear.noise_shapes(dates)
        return [*others, (dates, self.normals_per_date)]

    def path(self, noise: Noise) -> Array:
        law, _ = self.given(noise.latent)
        return law.path(noise)
