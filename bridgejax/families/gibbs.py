"""A posterior whose conditional laws can be drawn from in turn."""

import abc

from jax import Array

from bridgejax.backend.runtime import PyTree
from bridgejax.families.prior import Params


class GibbsSampler(abc.ABC):
    """The steps of one chain, all traceable. A subclass is a pytree.

    `inference.gibbs.chains` runs many side by side. The state of a chain is any pytree.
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
