"""Linear complementarity problems, by guessing which rows bind and verifying it.

Each row has a multiplier, and the rows are `free + slopes @ multipliers`. A row that
binds sits at its target, and the multiplier of any other is zero. The binding block of
`slopes` is inverted by principal pivots (Cottle, Pang and Stone 1992), so that a new
guess costs only as many rank-one updates as it has changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import epsilon
from bridgejax.backend.parallel import out_of_step

#: So many guesses change all that was wrong in the last, as OccBin's do. Later ones
#: start again from nothing and change only the first such entry, which breaks most
#: cycles (Murty 1974).
_BOLD_GUESSES = 12
_CAUTIOUS_GUESSES = 60


class Tableau(NamedTuple):
    """The slopes, with the roles of row and multiplier swapped where a row binds.

    Attributes:
        matrix: (rows, rows). Its binding block is the inverse of that of the slopes.
        binds: (rows,).
    """

    matrix: Array
    binds: Array

    def pivoted(self, wanted: Array, sizes: Array) -> "Tableau":
        """With the `wanted` rows binding, but for those that the others determine.

        `sizes` are the rows' usual slopes in their own multipliers.
        """
        least = epsilon(self.matrix) ** 0.6

        def priorities(tableau: Tableau) -> Array:
            pivots = jnp.abs(jnp.diagonal(tableau.matrix)) / sizes
            usable = jnp.where(pivots > least, pivots, 0.0)
            releases_first = jnp.where(tableau.binds, jnp.inf, usable)
            return jnp.where(tableau.binds != wanted, releases_first, 0.0)

        def pivot(tableau: Tableau) -> Tableau:
            matrix = tableau.matrix
            place = jnp.argmax(priorities(tableau))
            chosen = jnp.arange(len(wanted)) == place
            row = jnp.where(chosen, -1.0, matrix[place]) / matrix[place, place]
            column = jnp.where(chosen, 1.0, matrix[:, place])
            kept = jnp.where(chosen[:, None] | chosen[None], 0.0, matrix)
            return Tableau(kept - jnp.outer(column, row), tableau.binds ^ chosen)

        return lax.while_loop(lambda each: priorities(each).max() > 0, pivot, self)

    def multipliers(self, slopes: Array, gaps: Array) -> Array:
        """Those that move the binding rows by their (rows,) `gaps`."""
        found = jnp.zeros_like(gaps)
        for _ in range(2):  # the second pass removes the pivots' rounding
            left = jnp.where(self.binds, gaps - slopes @ found, 0.0)
            found += jnp.where(self.binds, self.matrix @ left, 0.0)
        return found


class LastGuess(NamedTuple):
    """The last guess, its tableau, and whether it was verified."""

    guess: Array
    tableau: Tableau
    verified: Array


def guess_and_verify(
    slopes: Array,
    sizes: Array,
    first_guess: Array,
    binding: Callable[[Array], Array],
    revised: Callable[[Array, Tableau], Array],
    wanted: Array,
) -> LastGuess:
    """Revise a guess until it confirms itself. Traceable, but not differentiable.

    Args:
        slopes: (rows, rows).
        sizes: (rows,) as `Tableau.pivoted` takes them.
        first_guess: a vector of whole numbers. Zeros say that nothing binds.
        binding: from a guess to the (rows,) that bind under it.
        revised: from a guess and its tableau to the guess that their outcome suggests.
        wanted: false if the answer will not be used, so that no time goes into it.
    """

    def unfinished(state: tuple[LastGuess, Array]) -> Array:
        last, tries = state
        return wanted & ~last.verified & (tries < _BOLD_GUESSES + _CAUTIOUS_GUESSES)

    def attempt(state: tuple[LastGuess, Array]) -> tuple[LastGuess, Array]:
        (guess, tableau, _), tries = state
        binds = binding(guess)
        tableau = tableau.pivoted(binds, sizes)
        suggested = revised(guess, tableau)
        wrong = suggested != guess
        verified = ~wrong.any() & (tableau.binds == binds).all()
        is_first = jnp.cumsum(wrong) == 1
        guess = jnp.where(is_first | (tries < _BOLD_GUESSES), suggested, guess)
        guess = jnp.where((tries == _BOLD_GUESSES - 1) & ~verified, 0, guess)
        return LastGuess(guess, tableau, verified), tries + 1

    nothing_binds = Tableau(slopes, jnp.zeros(len(slopes), bool))
    start = LastGuess(first_guess, nothing_binds, jnp.asarray(False))
    first = (start, jnp.int32(0))
    last, _ = out_of_step(lambda: lax.while_loop(unfinished, attempt, first))
    return last
