"""Common stochastic volatility with Student-t errors.

The model is that of Carriero, Clark and Marcellino (2016) and Chan (2020)::

    u_t ~ N(0, exp(h_t) w_t cov),   h_t = persistence h_{t-1} + N(0, sd^2),

where dof / w_t is chi-square with dof degrees of freedom.

With the w_t integrated out, the path h is nearly normal given the parameters, and a
cosine basis nearly diagonalises its precision. Metropolis steps move the parameters
together with the path's standardised distance from that normal law. They need no loop
over the dates, and the parameters mix almost as if the path were integrated out.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates
from jax.scipy.special import gammaln, log_ndtr, logit

from bridgejax.backend.constants import constant
from bridgejax.families.prior import Params
from bridgejax.families.var.conjugate import CHI_SQUARE_NORMALS, chi_squares
from bridgejax.families.var.panel import Panel
from bridgejax.paths.gaussian import ConditionallyGaussian, LinearGaussian
from bridgejax.statespace.system import System

#: The priors. The persistence is normal (mean, sd) within (0, 1), the square of the sd
#: is inverse gamma (shape, scale), and the degrees of freedom are uniform.
PERSISTENCE_PRIOR = (0.9, 0.2)
VARIANCE_PRIOR = (3.0, 0.08)
DOF_RANGE = (3.0, 50.0)

#: For each Metropolis step, the sds of the moves of the three free parameters, and the
#: share of the path's standardised distance that is drawn anew.
_STEPS = (
    (0.0, 0.0, 0.0, 0.9),
    (0.8, 0.25, 0.0, 0.1),
    (0.0, 0.0, 0.0, 0.4),
    (0.0, 0.15, 0.9, 0.1),
)
_SCORING_STEPS = 2
#: The sd of a move of the whole path up or down.
_LEVEL_STEP = 0.4
#: Added to a date's mean squared shock before its log is taken for a first guess.
_OFFSET = 0.02
#: The table of chi-square quantiles: its normal scores, and its values of dof^-1/2.
_SCORES = np.linspace(-10.0, 10.0, 641)
_INVERSE_ROOTS = np.linspace(0.0, 1.0, 161)


class Volatility(NamedTuple):
    """The volatility's part of a chain.

    Attributes:
        persistence, sd, dof: the parameters.
        log_variances: (dates,) the path h; zero in the padding.
        scales: (dates,) the factor on the sd of each date's errors.
    """

    persistence: Array
    sd: Array
    dof: Array
    log_variances: Array
    scales: Array

    def params(self) -> Params:
        """The same by the names that a posterior uses."""
        return {
            "volatility_persistence": self.persistence,
            "volatility_sd": self.sd,
            "degrees_of_freedom": self.dof,
            "latent_log_variances": self.log_variances,
            "latent_scales": self.scales,
        }

    def moved(self, steps: Array) -> "Volatility":
        """After (3,) steps in the logit, the log and the logit of the parameters."""
        low, high = DOF_RANGE
        share = jax.nn.sigmoid(logit((self.dof - low) / (high - low)) + steps[2])
        return self._replace(
            persistence=jax.nn.sigmoid(logit(self.persistence) + steps[0]),
            sd=self.sd * jnp.exp(steps[1]),
            dof=low + (high - low) * share,
        )

    def log_prior(self) -> Array:
        """The log density of the parameters, in the space where they are `moved`."""
        mean, sd = PERSISTENCE_PRIOR
        shape, scale = VARIANCE_PRIOR
        low, high = DOF_RANGE
        rho = self.persistence
        of_persistence = jnp.log(rho * (1 - rho)) - ((rho - mean) / sd) ** 2 / 2
        of_sd = -2 * shape * jnp.log(self.sd) - scale / self.sd**2
        return of_persistence + of_sd + jnp.log((self.dof - low) * (high - self.dof))


class _NormalPath(NamedTuple):
    """A normal law of the path's (dates,) coordinates in the cosine basis."""

    mean: Array
    sd: Array


class _MetropolisState(NamedTuple):
    """A state of the Metropolis steps.

    Attributes:
        volatility: the parameters and the path.
        distance: (dates,) the path, standardised by the approximation.
        log_weight: the log density, less that of a standard normal distance.
    """

    volatility: Volatility
    distance: Array
    log_weight: Array


class VolatilitySampler(NamedTuple):
    """The conditional law of the volatility.

    Attributes:
        basis: (dates, dates) orthonormal cosines in its columns; zero in the padding.
        roughness: (dates,) the sum of the squared differences of each.
        real: (dates,) one before the padding.
        counted: (dates,) one where a date has errors to learn from.
    """

    basis: Array | np.ndarray
    roughness: Array | np.ndarray
    real: Array | np.ndarray
    counted: Array | np.ndarray

    @classmethod
    def of(cls, panel: Panel) -> "VolatilitySampler":
        """Set up for a panel's dates, on the host."""
        dates = int(panel.length)
        padding = (0, len(panel.weights) - dates)
        frequencies = np.pi * np.arange(dates) / dates
        cosines = np.cos(np.outer(np.arange(dates) + 0.5, frequencies))
        return cls(
            basis=np.pad(cosines / np.linalg.norm(cosines, axis=0), padding),
            roughness=np.pad(2 - 2 * np.cos(frequencies), padding),
            real=np.pad(np.ones(dates), padding),
            counted=1.0 * (panel.weights > 0),
        )

    def _constant(self, persistence: Array, sd: Array, dof: Array) -> Volatility:
        path = jnp.zeros(len(self.real))
        return Volatility(persistence, sd, dof, path, jnp.exp(path))

    def start(self, key: Array) -> Volatility:
        """A constant path, with parameters that are dispersed like the prior's."""
        usual = self._constant(*map(jnp.asarray, (0.85, 0.2, 15.0)))
        return usual.moved(jnp.array([1.0, 0.3, 1.0]) * jax.random.normal(key, (3,)))

    def start_at(self, params: Params) -> Volatility:
        """A constant path with these parameters."""
        return self._constant(
            params["volatility_persistence"],
            params["volatility_sd"],
            params["degrees_of_freedom"],
        )

    def _log_path_density(self, volatility: Volatility) -> Array:
        rho, sd, _, path, _ = volatility
        innovations = (path[1:] - rho * path[:-1]) * self.real[1:]
        squares = (1 - rho**2) * path[0] ** 2 + innovations @ innovations
        log_scale = self.real.sum() * jnp.log(sd) - jnp.log1p(-(rho**2)) / 2
        return -log_scale - squares / (2 * sd**2)

    def _log_likelihood(self, volatility: Volatility, squares: Array, n: int) -> Array:
        dof = volatility.dof
        path = volatility.log_variances
        constant = gammaln((dof + n) / 2) - gammaln(dof / 2) - n * jnp.log(dof) / 2
        misfit = (dof + n) * jnp.log1p(squares * jnp.exp(-path) / dof)
        return self.counted @ (constant - (n * path + misfit) / 2)

    def _approximation(
        self, volatility: Volatility, squares: Array, n: int
    ) -> _NormalPath:
        """By Fisher's scoring, from a start that owes nothing to the present path."""
        rho, sd, dof, _, _ = volatility
        information = n * dof / (2 * (n + dof + 2))
        precision = information + (rho * self.roughness + (1 - rho) ** 2) / sd**2
        guess = self.counted * jnp.log(squares / n + _OFFSET)
        mean = information * (guess @ self.basis) / precision
        for _ in range(_SCORING_STEPS):
            ratios = squares * jnp.exp(-self.basis @ mean) / dof
            score = self.counted * ((dof + n) * ratios / (1 + ratios) - n) / 2
            mean = (score @ self.basis + information * mean) / precision
        return _NormalPath(mean, lax.rsqrt(precision))

    def _point(
        self,
        volatility: Volatility,
        law: _NormalPath,
        distance: Array,
        squares: Array,
        n: int,
    ) -> _MetropolisState:
        path = self.basis @ (law.mean + law.sd * distance)
        volatility = volatility._replace(log_variances=path)
        log_weight = (
            self._log_path_density(volatility)
            + self._log_likelihood(volatility, squares, n)
            + self.real @ (jnp.log(law.sd) + distance**2 / 2)
        )
        return _MetropolisState(volatility, distance, log_weight)

    def draw(
        self, key: Array, volatility: Volatility, squares: Array, n: int, learning: bool
    ) -> Volatility:
        """Move the path, and the parameters if `learning`, and then draw the scales.

        The (dates,) squares are the sums of the n series' squared whitened residuals.
        """
        dates = len(squares)
        normals = jax.random.normal(key, (len(_STEPS) + CHI_SQUARE_NORMALS, dates + 4))
        for_steps, for_tails = jnp.split(normals, [len(_STEPS)])

        def step(
            point: _MetropolisState, item: tuple[Array, Array]
        ) -> tuple[_MetropolisState, None]:
            lengths, noise = item
            share = lengths[3]
            distance = jnp.sqrt(1 - share**2) * point.distance + share * noise[4:]
            moved = point.volatility
            log_ratio = -point.log_weight
            if learning:
                moved = moved.moved(lengths[:3] * noise[:3])
                log_ratio += moved.log_prior() - point.volatility.log_prior()
            law = self._approximation(moved, squares, n)
            new = self._point(moved, law, distance, squares, n)
            accepted = log_ndtr(noise[3]) < log_ratio + new.log_weight
            choose = functools.partial(jnp.where, accepted)
            return jax.tree.map(choose, new, point), None

        law = self._approximation(volatility, squares, n)
        distance = (volatility.log_variances @ self.basis - law.mean) / law.sd
        first = self._point(volatility, law, distance, squares, n)
        last, _ = lax.scan(step, first, (jnp.array(_STEPS), for_steps))

        volatility = last.volatility
        variances = jnp.exp(volatility.log_variances)
        dof = volatility.dof + n * self.counted
        spread = volatility.dof * variances + squares
        scales = jnp.sqrt(spread / chi_squares(for_tails[:, :dates], dof))
        return volatility._replace(scales=jnp.where(self.real > 0, scales, 1.0))

    def move_level(
        self, key: Array, volatility: Volatility, log_evidence: Callable[[Array], Array]
    ) -> tuple[Volatility, Array]:
        """A Metropolis step that multiplies all variances by one factor.

        `log_evidence` is a function of that factor, with B and cov integrated out. The
        second result is the factor, which is one after a rejection.
        """
        noise, decider = jax.random.normal(key, (2,))

        def shifted(shift: Array) -> Volatility:
            return volatility._replace(
                log_variances=volatility.log_variances + shift * self.real,
                scales=volatility.scales * jnp.exp(shift * self.real / 2),
            )

        def log_density(shift: Array) -> Array:
            return self._log_path_density(shifted(shift)) + log_evidence(jnp.exp(shift))

        shifts = jnp.stack([0.0, _LEVEL_STEP * noise])
        old, new = jax.vmap(log_density)(shifts)
        shift = jnp.where(log_ndtr(decider) < new - old, shifts[1], 0.0)
        return shifted(shift), jnp.exp(shift)


@functools.cache
def _log_chi_square_table() -> np.ndarray:
    """log(chi-square / dof) at `_SCORES` by `_INVERSE_ROOTS`."""
    from scipy.special import gammainccinv, gammaincinv, ndtr  # slow to import

    half_dof = _INVERSE_ROOTS[None, 1:] ** -2 / 2
    tail = ndtr(-np.abs(_SCORES))[:, None]
    below = gammaincinv(half_dof, tail)
    above = gammainccinv(half_dof, tail)
    quantiles = np.where(_SCORES[:, None] < 0, below, above)
    return np.pad(np.log(quantiles / half_dof), ((0, 0), (1, 0)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CommonVolatility(ConditionallyGaussian):
    """The paths of a VAR whose volatility is random. Its known scales multiply that.

    Attributes:
        persistence, sd, dof: the parameters.
        log_variance: h at the last date of data.
        state: the place among the named states of the one that reports the scale.
    """

    persistence: Array
    sd: Array
    dof: Array
    log_variance: Array
    state: int = dataclasses.field(metadata={"static": True})

    @property
    def normals_per_date(self) -> int:
        """One for h, and one for w."""
        return 2

    def given(
        self, latent: Array, allowed: Array | None = None
    ) -> tuple[LinearGaussian, Array]:
        """The chi-square quantiles are interpolated, to about four digits."""

        def advance(last: Array, innovation: Array) -> tuple[Array, Array]:
            log_variance = self.persistence * last + self.sd * innovation
            return log_variance, log_variance

        _, log_variances = lax.scan(advance, self.log_variance, latent[:, 0])
        rows = (-latent[:, 1] - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
        columns = jnp.full(len(latent), self.dof**-0.5 / _INVERSE_ROOTS[1])
        table = constant(_log_chi_square_table())
        log_chi_squares = map_coordinates(
            table, [rows, columns], order=1, mode="nearest"
        )
        factors = jnp.exp((log_variances - log_chi_squares) / 2)
        scales = self._known_scales.at[: len(latent)].multiply(factors)
        return self._with_scales(scales), jnp.zeros(())

    def along(self, path: Array) -> LinearGaussian:
        column = self.linear.observable_count + self.state
        return self._with_scales(
            self._known_scales.at[: len(path)].set(path[:, column])
        )

    @property
    def _known_scales(self) -> Array:
        return jnp.asarray(self.linear.system.shock_sd)

    def _with_scales(self, scales: Array) -> LinearGaussian:
        def scaled(system: System) -> System:
            reported = jnp.asarray(system.named.intercept).at[:, self.state].set(scales)
            named = system.named._replace(intercept=reported)
            return system._replace(named=named, shock_sd=scales)

        return self.linear.with_system(scaled)
