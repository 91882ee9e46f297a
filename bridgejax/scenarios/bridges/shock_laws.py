"""Non-Gaussian shocks, reached from a Student-t generator that is Gaussian given its scales."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.scipy.stats import t as student

from bridgejax.errors import ScenarioError
from bridgejax.priors.marginal import (
    NumpyroMarginal,
    in_current_precision,
    log_prob_on_support,
)
from bridgejax.scenarios.problem import Bounds

_NINTH_DECILE = {1: 3.078, 2: 1.886, 4: 1.533}  # of Student's t, by degrees of freedom


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ShockLaw:
    """The user's law, and a generator `centre + spread * t(dof)` with tails at least as heavy, down to Cauchy's."""

    law: Any
    centre: Array
    spread: Array
    support: Bounds
    dof: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, law: Any, count: int) -> "ShockLaw":
        """Fit the generator to `law`, which covers one shock or each of `count`."""
        if isinstance(law, str):
            raise ScenarioError(
                f"The shock law ({law}) of a loaded scenario was not saved. Write the scenario again."
            )
        law = in_current_precision(law)
        if law.event_shape != () or law.batch_shape not in ((), (1,), (count,)):
            raise ScenarioError(
                f"shock_law must be univariate, for all shocks or for each of the {count}; not {law.shape()}."
            )
        law = law.expand((count,))
        low, centre, high = np.quantile(
            NumpyroMarginal(law).sample(jax.random.key(0), 8192),
            [0.1, 0.5, 0.9],
            axis=0,
        )
        far = centre + (high - low) * np.array([-1e3, 1e3, -1e4, 1e4])[:, None]
        tails = np.asarray(log_prob_on_support(law, jnp.asarray(far)))
        with np.errstate(invalid="ignore"):
            index = np.nan_to_num(
                (tails[:2] - tails[2:]) / math.log(10) - 1, nan=np.inf
            ).min()
        dof = 4 if index > 3.9 else 2 if index > 1.9 else 1
        ends = (
            getattr(law.support, name, default)
            for name, default in (("lower_bound", -np.inf), ("upper_bound", np.inf))
        )
        spread = (high - low) / (2 * _NINTH_DECILE[dof])
        return cls(
            law,
            centre,
            spread,
            Bounds._make(
                [
                    *(
                        np.broadcast_to(np.asarray(end, float), (count,))
                        for end in ends
                    ),
                    spread,
                ]
            ),
            dof,
        )

    @property
    def depth(self) -> int:
        """The number of normal variables behind each scale."""
        return 2 if self.dof == 4 else 1

    def scales(self, noise: Array) -> Array:
        """The generator's standard deviations, from noise of shape (depth, dates, shocks)."""
        chi_square = (
            ndtri(ndtr(noise[0]) / 2) ** 2
            if self.dof == 1
            else -2 * log_ndtr(noise).sum(axis=0)
        )
        return self.spread[None] * jnp.sqrt(self.dof / chi_square)

    def log_density(self, shocks: Array) -> tuple[Array, Array]:
        """The log density of the shocks, moved just inside the support if need be, and their distance from it."""
        lower, upper, unit = (end[None] for end in self.support)
        inside = jnp.where(
            shocks <= lower,
            lower + unit / 20,
            jnp.where(shocks >= upper, upper - unit / 20, shocks),
        )
        log_densities = jax.vmap(lambda shock: log_prob_on_support(self.law, shock))(
            inside
        )
        return log_densities.sum(), Bounds(lower, upper, unit).violation(shocks)

    def weigh(self, shocks: Array) -> tuple[Array, Array]:
        """`log_density` less the generator's."""
        log_density, distance = self.log_density(shocks)
        return log_density - student.logpdf(
            shocks, self.dof, self.centre[None], self.spread[None]
        ).sum(), distance

    def sample(self, key: Array, dates: int) -> Array:
        """Shocks from the law itself."""
        law: dist.Distribution = self.law
        return jnp.asarray(law.sample(key, (dates,)), float)
