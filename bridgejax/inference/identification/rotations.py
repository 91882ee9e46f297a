"""One rotation that meets the restrictions, with its importance weight.

`size` is the number of shocks that rotate. A restriction's margins are numbers that
are all positive where it holds.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from bridgejax.backend.linalg import gram_schmidt
from bridgejax.families.extensions.identified import rotate
from bridgejax.families.linear import History, Identification
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.inference.identification.narratives import (
    Narratives,
    Window,
    find_window,
    narratives_in,
)
from bridgejax.inference.identification.responses import (
    check_zeros,
    draw_rotation,
    log_gradient_volume,
    response_rows,
    responses_in,
    zeros_by_shock,
)
from bridgejax.inference.posterior import Conventions
from bridgejax.restrictions import Restriction
from bridgejax.statespace.system import System

#: Rotations that are tested at a time.
BATCH = 64


class Candidate(NamedTuple):
    """One rotation chosen among those that passed, for one draw of the reduced form.

    Attributes:
        rotation: (size, size) orthogonal.
        log_weight: it includes the share that passed, and is -inf if none did.
        failures: for each of `Rotator.tested`, how many rotations broke it.
        correlations: (size, size) of the VAR's errors with the rotated shocks.
    """

    rotation: Array
    log_weight: Array
    failures: Array
    correlations: Array


class _Constraints(NamedTuple):
    """What the restrictions ask of a rotation, at one draw of the reduced form.

    Attributes:
        zero_rows: for each shock with zeros, the (zeros, size) responses.
        sign_rows: for each sign restriction, its (horizons, size) responses times
            their sign.
        narratives: None if there are none.
    """

    zero_rows: list[Array]
    sign_rows: list[Array]
    narratives: Narratives | None


class _TestedRotation(NamedTuple):
    """One rotation, tested.

    Attributes:
        rotation, log_volume: as from `draw_rotation`.
        failed: for each of `Rotator.tested`, whether the rotation breaks it.
    """

    rotation: Array
    log_volume: Array
    failed: Array


class _Tally(NamedTuple):
    """The trials so far.

    Attributes:
        rotation, log_volume: of one that is chosen uniformly among those that passed.
        passed: how many did.
        failures: for each of `Rotator.tested`, how many broke it.
    """

    rotation: Array
    log_volume: Array
    passed: Array
    failures: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rotator:
    """The restrictions of an identified model, placed on a sample.

    Attributes:
        model: the identified model.
        history: the data; None unless a narrative needs them.
        windows: the dates of each narrative.
        raised: (size, size) from `raised_mask`; it signs the shocks that have no sign.
        units: (states,) those of the conventions; None leaves the data's own.
    """

    model: Family
    history: History | None
    windows: tuple[Window, ...] = dataclasses.field(metadata={"static": True})
    raised: Array | np.ndarray
    units: Array | np.ndarray | None

    @classmethod
    def of(
        cls, model: Family, table: pd.DataFrame, conventions: Conventions | None = None
    ) -> "Rotator":
        """Refuse restrictions that cannot hold, and find the narratives' dates."""
        identification = model.identification
        history = identification.reduced.history(table)
        dates = table.index[len(table) - len(history.values) :]
        narratives = narratives_in(identification)
        windows = tuple(find_window(narrative, dates) for narrative in narratives)
        check_zeros(identification)
        normalised, units, _ = conventions or Conventions()
        return cls(
            model=model,
            history=history if windows else None,
            windows=windows,
            raised=raised_mask(identification, normalised),
            units=None if units is None else np.asarray(units),
        )

    @property
    def identification(self) -> Identification:
        """The model's restrictions, or its recursive order."""
        return self.model.identification

    @property
    def tested(self) -> list[Restriction]:
        """The restrictions that a rotation can fail: signs first, then narratives."""
        return self._signs + narratives_in(self.identification)

    @property
    def _signs(self) -> list[Restriction]:
        restrictions = self.identification.restrictions
        return [each for each in restrictions if each.kind == "sign"]

    def candidate(self, key: Array, params: Params, batches: Array) -> Candidate:
        """Test `batches` times `BATCH` rotations of one draw, and choose one."""
        identification = self.identification
        past_key, trial_key, narrative_key = jax.random.split(key, 3)
        system = identification.reduced.solve(params).system
        if not identification.restrictions:
            return _recursive(identification, system)

        constraints = self._constraints(past_key, params, system)
        tally = self._try_batches(trial_key, constraints, batches)
        rotation = tally.rotation
        log_weight = jnp.log(tally.passed / (batches * BATCH))
        if constraints.zero_rows:
            rotated = rotate(system, identification.rotatable.columns, rotation)
            log_volume = log_gradient_volume(identification, rotated, self.units)
            log_weight += log_volume - tally.log_volume
        if constraints.narratives is not None:
            narratives = constraints.narratives
            log_weight -= sum(narratives.log_probabilities(narrative_key, rotation))
        log_weight = jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight)

        correlations = _correlations(identification, system, rotation)
        signs = jnp.where(jnp.sum(self.raised * correlations, axis=0) < 0, -1, 1)[None]
        return Candidate(
            rotation * signs, log_weight, tally.failures, correlations * signs
        )

    def _constraints(self, key: Array, params: Params, system: System) -> _Constraints:
        """Compute all that the rotations of one reduced form share."""
        identification = self.identification
        zero_rows = [
            response_rows(identification, system, zeros)
            for zeros in zeros_by_shock(identification).values()
        ]
        sign_rows = []
        for restriction in self._signs:
            rows = response_rows(identification, system, responses_in(restriction))
            sign_rows.append(restriction.sign * rows)
        narratives = self.narratives(key, params, system) if self.windows else None
        return _Constraints(zero_rows, sign_rows, narratives)

    def narratives(self, key: Array, params: Params, system: System) -> Narratives:
        """The narrative restrictions at one draw of the reduced form's past."""
        assert self.history is not None
        past = self.identification.reduced.draw_past(key, params, self.history)
        return Narratives.of(self.identification, self.windows, system, past)

    def _try_batches(
        self, key: Array, constraints: _Constraints, batches: Array
    ) -> _Tally:
        """Test batch after batch, keeping only one rotation that passed."""

        def add_batch(number: Array, tally: _Tally) -> _Tally:
            keys = jax.random.split(jax.random.fold_in(key, number), BATCH + 1)
            choice_key = keys[0]
            trial_keys = keys[1:]
            trials = jax.vmap(lambda key: self._try_one(key, constraints))(trial_keys)

            # The rotation in hand stands for all those that passed before.
            passed = jnp.asarray(~trials.failed.any(axis=1), float)
            odds = jnp.append(passed, tally.passed)
            chosen = jax.random.categorical(choice_key, jnp.log(odds))
            rotations = jnp.concatenate([trials.rotation, tally.rotation[None]])
            return _Tally(
                rotation=rotations[chosen],
                log_volume=jnp.append(trials.log_volume, tally.log_volume)[chosen],
                passed=odds.sum(),
                failures=tally.failures + trials.failed.sum(axis=0),
            )

        empty = _Tally(
            rotation=jnp.eye(len(self.identification.names)),
            log_volume=jnp.zeros(()),
            passed=jnp.zeros(()),
            failures=jnp.zeros(len(self.tested)),
        )
        return lax.fori_loop(0, batches, add_batch, empty)

    def _try_one(self, key: Array, constraints: _Constraints) -> _TestedRotation:
        """Draw a rotation that meets the zeros, and test it against the rest."""
        names = self.identification.names
        rotation, log_volume = draw_rotation(
            key, self.identification, constraints.zero_rows
        )
        margins = self._margins(rotation, constraints)

        # A column and its negative are equally likely: take the one that meets the
        # shock's first sign.
        flips: dict[str, Array] = {}
        failed = []
        for restriction, margin in zip(self.tested, margins, strict=True):
            if "sign" in restriction:
                shock = restriction.shock
                if shock not in flips:
                    flips[shock] = jnp.sign(margin[0])
                margin = margin * flips[shock]
            failed.append(~jnp.all(margin > 0))
        signs = jnp.stack([flips.get(name, jnp.ones(())) for name in names])
        return _TestedRotation(
            rotation * signs[None], log_volume, jnp.array(failed, bool)
        )

    def _margins(self, rotation: Array, constraints: _Constraints) -> list[Array]:
        """A vector of margins for each of `tested`."""
        margins = []
        for restriction, rows in zip(self._signs, constraints.sign_rows, strict=True):
            column = self.identification.names.index(restriction.shock)
            margins.append(rows @ rotation[:, column])
        if constraints.narratives is not None:
            scalars = constraints.narratives.margins(rotation)
            margins += [margin[None] for margin in scalars]
        return margins


def candidate(
    item: tuple[Array, Params], key: Array, rotator: Rotator, batches: Array
) -> Candidate:
    """`Rotator.candidate` for a numbered draw, as `map_particles` takes it."""
    number, params = item
    return rotator.candidate(jax.random.fold_in(key, number), params, batches)


def raised_mask(
    identification: Identification, raised: Mapping[str, str]
) -> np.ndarray:
    """(variables, shocks) one where a shock is to raise a variable, and else zero."""
    errors = identification.reduced.shocks
    variables = [errors[column] for column in identification.rotatable.columns]
    mask = np.zeros((len(variables), len(variables)))
    for shock, variable in raised.items():
        mask[variables.index(variable), identification.names.index(shock)] = 1.0
    return mask


def _correlations(
    identification: Identification, system: System, rotation: Array
) -> Array:
    """(size, size) the impacts of the rotated shocks, in sds of the VAR's errors."""
    rotatable = identification.rotatable
    impact = system.motion.impact[np.ix_(rotatable.rows, rotatable.columns)]
    return impact @ rotation / jnp.linalg.norm(impact, axis=1, keepdims=True)


def _recursive(identification: Identification, system: System) -> Candidate:
    """The one rotation that makes the impact lower triangular in the given order."""
    columns = np.array(identification.rotatable.columns)
    rows = np.array(identification.rotatable.rows)
    ordered = rows[np.array(identification.order)]
    impact = system.motion.impact[ordered][:, columns]
    basis, _, _ = gram_schmidt(impact, len(columns))
    return Candidate(
        rotation=basis.T,
        log_weight=jnp.zeros(()),
        failures=jnp.zeros(0),
        correlations=_correlations(identification, system, basis.T),
    )
