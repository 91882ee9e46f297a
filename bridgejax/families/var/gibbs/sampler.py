"""The blocks of the VAR's Gibbs sampler, put together."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import whitener
from bridgejax.families.posteriors import GibbsSampler
from bridgejax.families.prior import Params
from bridgejax.families.var.gibbs.cells import CellSampler
from bridgejax.families.var.gibbs.coefficients import (
    CoefficientSampler,
    SteadyStateSampler,
    is_stable,
    stable_step,
)
from bridgejax.families.var.gibbs.volatility import Volatility, VolatilitySampler
from bridgejax.families.var.hyperparameters import Settled
from bridgejax.families.var.minnesota import Anchors
from bridgejax.families.var.options import HasOptions
from bridgejax.families.var.panel import Panel
from bridgejax.families.var.regression import as_params, coefficient_matrix

#: Under a prior on long-run means, chains start with this coefficient on the own lag.
_STABLE_START = 0.9
#: In each sweep, B is drawn so many times, with the long-run means in between.
_TURNS = 6


class Chain(NamedTuple):
    """The state of one chain.

    Attributes:
        coefficients: (regressors, series) B.
        cov: (series, series).
        latent: (cells,) the panel's latent values.
        volatility: None if the model has none.
        means: (2, series) the level and the slope of each series' long-run path, under
            a prior on them.
    """

    coefficients: Array
    cov: Array
    latent: Array
    volatility: Volatility | None
    means: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class VarGibbs(GibbsSampler):
    """The sampler for one sample.

    Attributes:
        model: the VAR.
        panel: the sample.
        chosen: the hyperparameters by name.
        scales: (series,) the prior's sizes of the errors.
        coefficients, cells, volatility, steady_state: the blocks; None for one that the
            model or the sample does not need.
    """

    model: HasOptions
    panel: Panel
    chosen: dict[str, float]
    scales: Array | np.ndarray
    coefficients: CoefficientSampler
    cells: CellSampler | None
    volatility: VolatilitySampler | None
    steady_state: SteadyStateSampler | None

    @classmethod
    def of(cls, model: HasOptions, panel: Panel, settled: Settled) -> "VarGibbs":
        """Set up the blocks, on the host."""
        options = model.options
        minnesota = settled.minnesota
        assert minnesota is not None and minnesota.scales is not None
        values = np.asarray(panel.values)
        prior = minnesota.dummies(Anchors.of(settled.regression))
        steady_state = None
        if options.steady_state:
            steady_state = SteadyStateSampler.of(options, panel)
            prior = steady_state.without_means(prior)
            rows = steady_state.deviations(panel, values, steady_state.prior_mean, np)
        else:
            rows = np.hstack(panel.regression(values, np))
        cells = None
        if len(panel.rows):
            cells = CellSampler.of(options, panel, minnesota.scales)
        return cls(
            model=model,
            panel=panel,
            chosen=settled.chosen,
            scales=minnesota.scales,
            coefficients=CoefficientSampler.of(prior, rows, np.asarray(panel.weights)),
            cells=cells,
            volatility=VolatilitySampler.of(panel) if options.volatility else None,
            steady_state=steady_state,
        )

    @property
    def diagnostics(self) -> dict[str, float]:
        return dict(self.chosen)

    def start(self, key: Array) -> Chain:
        """Independent autoregressions, with the priors' own volatility and means."""
        volatility_key, means_key = jax.random.split(key)
        series = len(self.scales)
        regressors = self.panel.lags * series + self.panel.given.shape[1] + 1
        level = self.panel.values[self.panel.lags]
        persistence = 1.0 if self.steady_state is None else _STABLE_START
        coefficients = persistence * jnp.eye(regressors, series)
        volatility = means = None
        if self.volatility is not None:
            volatility = self.volatility.start(volatility_key)
        if self.steady_state is not None:
            means = self.steady_state.start(means_key)
        return Chain(
            coefficients=coefficients.at[-1].set((1 - persistence) * level),
            cov=jnp.diag(self.scales**2),
            latent=self.panel.first_guess(),
            volatility=volatility,
            means=means,
        )

    def start_at(self, params: Params) -> Chain:
        return Chain(
            coefficients=coefficient_matrix(params),
            cov=params["cov"],
            latent=self.panel.first_guess(),
            volatility=self.volatility and self.volatility.start_at(params),
            means=None,
        )

    def sweep(self, key: Array, state: Chain) -> Chain:
        coefficient_key, latent_key = jax.random.split(key)
        if self.steady_state is None:
            rows = jnp.hstack(self.panel.regression(self.panel.completed(state.latent)))
            chain = self._draw_conjugate(coefficient_key, state, rows)
        else:
            chain = self._draw_with_means(coefficient_key, state, self.steady_state)
        return self._draw_latent(latent_key, chain, learning=True)

    def sweep_latent(self, key: Array, state: Chain) -> Chain:
        return self._draw_latent(key, state, learning=False)

    def params(self, state: Chain) -> Params:
        """The parameters, and the latent values if the model keeps them."""
        options = self.model.options
        coefficients = state.coefficients
        params = {}
        if options.trending:
            params["trend"] = coefficients[-2]
            coefficients = jnp.concatenate([coefficients[:-2], coefficients[-1:]])
        params |= as_params(coefficients, state.cov, options.lags)
        if state.means is not None:
            totals = np.array([options.total_weight(name) for name in options.names])
            levels = state.means[0] * totals
            means = [
                options.terms.to_user(name, levels[options.names.index(name)], jnp)
                for name in options.steady_state
            ]
            params["steady_state"] = jnp.stack(means)
        if state.volatility is not None:
            params |= state.volatility.params()
        if options.has_latents and self.cells is not None:
            params["latent_values"] = state.latent
        return params

    def _weights(self, chain: Chain) -> Array:
        """(dates,) one over each date's factor on the covariance."""
        weights = jnp.asarray(self.panel.weights)
        if chain.volatility is None:
            return weights
        return weights / chain.volatility.scales**2

    def _draw_with_means(
        self, key: Array, chain: Chain, steady_state: SteadyStateSampler
    ) -> Chain:
        """B, cov and the long-run means. Only a stable VAR has such means.

        Near a unit root B and the means mix slowly, so they take several turns. Those
        begin and end with B, which makes them reversible. They are then a proposal that
        is accepted if it is stable.
        """
        step_key, turn_key = jax.random.split(key)
        values = self.panel.completed(chain.latent)
        lags = self.panel.lags
        series = len(chain.cov)
        rows = steady_state.deviations(self.panel, values, chain.means)
        moments = self.coefficients.moments(rows, self._weights(chain))
        law = self.coefficients.law(moments, series)
        present = chain.coefficients[: len(law.mean)]
        moved = stable_step(step_key, law, present, chain.cov, self.scales, lags)
        chain = chain._replace(coefficients=moved)

        def turn(number: Array, chain: Chain) -> Chain:
            means_key, draw_key = jax.random.split(jax.random.fold_in(turn_key, number))
            given = (values, chain.coefficients, chain.cov, self._weights(chain))
            drawn = steady_state.draw(means_key, self.panel, *given)
            assert chain.means is not None
            means = jnp.where(number > 0, drawn, chain.means)
            rows = steady_state.deviations(self.panel, values, means)
            return self._draw_conjugate(draw_key, chain._replace(means=means), rows)

        proposed = lax.fori_loop(0, _TURNS, turn, chain)
        stable = is_stable(proposed.coefficients[: lags * series], self.scales)
        chain = jax.tree.map(functools.partial(jnp.where, stable), proposed, chain)
        assert chain.means is not None
        coefficients = steady_state.coefficients(chain.coefficients, chain.means)
        return chain._replace(coefficients=coefficients)

    def _draw_conjugate(self, key: Array, chain: Chain, rows: Array) -> Chain:
        """B and cov given the rows [X Y], and the level of the volatility."""
        level_key, draw_key = jax.random.split(key)
        moments = self.coefficients.moments(rows, self._weights(chain))
        volatility = chain.volatility
        series = len(chain.cov)
        if self.volatility is not None and volatility is not None:
            volatility, factor = self.volatility.move_level(
                level_key,
                volatility,
                lambda factor: self.coefficients.log_evidence(moments, factor, series),
            )
            moments /= factor
        coefficients, cov = self.coefficients.law(moments, series).draw_alone(draw_key)
        return chain._replace(coefficients=coefficients, cov=cov, volatility=volatility)

    def _draw_latent(self, key: Array, chain: Chain, *, learning: bool) -> Chain:
        """The volatility, with its parameters if `learning`, and then the cells."""
        volatility_key, cell_key = jax.random.split(key)
        whiten, _ = whitener(chain.cov)
        if self.volatility is not None and chain.volatility is not None:
            x, y = self.panel.regression(self.panel.completed(chain.latent))
            shocks = (y - x @ chain.coefficients) @ whiten.T
            squares = self.panel.weights * jnp.sum(shocks**2, axis=1)
            volatility = self.volatility.draw(
                volatility_key, chain.volatility, squares, len(whiten), learning
            )
            chain = chain._replace(volatility=volatility)
        if self.cells is None:
            return chain
        latent = self.cells.draw(
            cell_key,
            self.panel,
            chain.latent,
            chain.coefficients,
            whiten,
            self._weights(chain),
        )
        return chain._replace(latent=latent)
