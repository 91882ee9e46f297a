"""The ways other than SMC in which a family can offer its posterior."""

import abc
from collections.abc import Callable

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from bridgejax.backend.runtime import PyTree
from bridgejax.families.prior import Params


class ExactPosterior(abc.ABC):
    """The posterior given the complete rows of a sample. A subclass is a pytree.

    If the data have gaps, the full posterior is this one times the likelihood of the
    other rows, and `estimate` tempers over that factor.

    Attributes:
        log_evidence: that of the complete rows; NaN if there is none.
    """

    log_evidence: float

    @property
    @abc.abstractmethod
    def diagnostics(self) -> dict[str, float]:
        """What the closed form chose from the data, for `Posterior.diagnostics`."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The numbers in one draw."""

    @property
    @abc.abstractmethod
    def has_gaps(self) -> bool:
        """Whether some rows are left over."""

    @property
    @abc.abstractmethod
    def conjugate(self) -> bool:
        """Whether `redraw` and `redraw_partly` are available."""

    @abc.abstractmethod
    def draw(self, key: Array) -> Params:
        """One independent draw. Traceable."""

    @abc.abstractmethod
    def redraw_partly(
        self,
        key: Array,
        params: Params,
        path: Array,
        power: ArrayLike,
        dates: ArrayLike | None = None,
    ) -> tuple[Params, Array]:
        """Fill the gaps at `params`, then draw given them and a future path. Traceable.

        The path is (rows, observables) and may be empty. Its first `dates` count, by
        default all, with their likelihood raised to `power`. The second result is the
        log ratio, new over present, of what the power leaves out of that likelihood.
        """

    def redraw(self, key: Array, params: Params, path: Array) -> Params:
        """`redraw_partly` at full power: the move of Waggoner and Zha (1999)."""
        return self.redraw_partly(key, params, path, 1.0)[0]

    @abc.abstractmethod
    def log_complete(self, params: Params) -> Array:
        """The log-likelihood of the complete rows. Traceable."""

    @abc.abstractmethod
    def log_prior(self, params: Params) -> Array:
        """The log prior density, which may depend on the data. Traceable."""


class GibbsSampler(abc.ABC):
    """The steps of one chain, all traceable. A subclass is a pytree.

    `inference.gibbs` runs many side by side. The state of a chain is any pytree.
    """

    @property
    @abc.abstractmethod
    def diagnostics(self) -> dict[str, float]:
        """What was chosen from the data, for `Posterior.diagnostics`."""

    @abc.abstractmethod
    def start(self, key: Array) -> PyTree:
        """A state from which to start. Different keys give dispersed ones."""

    @abc.abstractmethod
    def start_at(self, params: Params) -> PyTree:
        """A state with these parameters, and any latent values."""

    @abc.abstractmethod
    def sweep(self, key: Array, state: PyTree) -> PyTree:
        """Update everything once."""

    @abc.abstractmethod
    def sweep_latent(self, key: Array, state: PyTree) -> PyTree:
        """Update the latent values once, and leave the parameters as they are."""

    @abc.abstractmethod
    def params(self, state: PyTree) -> Params:
        """The parameters and the latent values of a state."""


def run_chain(
    sweep: Callable[[Array, PyTree], PyTree],
    key: Array,
    state: PyTree,
    sweeps: ArrayLike,
) -> PyTree:
    """The state of a Markov chain after so many sweeps. Traceable."""

    def advance(number: Array, state: PyTree) -> PyTree:
        return sweep(jax.random.fold_in(key, number), state)

    return lax.fori_loop(0, sweeps, advance, state)
