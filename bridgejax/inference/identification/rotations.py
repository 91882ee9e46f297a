"""Draw rotations that meet sign, zero and narrative restrictions, with their importance weights."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from bridgejax.backend.linalg import gram_schmidt, inverse, whitener
from bridgejax.data.dates import offset
from bridgejax.errors import DataError, ModelError
from bridgejax.families.extensions.identified import rotate
from bridgejax.families.linear import History
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.shocks import Identification
from bridgejax.restrictions import Restriction
from bridgejax.statespace.responses import loadings, outputs
from bridgejax.statespace.system import Block, System

BATCH = 64  # rotations tested at a time
_NARRATIVE_DRAWS = 1000


class Candidate(NamedTuple):
    """One rotation chosen among those that passed, for one draw of the reduced form."""

    rotation: Array
    log_weight: Array  # includes the share that passed; -inf if none did
    failures: (
        Array  # for each restriction that is not a zero, how many rotations broke it
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rotator:
    """The restrictions of an identified model, placed on a sample."""

    model: Family
    history: History | None
    windows: tuple[tuple[int, int], ...] = dataclasses.field(
        metadata={"static": True}
    )  # rows, for each narrative

    @classmethod
    def of(cls, model: Family, table: pd.DataFrame) -> "Rotator":
        """Check that the restrictions can hold, and find the narrative dates."""
        spec: Identification = model.shock_meaning
        history, windows = spec.reduced.history(table), []
        dates = table.index[len(table) - len(history.values) :]
        for restriction in (r for r in spec.restrictions if "start" in r):
            first, last = (
                offset(restriction["start"], dates),
                offset(restriction["end"], dates),
            )
            if not 0 <= first <= last < len(dates):
                raise DataError(
                    f"{restriction} lies outside the dates that have shocks, {dates[0]} to {dates[-1]}."
                )
            windows.append((first, last))
        rotator = cls(model, history if windows else None, tuple(windows))
        for place, (name, zeros) in enumerate(rotator._zeros().items()):
            if len(zeros) > len(spec.names) - place - 1:
                raise ModelError(
                    f"The shock {name!r} has {len(zeros)} zero restrictions. With {len(spec.names)} variables and "
                    f"{place} shocks at least as restricted, it can have {len(spec.names) - place - 1}."
                )
            for restriction in (
                r
                for r in spec.restrictions
                if r["kind"] == "sign" and r["shock"] == name
            ):
                if set(_responses_in(restriction)) & set(zeros):
                    raise ModelError(
                        f"{restriction} contradicts a zero restriction on the same response."
                    )
        return rotator

    @property
    def _spec(self) -> Identification:
        return self.model.shock_meaning

    @property
    def tested(self) -> list[Restriction]:
        """The restrictions that a rotation can fail: signs first, then narratives."""
        return sorted(
            (r for r in self._spec.restrictions if r["kind"] != "zero"),
            key=lambda r: "start" in r,
        )

    def _zeros(self) -> dict[str, list[tuple[Any, ...]]]:
        """The zero responses of each shock that has some, the most restricted first."""
        zeros: dict[str, dict[tuple[Any, ...], None]] = {}
        for restriction in (r for r in self._spec.restrictions if r["kind"] == "zero"):
            zeros.setdefault(restriction["shock"], {}).update(
                dict.fromkeys(_responses_in(restriction))
            )
        return {
            name: list(zeros[name])
            for name in sorted(zeros, key=lambda name: (-len(zeros[name]), name))
        }

    @property
    def _shocks(self) -> np.ndarray:
        """The positions of all shocks, with those that rotate first."""
        rotating = self._spec.rotatable.columns
        return np.array(
            list(dict.fromkeys([*rotating, *range(len(self.model.shocks))]))
        )

    def _responses(
        self, system: System, wanted: list[tuple[Any, ...]], *, to_all: bool = False
    ) -> Array:
        """Rows of responses, each (variable, horizon, cumulative), to the shocks that rotate or to all `_shocks`."""
        reduced, names = self._spec.reduced, self.model.observables + self.model.states
        variables = outputs(system).rows(
            np.array([names.index(name) for name, _, _ in wanted], int)
        )
        finite = np.array(
            [-1 if horizon == "long_run" else horizon for _, horizon, _ in wanted], int
        )
        periods = np.arange(finite.max(initial=0) + 1)[:, None]
        counted = np.where(
            [cumulative for _, _, cumulative in wanted],
            periods <= finite,
            periods == finite,
        )
        rows = jnp.sum(
            counted[:, :, None] * loadings(system, variables, len(periods))[1], axis=0
        )
        if (finite < 0).any():
            motion = system.dense().motion
            stable = 1.0 - np.isin(
                np.arange(system.size), reduced.diffuse_entries
            )  # these shocks never move a trend
            total = (
                inverse(
                    jnp.eye(system.size) - motion.lagged * np.outer(stable, stable)
                )[0]
                @ motion.impact
            )
            rows += (finite < 0)[:, None] * (
                variables.impact + variables.lagged @ total
            )
        return rows[
            :, self._shocks[: None if to_all else len(self._spec.rotatable.columns)]
        ]

    def _propose(self, key: Array, zeros: list[Array]) -> tuple[Array, Array]:
        """A rotation drawn column by column (Arias et al. 2018, Algorithm 2), and the log volume of its zero rows."""
        names = self._spec.names
        noise = jax.random.normal(key, (len(names), len(names)))
        columns, log_volume = noise[:0], jnp.zeros(())
        for place, rows in enumerate(zeros):
            basis, lengths, _ = gram_schmidt(
                jnp.concatenate([columns, rows, noise[place, None]]),
                place + len(rows) + 1,
            )
            log_volume += jnp.log(jnp.diagonal(lengths)[place:-1]).sum()
            columns = jnp.concatenate([columns, basis[-1:]])
        columns = gram_schmidt(
            jnp.concatenate([columns, noise[len(zeros) :]]), len(names)
        )[0]
        drawn = [*self._zeros(), *sorted(set(names) - set(self._zeros()))]
        return columns[np.array([drawn.index(name) for name in names])].T, log_volume

    def _log_zero_gradient(self, system: System) -> Array:
        """The log volume spanned by the zero restrictions' gradients in the structural parameters (A0, A+).

        Arias et al. condition on the zeros with respect to surface area in those parameters. By the coarea
        formula their weight is this volume over the one from `_propose`, with no numerical derivatives.
        """
        columns, rows = map(
            np.array, (self._spec.rotatable.columns, self._spec.rotatable.rows)
        )
        current, zeros = system.motion.rows(rows), self._zeros()
        shocks = np.array(
            [self._spec.names.index(name) for name in zeros for _ in zeros[name]]
        )

        def restricted(change: Array) -> Array:
            on_current, on_lags = change[:, : len(rows)], change[:, len(rows) :]
            lagged, impact = (
                on_lags - on_current @ current.lagged,
                -on_current @ current.impact,
            )
            changed = system.with_blocks(
                lambda b: Block(
                    b.intercept,
                    b.lagged + b.impact[:, columns] @ lagged,
                    b.impact + b.impact[:, columns] @ impact,
                )
            )
            responses = self._responses(
                changed, [zero for name in zeros for zero in zeros[name]]
            )
            return responses[np.arange(len(shocks)), shocks]

        gradient = jax.jacrev(restricted)(
            jnp.zeros((len(rows), len(rows) + system.size))
        ).reshape(len(shocks), -1)
        return whitener(gradient @ gradient.T)[1] / 2

    def _narratives(self, effects: list[Array], shocks: Array) -> list[Array]:
        """A margin for each narrative, positive where it holds. `shocks` covers the narrative dates in order."""
        dates = sorted(
            {date for first, last in self.windows for date in range(first, last + 1)}
        )
        margins = []
        for restriction, effect, (first, last) in zip(
            self.tested[-len(effects) :], effects, self.windows, strict=True
        ):
            column, during = (
                self._spec.names.index(restriction["shock"]),
                shocks[dates.index(first) : dates.index(last) + 1],
            )
            parts = jnp.abs(jnp.sum(effect[::-1] * during, axis=0))
            rest = (jnp.max if restriction["kind"] == "largest_driver" else jnp.sum)(
                parts.at[column].set(0.0)
            )
            margins.append(
                restriction["sign"] * during[0, column]
                if "sign" in restriction
                else parts[column] - rest
            )
        return margins

    def candidate(self, key: Array, params: Params, batches: Array) -> Candidate:
        """Test `batches` times `BATCH` rotations of one reduced form."""
        spec, keys = self._spec, jax.random.split(key, 3)
        system, size = spec.reduced.solve(params).system, len(spec.names)
        columns, rows = map(np.array, (spec.rotatable.columns, spec.rotatable.rows))
        if not spec.restrictions:
            impact = system.motion.impact[rows[np.array(spec.order)]][:, columns]
            return Candidate(
                gram_schmidt(impact, size)[0].T, jnp.zeros(()), jnp.zeros(0)
            )
        zeros = [self._responses(system, wanted) for wanted in self._zeros().values()]
        signed = [
            r["sign"] * self._responses(system, _responses_in(r))
            for r in self.tested
            if r["kind"] == "sign"
        ]
        effects, past = [], jnp.zeros((0, size))
        if self.history is not None:
            dates = np.array(
                sorted(
                    {
                        date
                        for first, last in self.windows
                        for date in range(first, last + 1)
                    }
                )
            )
            past = spec.reduced.draw_past(keys[0], params, self.history)[
                dates, -len(self._shocks) :
            ][:, self._shocks]
            for restriction, (first, last) in zip(
                self.tested[len(signed) :], self.windows, strict=True
            ):
                name = restriction.get("variable", self.model.observables[0])
                wanted = [(name, lag, False) for lag in range(last - first + 1)]
                effects.append(self._responses(system, wanted, to_all=True))

        def turned(array: Array, rotation: Array) -> Array:
            return jnp.concatenate(
                [array[:, :size] @ rotation, array[:, size:]], axis=1
            )

        def test(key: Array) -> tuple[Array, Array, Array]:
            rotation, log_volume = self._propose(key, zeros)
            places = [
                spec.names.index(restriction["shock"]) for restriction in self.tested
            ]
            margins = [
                rows @ rotation[:, place]
                for rows, place in zip(signed, places, strict=False)
            ]
            if effects:
                told = self._narratives(
                    [turned(effect, rotation) for effect in effects],
                    turned(past, rotation),
                )
                margins += [margin[None] for margin in told]
            # A column and its negative are equally likely: take the one that meets the shock's first sign.
            flips = [jnp.ones(())] * size
            for restriction, place, margin in reversed(
                list(zip(self.tested, places, margins, strict=True))
            ):
                flips[place] = (
                    jnp.sign(margin[0]) if "sign" in restriction else flips[place]
                )
            failed = [
                ~jnp.all(margin * (flips[place] if "sign" in restriction else 1.0) > 0)
                for restriction, place, margin in zip(
                    self.tested, places, margins, strict=True
                )
            ]
            return (
                rotation * jnp.stack(flips)[None],
                log_volume,
                jnp.array(failed, bool),
            )

        def batch(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            kept, log_volume, passed, failures = state
            batch_keys = jax.random.split(
                jax.random.fold_in(keys[1], number), BATCH + 1
            )
            rotations, log_volumes, failed = jax.vmap(test)(batch_keys[1:])
            odds = jnp.append(jnp.asarray(~failed.any(axis=1), float), passed)
            chosen = jax.random.categorical(batch_keys[0], jnp.log(odds))
            kept, log_volume = (
                jnp.concatenate([rotations, kept[None]])[chosen],
                jnp.append(log_volumes, log_volume)[chosen],
            )
            return kept, log_volume, odds.sum(), failures + failed.sum(axis=0)

        start = (
            jnp.eye(size),
            jnp.zeros(()),
            jnp.zeros(()),
            jnp.zeros(len(self.tested)),
        )
        rotation, log_volume, passed, failures = lax.fori_loop(0, batches, batch, start)
        log_weight = jnp.log(passed / (batches * BATCH))
        if zeros:
            log_weight += (
                self._log_zero_gradient(rotate(system, columns.tolist(), rotation))
                - log_volume
            )
        if effects:
            # The chance that random shocks tell the same story (Antolin-Diaz and Rubio-Ramirez 2018). Counting
            # the actual shocks as one more success makes its inverse very nearly unbiased.
            random = jax.random.normal(keys[2], (_NARRATIVE_DRAWS, *past.shape))
            chosen = [turned(effect, rotation) for effect in effects]
            margins = jax.vmap(
                lambda shocks: jnp.stack(self._narratives(chosen, shocks))
            )(random)
            for group in _overlapping(
                self.windows
            ):  # separate dates are independent, so their chances multiply
                successes = jnp.sum((margins[:, np.array(group)] > 0).all(axis=1))
                log_weight -= jnp.log((1.0 + successes) / (1 + _NARRATIVE_DRAWS))
        return Candidate(
            rotation, jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight), failures
        )


def _overlapping(windows: tuple[tuple[int, int], ...]) -> list[list[int]]:
    """The windows' positions, in groups that share no date with one another."""
    groups: list[list[int]] = []
    for number in sorted(range(len(windows)), key=windows.__getitem__):
        if not groups or windows[number][0] > max(
            windows[other][1] for other in groups[-1]
        ):
            groups.append([])
        groups[-1].append(number)
    return groups


def _responses_in(restriction: Restriction) -> list[tuple[Any, ...]]:
    """(variable, horizon, cumulative) for each response that a sign or zero restriction covers."""
    cumulative = restriction["cumulative"]
    return [
        (restriction["variable"], h, cumulative and h not in (0, "long_run"))
        for h in restriction["horizons"]
    ]


def candidate(
    item: tuple[Array, Params], key: Array, rotator: Rotator, batches: Array
) -> Candidate:
    """`Rotator.candidate` in the form that `map_particles` takes."""
    return rotator.candidate(jax.random.fold_in(key, item[0]), item[1], batches)
