"""The two priors of the switching model that numpyro lacks.

A saved result describes a prior by its class name and its fields, so both must stay.
"""

import itertools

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

    The likelihood and the other priors do not change when regimes are relabelled.
    Sorting the intercepts, with the density summed over all labellings, therefore
    leaves the evidence exact and removes K! - 1 copies of each mode.

    Attributes:
        means, sds: (regimes,) of the variables before they are sorted.
    """

    support = constraints.ordered_vector
    pytree_data_fields = ("means", "sds")

    def __init__(self, means: np.ndarray, sds: np.ndarray) -> None:
        self.means = means
        self.sds = sds
        super().__init__((), np.shape(means), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.event_shape
        noise = jax.random.normal(key, shape)
        means = jnp.broadcast_to(self.means, shape)
        sds = jnp.broadcast_to(self.sds, shape)
        return jnp.sort(means + sds * noise)

    def log_prob(self, value: Array) -> Array:
        """The log density of one sorted vector."""
        count = len(value)
        # Entry (i, j) is the log density of the i-th value under the j-th law.
        pairs = norm.logpdf(value[:, None], self.means[None], self.sds[None])
        permutations = list(itertools.permutations(range(count)))
        labellings = np.eye(count)[permutations].reshape(-1, count**2)
        return logsumexp(labellings @ pairs.ravel())


class HierarchicalVariances(dist.Distribution):
    """variance_k ~ InvGamma(c0, C0), with C0 ~ Gamma(g0, G0) integrated out.

    The notation is that of Moramarco's appendix A.3: c0 and g0 are shapes, G0 a rate.
    """

    support = constraints.independent(constraints.positive, 1)
    pytree_data_fields = ("c0", "g0", "G0")

    def __init__(self, count: int, c0: float, g0: float, G0: float) -> None:
        self.c0 = float(c0)
        self.g0 = float(g0)
        self.G0 = float(G0)
        super().__init__((), (count,), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        # One gamma variable for each regime, and a last one for the common scale.
        shapes = jnp.append(jnp.full(self.event_shape, self.c0), self.g0)
        shapes = jnp.broadcast_to(shapes, (*sample_shape, len(shapes)))
        gammas = jax.random.gamma(key, shapes)
        common_scale = gammas[..., -1:] / self.G0
        return common_scale / gammas[..., :-1]

    def log_prob(self, value: Array) -> Array:
        """The log density of one vector."""
        count = len(value)
        shape = self.g0 + count * self.c0  # of the common scale, given the variances
        log_constant = (
            self.g0 * jnp.log(self.G0)
            + gammaln(shape)
            - gammaln(self.g0)
            - count * gammaln(self.c0)
        )
        return (
            log_constant
            - (self.c0 + 1) * jnp.log(value).sum()
            - shape * jnp.log(self.G0 + jnp.sum(1 / value))
        )
