"""The paths of a linear model in which plans are made anew at each date.

*News* is a shock that is known before it hits. What is known of the next `periods`
dates enters the *foreseeing* system as further shocks. There are two sources of news:
the slacks of `constraints`, and the announced moves of a `policy`. At each date, once
its shocks are known and no more are expected, both are solved for together, and only
that date is kept. For constraints alone this is Guerrieri and Iacoviello (2015).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import epsilon
from bridgejax.paths.complementarity import Tableau, guess_and_verify
from bridgejax.paths.constraints import Constraints
from bridgejax.paths.gaussian import Affine, GaussianLaw, LinearGaussian
from bridgejax.paths.law import Noise, PathLaw, Shape
from bridgejax.paths.policy import AlwaysBinding, Policy, RowLoadings
from bridgejax.statespace.system import Block, System

_STATIC = {"static": True}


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Replanned(GaussianLaw):
    """A linear law under constraints and a policy. A path with no solution is NaN.

    Attributes:
        foreseeing: its shocks are the model's, then (periods, sources) of news.
        periods: how far ahead news reaches.
        announced: for each source of news after the slacks, the place of its shock.
        constraints, policy: None if there is none.
    """

    foreseeing: LinearGaussian
    periods: int = dataclasses.field(default=0, metadata=_STATIC)
    announced: tuple[int, ...] = dataclasses.field(default=(), metadata=_STATIC)
    constraints: Constraints | None = None
    policy: Policy | None = None

    is_replanned = True

    @property
    def slacks(self) -> int:
        """The number of the constraints' sources of news."""
        return 0 if self.constraints is None else self.constraints.slacks

    @property
    def sources(self) -> int:
        """The number of all sources of news."""
        return self.slacks + len(self.announced)

    @property
    def shock_count(self) -> int:
        """The number of the model's own shocks."""
        return self.foreseeing.system.shock_count - self.periods * self.sources

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        has_bounds = self.policy is not None and self.policy.bounds > 0
        return self.constraints is None and not has_bounds

    @property
    def can_fail(self) -> bool:  # type: ignore[override]
        return not self.is_linear

    @property
    def linear(self) -> LinearGaussian:
        """The law without constraints, policy or news."""

        def own_shocks(block: Block) -> Block:
            return block._replace(impact=block.impact[..., : self.shock_count])

        return self.foreseeing.with_system(lambda each: each.with_blocks(own_shocks))

    def at(self, date: Array | int) -> System:
        """One date's system without constraints, policy or news."""
        return self.linear.at(date)

    def noise_shapes(self, dates: int) -> list[Shape]:
        return self.linear.noise_shapes(dates)

    def decisions(self, noise: Noise) -> Decided:
        """Those of every date, along a leading axis."""
        planner = _Planner(self, noise)
        items = (jnp.arange(len(noise.shocks)), noise.shocks)
        _, decided = lax.scan(planner.decide, planner.start(), items)
        return decided

    def path(self, noise: Noise) -> Array:
        decided = self.decisions(noise)
        inputs = jnp.hstack([decided.shocks, lax.collapse(decided.news, 1)])
        path = self.foreseeing.path(noise._replace(shocks=inputs))
        path = path[:, : path.shape[1] - self.periods * self.sources]
        if self.announced:
            columns = np.array(self.announced) - self.shock_count
            path = path.at[:, columns].add(decided.news[:, 0, self.slacks :])
        if self.constraints is not None:
            path = self.constraints.reported(path, decided.spells)
        return jnp.where(decided.solved[:, None], path, jnp.nan)

    def affine(self, weights: Array, columns: np.ndarray) -> Affine:
        """They are the slopes of `path`."""
        unplanned = self.linear.affine(weights, columns)
        if not len(weights):
            return unplanned
        dates = weights.shape[1]
        unfloored = dataclasses.replace(self.foreseeing, floors=None)
        law = dataclasses.replace(self, foreseeing=unfloored)

        def rows(z: Array) -> tuple[Array, Array]:
            path = law.path(law.noise_from(z, dates))
            values = jnp.tensordot(weights, path[:, columns], 2)
            return values, values

        loading, mean = jax.jacrev(rows, has_aux=True)(self.zero_noise(dates).flat())
        return Affine(mean, _without_rounding(loading, unplanned.loading))


def steered(law: PathLaw, policy: Policy | None) -> PathLaw:
    """A linear or replanned law under a policy. It may be the law of many draws."""
    if policy is None:
        return law
    if isinstance(law, LinearGaussian):
        law = Replanned(law)
    assert isinstance(law, Replanned)
    return dataclasses.replace(law, policy=policy)


def _without_rounding(loading: Array, usual: Array) -> Array:
    """(rows, ...) loadings, with zero for what is only the rounding of `usual` ones."""
    sizes = jnp.abs(usual).max(axis=1, initial=0.0)
    least = epsilon(loading) ** 0.7 * sizes.reshape(-1, *[1] * (loading.ndim - 1))
    return jnp.where(jnp.abs(loading) > least, loading, 0.0)


class PolicyRows:
    """How a policy's rows depend on the noise, on the moves and on the slacks.

    Attributes:
        mean: (rows,).
        on_noise: each part with a leading axis of rows.
        on_news: (rows, span + 1, periods, sources) in news that is learnt at a date.
    """

    def __init__(self, law: Replanned) -> None:
        assert law.policy is not None
        self._law = law
        self._policy = policy = law.policy
        mean, loading = law.foreseeing.affine(*self._with_announced_shocks())
        loading = _without_rounding(loading, loading)
        parts = jax.vmap(law.foreseeing.noise_from, (0, None))(loading, policy.span)
        on_shocks, on_news = jnp.split(parts.shocks, [law.shock_count], axis=2)

        def one_date_earlier(later: Array, own: Array) -> tuple[Array, Array]:
            # News stays known until it hits, a date nearer each time.
            total = own + jnp.pad(later, ((0, 0), (1, 0), (0, 0)))[:, :-1]
            return total, total

        shape = (len(mean), law.periods, law.sources)
        by_date = on_news.swapaxes(0, 1).reshape(policy.span, *shape)
        _, totals = lax.scan(one_date_earlier, jnp.zeros(shape), by_date, reverse=True)
        self.mean = mean
        self.on_noise = parts._replace(shocks=on_shocks)
        self.on_news = jnp.concatenate([totals, jnp.zeros((1, *shape))])

    def _with_announced_shocks(self) -> tuple[Array, np.ndarray]:
        """The weights and their columns, where a shock includes the news that hits."""
        law, policy = self._law, self._policy
        system = law.foreseeing.system
        named = system.named.intercept.shape[-1]
        first_shock = law.foreseeing.observable_count + named
        places = list(range(len(policy.columns)))
        columns = list(policy.columns)
        for source, shock in enumerate(law.announced, start=law.slacks):
            if first_shock + shock in policy.columns:
                places.append(policy.columns.index(first_shock + shock))
                columns.append(first_shock + law.shock_count + source)
        return policy.weights[:, :, np.array(places, int)], np.array(columns, int)

    def surprises(self, noise: Noise) -> Array:
        """(dates, rows) what each date's noise adds to the rows."""
        dates = len(noise.shocks)
        shared = min(dates, self._policy.span)
        loadings = (self.on_noise.shocks, self.on_noise.errors)
        added = sum(
            jnp.einsum("rdk,dk->dr", loading[:, :shared], part[:shared])
            for loading, part in zip(loadings, noise[1:3], strict=True)
        )
        added = jnp.pad(added, ((0, dates - shared), (0, 0)))
        at_once = jnp.zeros_like(added).at[0].set(added.sum(axis=0))
        return jnp.where(self._policy.served.foresees[None], at_once, added)

    def loadings(self, date: Array | int) -> RowLoadings:
        """Those of the decisions at a date."""
        law, policy = self._law, self._policy
        moves = policy.moves
        ahead = moves.dates - date
        by_surprise = self.on_noise.shocks[:, moves.dates, moves.shocks]
        by_surprise *= (ahead >= 0)[None]
        # People do not know of a later surprise, so what they are told ignores it.
        unknown = policy.served.announced[:, None] & (ahead > 0)[None]
        on_moves = jnp.where(unknown, 0.0, by_surprise)
        on_news = self.on_news[jnp.minimum(date, policy.span)]
        if law.announced:
            announced = on_news[:, ahead, law.slacks + moves.sources]
            announced *= (ahead >= 0)[None]
            on_moves = jnp.where((moves.sources >= 0)[None], announced, on_moves)
        on_slacks = lax.collapse(on_news[:, :, : law.slacks], 1)
        return RowLoadings(on_moves, by_surprise, on_slacks)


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


class _Planner:
    """The decisions along one path. It lives within one trace."""

    def __init__(self, law: Replanned, noise: Noise) -> None:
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
