import jax.numpy as jnp
import numpy as np

from bridgejax.smc.particles import Particles, metropolis
from tests.support import assert_moments, key


def test_metropolis_accepts_at_the_hastings_rate():
    zeros = jnp.zeros(40_000)
    current = Particles(zeros, base=zeros, tilt=zeros, violation=zeros)
    proposed = Particles(zeros + 1, base=zeros - 0.2, tilt=zeros - 1, violation=zeros)
    _, accepted = metropolis(key(0), current, proposed, phi=0.5, log_correction=-0.3)
    assert_moments(np.asarray(accepted, float), np.exp(-1.0))
