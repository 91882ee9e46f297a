"""The decisions of one date: a policy's moves and the constraints' slacks, together.

They are made once the date's shocks are known and no more are expected. The equations
that always hold are eliminated first, which leaves a complementarity problem in the
multipliers of the bounds and in the slacks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import epsilon
from bridgejax.paths.complementarity import Tableau, guess_and_verify
from bridgejax.paths.law import Noise
from bridgejax.paths.news import Foreseeing, PolicyRows
from bridgejax.paths.policy import AlwaysBinding, RowLoadings


class Decided(NamedTuple):
    """What is decided at one date, or at each.

    Attributes:
        shocks: (shocks,) the date's own, with the moves that come as a surprise.
        news: (periods, sources) all that is known to come, from this date on.
        spells: (constraints,) for how long each is expected to bind.
        rows: (rows,) the policy's, as they are now planned.
        solved: whether there has been a solution at every date so far.
    """

    shocks: Array
    news: Array
    spells: Array
    rows: Array
    solved: Array


class _Carried(NamedTuple):
    """What one date hands to the next.

    Attributes:
        state: x.
        news: (periods, sources) from the next date on.
        binds: (periods, constraints) where they were last expected to bind.
        rows: (rows,) the policy's, without the surprises that are only planned.
        squares: (squares,) what the rows of a committed loss are revised from.
        sides: (bounds,) one at the lower bound, minus one at the upper, else zero.
        multipliers: (bounds,) those to which a group is committed.
        solved: as in `Decided`.
    """

    state: Array
    news: Array
    binds: Array
    rows: Array
    squares: Array
    sides: Array
    multipliers: Array
    solved: Array


class _Response(NamedTuple):
    """Numbers that are `free + slopes @ multipliers`: the bounds', then the slacks."""

    free: Array
    slopes: Array

    def at(self, multipliers: Array) -> Array:
        return self.free + self.slopes @ multipliers


class _Choice(NamedTuple):
    """The policy at one date, given the multipliers.

    Attributes:
        moves: (moves,) the revisions of announced ones, and the plan for the others.
        bounded: (bounds,) those rows, in units.
        lower, upper: (bounds,) in the same units; infinite if a row is out of reach.
    """

    moves: _Response
    bounded: _Response
    lower: Array
    upper: Array


class Planner:
    """The decisions along one path. It lives within one trace."""

    def __init__(self, law: Foreseeing, noise: Noise) -> None:
        self.law = law
        self.noise = noise
        self.bounds = 0 if law.policy is None else law.policy.bounds
        self.slacks = law.periods * law.slacks
        if law.policy is not None:
            self.rows = PolicyRows(law)
            self.surprises = self.rows.surprises(noise)
            self.first_loadings = self.rows.loadings(0)
        if law.constraints is not None:
            system = law.foreseeing.at(0)
            self.expected = law.constraints.expectations(
                system, law.periods, law.sources
            )

    def start(self) -> _Carried:
        law = self.law
        constraints = 0 if law.constraints is None else len(law.constraints.spells)
        rows = squares = jnp.zeros(0)
        if law.policy is not None:
            rows = self.rows.mean + self.rows.on_noise.state @ self.noise.state
            squares = jnp.asarray(law.policy.targets, float)
        return _Carried(
            state=law.foreseeing.last_state(self.noise),
            news=jnp.zeros((law.periods, law.sources)),
            binds=jnp.zeros((law.periods, constraints), bool),
            rows=rows,
            squares=squares,
            sides=jnp.zeros(self.bounds, int),
            multipliers=jnp.zeros(self.bounds),
            solved=jnp.asarray(True),
        )

    def decide(
        self, last: _Carried, item: tuple[Array, Array]
    ) -> tuple[_Carried, Decided]:
        """Take in one date's shocks, and plan anew."""
        law = self.law
        date, shocks = item
        nothing = _Response(jnp.zeros(0), jnp.zeros((0, self.slacks)))
        choice = _Choice(nothing, nothing, jnp.zeros(0), jnp.zeros(0))
        if law.policy is not None:
            loadings = self.rows.loadings(date)
            old_slacks = last.news[:, : law.slacks].ravel()
            rows = last.rows + self.surprises[date] - loadings.on_slacks @ old_slacks
            choice = self._choice(date, rows, loadings, last)
        news = last.news.at[:, : law.slacks].set(0.0)
        watched = self._watched(date, last.state, shocks, news, choice.moves)
        multipliers, last = self._settle(date, choice, watched, last)

        slacks = multipliers[self.bounds :]
        news = news.at[:, : law.slacks].set(slacks.reshape(law.periods, law.slacks))
        planned = last.rows
        if law.policy is not None:
            moves = choice.moves.at(multipliers)
            surprises, announcements = self._as_inputs(date, moves)
            shocks += surprises
            news += announcements
            rows += loadings.on_slacks @ slacks
            planned = rows + loadings.on_moves @ moves
            made = (law.policy.moves.sources >= 0) | (law.policy.moves.dates == date)
            last = self._committed(last, planned, multipliers[: self.bounds])
            last = last._replace(rows=rows + loadings.on_moves @ (made * moves))

        spells = jnp.zeros(0)
        if law.constraints is not None:
            path = watched.at(multipliers)
            spells = law.constraints.expected_spells(last.binds, path)
        inputs = jnp.concatenate([shocks, news.ravel()])
        following = last._replace(
            state=law.foreseeing.at(date).advance(last.state, inputs),
            news=_a_date_nearer(news),
            binds=_a_date_nearer(last.binds),
        )
        return following, Decided(shocks, news, spells, planned, last.solved)

    def _choice(
        self, date: Array, rows: Array, loadings: RowLoadings, last: _Carried
    ) -> _Choice:
        """Solve the first-order conditions and the points, for any multipliers."""
        policy = self.law.policy
        assert policy is not None
        slopes, gradient, units = policy.equations(loadings, self.first_loadings, date)
        moves, points, count = len(gradient), policy.points, len(units)
        always = moves + points
        committed = slopes[:moves, always : always + self.bounds] @ last.multipliers
        residuals = jnp.concatenate(
            [
                gradient @ (rows[count:] - last.squares) - committed,
                (rows[:points] - policy.lower[:points]) / units[:points],
            ]
        )
        elimination = AlwaysBinding.of(slopes[:always, :always])
        free = -elimination.solve(residuals)
        response = -elimination.solve(slopes[:always, always:])

        units = units[points:]
        bounded = _Response(
            free=rows[points:count] / units + slopes[always:, :always] @ free,
            slopes=slopes[always:, always:] + slopes[always:, :always] @ response,
        )
        reachable = jnp.isfinite(units)
        return _Choice(
            _Response(free[:moves], response[:moves]),
            bounded,
            lower=jnp.where(reachable, policy.lower[points:] / units, -jnp.inf),
            upper=jnp.where(reachable, policy.upper[points:] / units, jnp.inf),
        )

    def _committed(self, last: _Carried, planned: Array, own: Array) -> _Carried:
        """Remember the plan of the announced groups, and their bounds' multipliers."""
        policy = self.law.policy
        assert policy is not None
        announced = policy.served.announced
        count = len(policy.lower)
        return last._replace(
            squares=jnp.where(announced[count:], planned[count:], policy.targets),
            multipliers=own * announced[policy.points : count],
        )

    def _as_inputs(self, date: Array, moves: Array) -> tuple[Array, Array]:
        """What (moves,) add to this date's shocks and to the news."""
        law = self.law
        assert law.policy is not None
        dates, shocks, sources, _ = law.policy.moves
        now = jnp.where((sources < 0) & (dates == date), moves, 0.0)
        surprises = jnp.zeros(law.shock_count).at[shocks].add(now)
        news = jnp.zeros((law.periods, law.sources))
        if not law.announced:
            return surprises, news
        told = jnp.where((sources >= 0) & (dates >= date), moves, 0.0)
        return surprises, news.at[dates - date, law.slacks + sources].add(told)

    def _watched(
        self, date: Array, state: Array, shocks: Array, news: Array, moves: _Response
    ) -> _Response:
        """(periods, watched) what people expect of the constraints' values."""
        law = self.law
        if law.constraints is None:
            return _Response(jnp.zeros((0, 0)), jnp.zeros((0, 0, self.bounds)))
        constant, on_state, on_shocks, on_news = self.expected
        on_slacks = lax.collapse(on_news[..., : law.slacks], 2)
        slopes = jnp.pad(on_slacks, ((0, 0), (0, 0), (self.bounds, 0)))

        def effect(surprises: Array, news: Array) -> Array:
            told = (on_news[..., law.slacks :], news[:, law.slacks :])
            return on_shocks @ surprises + jnp.tensordot(*told, 2)

        def effect_of_moves(moves: Array) -> Array:
            return effect(*self._as_inputs(date, moves))

        free = constant + on_state @ state + effect(shocks, news)
        if law.policy is None:
            return _Response(free, slopes)
        slopes += jax.vmap(effect_of_moves, 1, 2)(moves.slopes)
        return _Response(free + effect_of_moves(moves.free), slopes)

    def _settle(
        self, date: Array, choice: _Choice, watched: _Response, last: _Carried
    ) -> tuple[Array, _Carried]:
        """The multipliers, and `last` with the bounds and constraints that bind."""
        law, bounds = self.law, self.bounds
        constraints = law.constraints
        if bounds + self.slacks == 0:
            return jnp.zeros(0), last
        gaps = _Response(*(lax.collapse(x[:, : law.slacks], 0, 2) for x in watched))
        rows = _Response(*map(jnp.concatenate, zip(choice.bounded, gaps, strict=True)))
        may_bind = self._may_bind(date, last.binds.shape)

        def parts(guess: Array) -> tuple[Array, Array]:
            return guess[:bounds], guess[bounds:].reshape(last.binds.shape) > 0

        def binding(guess: Array) -> Array:
            sides, binds = parts(guess)
            slacks = binds if constraints is None else constraints.slacks_used(binds)
            return jnp.concatenate([sides != 0, slacks.ravel()])

        def multipliers(guess: Array, tableau: Tableau) -> Array:
            targets = jnp.where(guess[:bounds] > 0, choice.lower, choice.upper)
            targets = jnp.where(tableau.binds[:bounds], targets, 0.0)
            targets = jnp.pad(targets, (0, self.slacks))
            return tableau.multipliers(rows.slopes, targets - rows.free)

        def revised(guess: Array, tableau: Tableau) -> Array:
            sides, binds = parts(guess)
            found = multipliers(guess, tableau)
            sides = _revised_sides(sides * tableau.binds[:bounds], found, choice)
            if constraints is not None:
                used = tableau.binds[bounds:].reshape(law.periods, law.slacks)
                binds &= (used == constraints.slacks_used(binds)).all(1, keepdims=True)
                binds = constraints.revised(binds, watched.at(found)) & may_bind
            return jnp.concatenate([sides, binds.ravel()])

        reachable = jnp.isfinite(choice.lower) | jnp.isfinite(choice.upper)
        first = jnp.concatenate(
            [last.sides * reachable, (last.binds & may_bind).ravel()]
        )
        guess, tableau, verified = guess_and_verify(
            rows.slopes, self._sizes(rows), first, binding, revised, last.solved
        )
        sides, binds = parts(guess)
        ends_in_sight = ~binds[-1:].any()
        solved = last.solved & verified & ends_in_sight
        found = jnp.where(solved, multipliers(guess, tableau), 0.0)
        return found, last._replace(sides=sides, binds=binds, solved=solved)

    def _may_bind(self, date: Array, shape: tuple[int, ...]) -> Array:
        """(periods, constraints) false where a bound of the policy does the work."""
        policy = self.law.policy
        if policy is None or self.law.constraints is None:
            return jnp.ones(shape, bool)
        ahead = jnp.arange(self.law.periods)
        dates = date + ahead
        handover = jnp.where(
            (dates < policy.span)[:, None], jnp.asarray(policy.handover)[dates], 0
        )
        return handover <= jnp.minimum(ahead, 1)[:, None]

    def _sizes(self, rows: _Response) -> Array:
        """The usual slopes of the bounds and of the gaps, before policy offsets any."""
        sizes = jnp.abs(jnp.diagonal(rows.slopes))[: self.bounds]
        if self.law.constraints is not None:
            slacks = self.law.slacks
            on_slacks = self.expected.on_news[:, :slacks, :, :slacks]
            usual = jnp.abs(on_slacks[0, :, 0]).max(axis=1)
            sizes = jnp.concatenate([sizes, jnp.tile(usual, self.law.periods)])
        return jnp.where(sizes > 0, sizes, 1.0)


def _revised_sides(sides: Array, multipliers: Array, choice: _Choice) -> Array:
    """A row leaves a bound from which it pulls away, and meets one that it crosses."""
    values = choice.bounded.at(multipliers)
    rounding = epsilon(values) ** 0.7 * (1 + jnp.abs(values))
    below = values < choice.lower - rounding
    above = values > choice.upper + rounding
    stays = sides * multipliers[: len(sides)] >= 0
    return jnp.where(sides == 0, below.astype(int) - above, sides * stays)


def _a_date_nearer(by_horizon: Array) -> Array:
    return jnp.pad(by_horizon, ((0, 1), (0, 0)))[1:]
