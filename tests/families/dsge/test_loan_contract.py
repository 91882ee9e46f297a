import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from bridgejax.families.dsge.library import financial_frictions


def test_financial_contract_against_autodiff():
    """The elasticities' closed forms agree with the nonlinear contract."""
    spread = 1.02**0.25
    sig = jax.jit(financial_frictions.dispersion)(0.05, spread)
    c = financial_frictions.contract(sig, spread)
    assert c.leverage_elasticity == pytest.approx(0.05)

    def G(w, sig):
        return norm.cdf(jnp.log(w) / sig - sig / 2)

    def share(w, sig):
        return w * (1 - norm.cdf(jnp.log(w) / sig + sig / 2)) + G(w, sig)

    def conditions(logs):
        w, premium, leverage, sig = jnp.exp(logs)
        net = share(w, sig) - c.monitoring * G(w, sig)
        slope = jax.grad(share)(w, sig)
        loss = c.monitoring * jax.grad(G)(w, sig)
        multiplier = slope / (slope - loss)
        optimal = (1 - share(w, sig)) * premium + multiplier * (premium * net - 1)
        break_even = premium * net - (1 - 1 / leverage)
        losses = premium * c.monitoring * G(w, sig)
        return jnp.array([optimal, break_even, losses])

    @jax.jit
    def value_and_jacobian(logs):
        return conditions(logs), jax.jacfwd(conditions)(logs)

    point = jnp.log(jnp.array([c.threshold, spread, 1 / c.equity, sig]))
    value, jacobian = value_and_jacobian(point)
    np.testing.assert_allclose(value[:2], 0, atol=1e-10)
    elasticities = -np.linalg.solve(jacobian[:2, :2], jacobian[:2, 2:])[1]
    np.testing.assert_allclose(elasticities, [0.05, c.risk_elasticity], rtol=1e-8)
    # Monitoring losses, with the threshold following from the lenders' zero profit.
    losses = (
        jacobian[2, 1:] - jacobian[2, 0] * jacobian[1, 1:] / jacobian[1, 0]
    ) / value[2]
    to_share = c.loss_share_elasticity
    expected = [1 - to_share, to_share / (1 / c.equity - 1), c.loss_risk_elasticity]
    np.testing.assert_allclose(losses, expected, rtol=1e-8)
