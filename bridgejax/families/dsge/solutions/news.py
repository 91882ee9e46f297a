"""The first-order responses to shocks that are known before they hit.

With x_t = P x_{t-1} + Q e_t, an addition to the equations that is known to come k
periods ahead moves x_t by F^k times what it would as a surprise. Here F is the effect
on the present of the expected future (Laseen and Svensson 2011).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import inverse
from bridgejax.families.dsge.equilibrium import Equilibrium
from bridgejax.families.dsge.solutions.doubling import units_of
from bridgejax.families.dsge.solutions.first_order import Linearised
from bridgejax.families.dsge.steady_state import SteadyState
from bridgejax.families.dsge.timing import LinearEquations
from bridgejax.families.expectations import with_expectations
from bridgejax.statespace.system import Block, System, stack


class Foresight(NamedTuple):
    """A solution whose state ends in the (periods, sources) news known at a date.

    Attributes:
        equilibrium, steady, linearised: what was solved.
        system: its named states are all the solver's variables.
        shocks: as the equations read them, with the news that hits.
    """

    equilibrium: Equilibrium
    steady: SteadyState
    linearised: Linearised
    system: System
    shocks: Block

    @classmethod
    def of(
        cls,
        equilibrium: Equilibrium,
        steady: SteadyState,
        linearised: Linearised,
        slacks: Sequence[int],
        announced: Sequence[int],
        attention: Array,
        periods: int,
    ) -> "Foresight":
        """Add news to a solution. Traceable.

        Args:
            equilibrium, steady, linearised: the solution.
            slacks: the equations to which the first sources of news are added.
            announced: the shocks of the other sources.
            attention: (announced,) the share of such news that is heeded, for each
                period that it lies ahead.
            periods: how far ahead news reaches.
        """
        system = linearised.system
        loading = jnp.eye(system.shock_count)
        if equilibrium.shock_covariance is not None:
            loading, _ = equilibrium.shock_covariance.at(steady.params).loading()
        shocks = Block(
            jnp.zeros(len(loading)), jnp.zeros((len(loading), system.size)), loading
        )
        if periods == 0:
            return cls(equilibrium, steady, linearised, system, shocks)

        news = _responses(equilibrium, linearised, slacks, announced, periods)
        heeded = jnp.concatenate([jnp.ones(len(slacks)), attention])
        news *= heeded[None, None] ** np.arange(periods)[None, :, None]
        news = jax.lax.collapse(news, 1)

        def knowing(block: Block, on_news: Array) -> Block:
            return block._replace(lagged=jnp.hstack([block.lagged, on_news]))

        count = news.shape[1]
        a_date_nearer = Block(
            intercept=jnp.zeros(count),
            lagged=jnp.eye(count, system.size + count, system.size + len(heeded)),
            impact=jnp.zeros((count, system.shock_count)),
        )
        lagged = np.array(equilibrium.timing.lagged)
        measures = linearised.measurement.jacobians.now
        measured = system.observed.rows(slice(len(measures)))
        foreseeing = system._replace(
            motion=stack(knowing(system.motion, news[lagged]), a_date_nearer),
            observed=knowing(measured, measures @ news),
            named=knowing(system.named, news),
        )
        expectations = tuple(equilibrium.expectations.values())
        foreseeing = with_expectations(foreseeing, expectations)

        hits = np.zeros((system.shock_count, count))
        hits[list(announced), range(len(slacks), len(heeded))] = 1.0
        shocks = knowing(shocks, loading @ hits)
        return cls(equilibrium, steady, linearised, foreseeing, shocks)

    @property
    def size(self) -> int:
        """The length of the state without the news."""
        return self.linearised.system.size

    def series(self, name: str) -> Block:
        """An observable, or else a variable."""
        equilibrium = self.equilibrium
        place = (equilibrium.observables + equilibrium.variables).index(name)
        return stack(self.system.observed, self.system.named).rows(np.array([place]))

    def residuals(self, equations: LinearEquations) -> Block:
        """Those of other equations, linearised at the same point."""
        lead, now, lag, shock = equations.jacobians
        named = self.system.named
        deviations = named._replace(intercept=named.intercept - self.linearised.steady)
        led = deviations.rows(np.array(self.equilibrium.timing.led, int))
        lagged = self.system.last_entries(self.system.size).rows(slice(self.size))
        terms = stack(self.system.expected(led, 1, 1), deviations, lagged, self.shocks)
        return terms.mapped(jnp.hstack([lead, now, lag, shock]), equations.values)

    def as_shocks(self, block: Block) -> Block:
        """The same variables, with the news as further shocks in place of states."""
        lagged, on_news = jnp.split(block.lagged, [self.size], axis=1)
        return Block(block.intercept, lagged, jnp.hstack([block.impact, on_news]))


def _responses(
    equilibrium: Equilibrium,
    linearised: Linearised,
    slacks: Sequence[int],
    announced: Sequence[int],
    periods: int,
) -> Array:
    """(variables, periods, sources) on impact."""
    _, transition, impact = linearised.system.named
    surprises = impact[:, np.array(announced, int)]
    jacobians = linearised.conditions.jacobians
    led = np.array(equilibrium.timing.led, int)
    lagged = np.array(equilibrium.timing.lagged, int)
    on_present = jacobians.now.at[:, lagged].add(jacobians.lead @ transition[led])
    rows, columns = units_of(jacobians, led, lagged)
    balanced, _ = inverse(rows[:, None] * on_present * columns[None])
    multiplier = -columns[:, None] * balanced * rows[None]
    forward = multiplier @ jacobians.lead

    def a_period_earlier(response: Array, _: None) -> tuple[Array, Array]:
        return forward @ response[led], response

    surprises = jnp.hstack([multiplier[:, np.array(slacks, int)], surprises])
    _, responses = jax.lax.scan(a_period_earlier, surprises, length=periods)
    return responses.swapaxes(0, 1)
