"""The two priors of the switching model that numpyro lacks."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, logsumexp
from jax.scipy.stats import norm
from numpyro.distributions import constraints


class SortedNormal(dist.Distribution):
    """Independent normal variables, sorted.

    The likelihood and the other priors do not change when regimes are relabelled. Sorting the intercepts, with
    the density summed over all labellings, therefore leaves the evidence exact and removes K! - 1 copies of each mode.
    """

    support = constraints.ordered_vector
    pytree_data_fields = ("means", "sds")

    def __init__(self, means: Any, sds: Any) -> None:
        self.means, self.sds = means, sds
        super().__init__((), np.shape(means), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws."""
        noise = jax.random.normal(key, sample_shape + self.event_shape)
        return jnp.sort(
            jnp.broadcast_to(self.means, noise.shape)
            + jnp.broadcast_to(self.sds, noise.shape) * noise
        )

    def log_prob(self, value: Array) -> Array:
        """The log density of one sorted vector."""
        count = len(value)
        table = norm.logpdf(value[:, None], self.means[None], self.sds[None])
        labellings = np.eye(count)[list(itertools.permutations(range(count)))].reshape(
            -1, count**2
        )
        return logsumexp(labellings @ table.ravel())


class HierarchicalVariances(dist.Distribution):
    """variance_k ~ InvGamma(c0, C0) with C0 ~ Gamma(g0, G0) integrated out (Moramarco, A.3)."""

    support = constraints.independent(constraints.positive, 1)
    pytree_data_fields = ("c0", "g0", "G0")

    def __init__(self, count: int, c0: float, g0: float, G0: float) -> None:
        self.c0, self.g0, self.G0 = float(c0), float(g0), float(G0)
        super().__init__((), (count,), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws."""
        shapes = jnp.append(jnp.full(self.event_shape, self.c0), self.g0)
        draws = jax.random.gamma(
            key, jnp.broadcast_to(shapes, (*sample_shape, len(shapes)))
        )
        return draws[..., -1:] / self.G0 / draws[..., :-1]

    def log_prob(self, value: Array) -> Array:
        """The log density of one vector."""
        total = self.g0 + len(value) * self.c0
        norming = (
            self.g0 * jnp.log(self.G0)
            + gammaln(total)
            - gammaln(self.g0)
            - len(value) * gammaln(self.c0)
        )
        return (
            norming
            - (self.c0 + 1) * jnp.log(value).sum()
            - total * jnp.log(self.G0 + jnp.sum(1 / value))
        )
