"""The Gaussian bridge in the recursive form: Antolin-Diaz et al. (2021), appendix C.

It serves point conditions that each concern one date, at a cost linear in the horizon.
A Kalman filter takes the conditions as observations, and a disturbance smoother moves
the noise to meet them. Every date has the same number of *slots* for its conditions.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import epsilon
from bridgejax.paths.gaussian import GaussianLaw, LinearGaussian
from bridgejax.paths.law import Noise, PathLaw
from bridgejax.scenarios.bridges.bridge import parts_of, z_size
from bridgejax.scenarios.bridges.gaussian import GaussianBridge, Keys, Met
from bridgejax.scenarios.laws import host_array
from bridgejax.scenarios.problem import Problem, extended
from bridgejax.statespace.kalman import gain, join
from bridgejax.statespace.responses import one_date

#: What is left of a variance is rounding if it is below so many epsilons of it.
_ROUNDING = 64


class _Date(NamedTuple):
    """What the filter reads at one date.

    Attributes:
        number: counted from 0.
        weights: (slots, columns) of the conditions.
        slots: (slots,) their rows in the problem.
        drivers: (shocks,) one where a shock may move; None if all may.
        shock, error: the date's shocks and measurement errors in the noise.
    """

    number: Array
    weights: Array
    slots: Array
    drivers: Array | None
    shock: Array
    error: Array


class _Step(NamedTuple):
    """What the filter leaves for the smoother at one date.

    Attributes:
        lagged, impact, on_errors: the loadings of the conditions on the state before,
            on the shocks and on the measurement errors, as far as these may move.
        drivers: as in `_Date`.
        whiten, gain, log_norm: as in `kalman.Gain`.
        surprise: (slots,) the whitened gap between the conditions and their forecast.
        uncertain: (states,) false where the conditions so far leave a state no room to
            move; None if all noise may move.
    """

    lagged: Array
    impact: Array
    on_errors: Array
    drivers: Array | None
    whiten: Array
    gain: Array
    surprise: Array
    log_norm: Array
    uncertain: Array | None


def _log_density(steps: _Step) -> Array:
    return steps.log_norm.sum() - jnp.sum(steps.surprise**2) / 2


def recursive_cost(law: LinearGaussian, slots: int) -> float:
    """`RecursiveBridge.cost` for so many slots."""
    equations, states = law.system.motion.lagged.shape[-2:]
    return (states + slots) ** 2 * (equations + slots + 10) + 2000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RecursiveBridge(GaussianBridge):
    """The bridge for a linear Gaussian law and a problem that has `dates`.

    Attributes:
        slots: (span, most rows on a date) the row in each; -1 for an empty one.
    """

    slots: Array

    form = "recursive"

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Give each row a slot on its date."""
        dates = np.asarray(problem.dates)
        slots = np.full((problem.span, np.bincount(dates).max()), -1)
        filled = np.zeros(problem.span, int)
        for row, date in enumerate(dates):
            slots[date, filled[date]] = row
            filled[date] += 1
        return cls(problem, host_array(slots, int))

    def padded(self) -> tuple[Self, float]:
        """No date has a spare point in a slot."""
        larger = self.problem.padded()
        sd = extended(self.problem.sd, larger.points - self.problem.points)
        slots = extended(self.slots, larger.span - self.problem.span, value=-1)
        larger = dataclasses.replace(larger, sd=sd)
        return dataclasses.replace(self, problem=larger, slots=slots), 0.0

    def cost(self, law: LinearGaussian) -> float:
        return recursive_cost(law, self.slots.shape[1])

    def weigh(self, law: PathLaw, particle: Array) -> tuple[Array, Array]:
        assert isinstance(law, LinearGaussian)
        return _log_density(self._filter_central(law, driven=False)), jnp.zeros(())

    def innovation_sds(self, law: LinearGaussian) -> Array:
        """(points,) the sd of each point given those before it; NaN if some have none.

        Under `driven_by` only the driving shocks count.
        """
        problem = self.problem
        driven = problem.drivers is not None
        if driven:
            problem = dataclasses.replace(problem, sd=jnp.zeros(problem.points))
        steps = dataclasses.replace(self, problem=problem)._filter_central(
            law, driven=driven
        )
        precisions = jnp.diagonal(steps.whiten, axis1=1, axis2=2)  # zero in empty slots
        return 1 / jnp.zeros(problem.points).at[self.slots].add(precisions)

    def meet(
        self,
        keys: Keys,
        law: GaussianLaw,
        z: Array,
        values: Array,
        interval_noise: Array | None,
    ) -> Met:
        assert isinstance(law, LinearGaussian)
        if self.problem.drivers is None:
            steps, log_density = self._filter_with_density(law, z, values)
        else:
            steps = self._filter(law, z, values, driven=True)
            log_density = _log_density(self._filter_central(law, driven=False))
        noise = self._smooth(law, law.noise_from(z, self.problem.span), steps)
        return Met(noise, log_density, tries=jnp.full((), jnp.inf))

    def _filter(
        self, law: LinearGaussian, z: Array, values: Array, *, driven: bool
    ) -> _Step:
        """Filter the gaps between `values` and the path that z gives.

        The state's mean carries that path along. If `driven`, only drivers may move.
        """
        problem = self.problem
        noise, point_errors = parts_of(z, law, problem.span)
        columns = np.asarray(problem.columns)
        targets = values - problem.sd * point_errors

        def step(
            state: tuple[Array, Array], date: _Date
        ) -> tuple[tuple[Array, Array], _Step]:
            mean, cov = state
            system, variables = one_date(law.system, date.number, columns)
            rows = variables.mapped(date.weights)
            on_errors = date.weights @ law.error_loadings(date.number, columns)
            gaps = (
                targets[date.slots] - rows.at(mean, date.shock) - on_errors @ date.error
            )

            motion = system.motion
            if driven:
                assert date.drivers is not None
                motion = motion._replace(impact=motion.impact * date.drivers[None])
                rows = rows._replace(impact=rows.impact * date.drivers[None])
                on_errors = jnp.zeros_like(on_errors)
            obs_cov = on_errors @ on_errors.T + jnp.diag(problem.sd[date.slots] ** 2)
            observing = system._replace(motion=motion, observed=rows, obs_cov=obs_cov)
            filled = (date.slots >= 0).astype(cov.dtype)
            update = gain(join(observing, copies=False), cov, filled)

            surprise = update.whiten @ gaps
            mean = system.advance(mean, date.shock) + update.gain @ surprise
            cov = update.cov
            uncertain = None
            if driven:
                # Where each shock must undo the last, rounding would grow with the
                # square of the shocks. So what is known is made exactly known.
                left = jnp.diagonal(cov)
                explained = jnp.sum(update.gain**2, axis=1)
                uncertain = left > _ROUNDING * epsilon(cov) * explained
                cov = jnp.where(jnp.outer(uncertain, uncertain), cov, 0.0)
            return (mean, cov), _Step(
                lagged=rows.lagged,
                impact=rows.impact,
                on_errors=on_errors,
                drivers=date.drivers,
                whiten=update.whiten,
                gain=update.gain,
                surprise=surprise,
                log_norm=update.log_norm,
                uncertain=uncertain,
            )

        weights = jnp.asarray(problem.weights)[self.slots, 0]
        dates = _Date(
            number=jnp.arange(problem.span),
            weights=jnp.where(self.slots[:, :, None] >= 0, weights, 0.0),
            slots=self.slots,
            drivers=None if problem.drivers is None else problem.drivers.mask,
            shock=noise.shocks,
            error=noise.errors,
        )
        cov = jnp.zeros_like(law.state.dense_cov) if driven else law.state.dense_cov
        return lax.scan(step, (law.last_state(noise), cov), dates)[1]

    def _filter_central(self, law: LinearGaussian, *, driven: bool) -> _Step:
        """`_filter` for the path without noise, and the problem's own values."""
        zero = jnp.zeros(z_size(law, self.problem, self.problem.span))
        return self._filter(law, zero, self.problem.values, driven=driven)

    def _filter_with_density(
        self, law: LinearGaussian, z: Array, values: Array
    ) -> tuple[_Step, Array]:
        """`_filter` and the points' log density, when all noise may move.

        They differ only in the surprises, so one pass over the covariances serves both.
        """
        run = functools.partial(self._filter, law, driven=False)
        both = (
            jnp.stack([z, jnp.zeros_like(z)]),
            jnp.stack([values, self.problem.values]),
        )
        axes = _Step._make(0 if name == "surprise" else None for name in _Step._fields)
        steps = jax.vmap(run, out_axes=axes)(*both)
        of_path, of_density = steps.surprise
        density = _log_density(steps._replace(surprise=of_density))
        return steps._replace(surprise=of_path), density

    def _smooth(self, law: LinearGaussian, noise: Noise, steps: _Step) -> Noise:
        """Add the smoothed disturbances to the noise.

        Going back over the dates, `on_state` and `on_rows` are the slopes of the
        conditions' log density in the state and in the date's own conditions.
        """

        def step_back(
            on_state: Array, item: tuple[Array, _Step]
        ) -> tuple[Array, tuple[Array, Array]]:
            date, step = item
            system = law.at(date).standardised()
            impact = system.motion.impact
            if step.uncertain is not None:
                on_state = jnp.where(step.uncertain, on_state, 0.0)
            on_rows = (step.surprise - on_state @ step.gain) @ step.whiten
            for_later_dates = on_state[: len(impact)] @ impact
            if step.drivers is not None:
                for_later_dates = step.drivers * for_later_dates
            shock = on_rows @ step.impact + for_later_dates
            (from_later_dates,) = system.pull(on_state[None])
            on_earlier_state = on_rows @ step.lagged + from_later_dates
            return on_earlier_state, (shock, on_rows @ step.on_errors)

        nothing = jnp.zeros(law.system.size)
        items = (jnp.arange(self.problem.span), steps)
        on_state, by_date = lax.scan(step_back, nothing, items, reverse=True)
        shocks, errors = by_date
        state = noise.state
        if self.problem.drivers is None:
            state = state + on_state @ law.state_root()
        return Noise(state, noise.shocks + shocks, noise.errors + errors, noise.latent)
