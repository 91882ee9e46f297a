import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import bridgejax as bj
from bridgejax.backend.parallel import map_particles
from bridgejax.families.dsge.equilibrium import ROOT_SPLIT
from bridgejax.families.dsge.solutions.doubling import solve_by_doubling
from bridgejax.families.dsge.solutions.solver import solve
from bridgejax.families.dsge.timing import Jacobians
from bridgejax.families.linear import solve_at
from tests.support import key


def linearise_and_solve(params, model):
    equilibrium = model.equilibrium
    timing = equilibrium.timing
    derivatives = equilibrium.approximate(equilibrium.steady_state(params)).conditions
    _, jacobians, nonzero = timing.conditions(derivatives)
    return jacobians, solve(jacobians, timing.led, timing.lagged, nonzero)


def by_qz(lead, now, lag, lagged, led):
    """The policy and the status by ordered QZ, on (x_{t-1}[lagged], x_t)."""
    b = len(lagged)
    eye = np.eye(len(now))
    left = linalg.block_diag(np.eye(b), lead @ eye[list(led)])
    right = np.block([[np.zeros((b, b)), eye[list(lagged)]], [-lag, -now]])
    *_, alpha, beta, _, z = linalg.ordqz(
        right, left, sort=lambda a, c: np.abs(a) < ROOT_SPLIT * np.abs(c)
    )
    stable = np.sum(np.abs(alpha) < ROOT_SPLIT * np.abs(beta))
    if stable != b:
        return None, bj.Status.INDETERMINATE if stable > b else bj.Status.EXPLOSIVE
    return z[b:, :b] @ np.linalg.inv(z[:b, :b]), bj.Status.OK


@pytest.mark.parametrize(
    "model",
    [bj.models.an_schorfheide(), bj.models.smets_wouters("cai2020")],
    ids=lambda m: m.name,
)
def test_solver_agrees_with_qz_over_the_prior(model):
    draws = model.prior.sample(key(1), 2048)
    jacobians, (policy, _, status) = map_particles(linearise_and_solve, draws, model)
    lead, now, lag, _ = jacobians
    for i in range(2048):
        expected, verdict = by_qz(
            lead[i],
            now[i],
            lag[i],
            model.equilibrium.timing.lagged,
            model.equilibrium.timing.led,
        )
        assert status[i] == verdict, i
        if expected is not None:
            np.testing.assert_allclose(
                policy[i], expected, atol=1e-6 * np.abs(expected).max()
            )
    assert (status == bj.Status.INDETERMINATE).sum() > 10


def test_leeper_regimes():
    """Active money needs passive taxes and the reverse.

    In the reverse case inflation must stabilise debt.
    """

    def equations(lead, now, lag, e, p):
        return [
            lead.pi - p.money * now.pi - e.policy,
            p.debt * lag.b - now.pi + e.tax - now.b,
        ]

    model = bj.models.dsge(
        equations,
        lambda now, lag, p: {"y": now.pi},
        {"money": 1.5, "debt": 0.9},
        variables=["pi", "b"],
        shocks=["policy", "tax"],
    )
    expected = {
        (1.5, 0.9): "OK",
        (0.5, 1.1): "OK",
        (0.5, 0.9): "INDETERMINATE",
        (1.5, 1.1): "EXPLOSIVE",
    }
    for (money, debt), verdict in expected.items():
        status = solve_at({"money": money, "debt": debt}, model).status
        assert bj.Status(int(status)).name == verdict
    fiscal = solve_at({"money": 0.5, "debt": 1.1}, model).system
    assert fiscal.named.lagged[0, 0] == pytest.approx(1.1 - 0.5)


def test_singular_contemporaneous_matrix():
    stable = np.array([[0.5, 2.5], [0.0, 0.5]])
    unstable = np.array([[2.0, 0.0], [2.5, 2.0]])

    def equations(lead, now, lag, e, p):
        ahead, current, behind = (jnp.array([x.k, x.c]) for x in (lead, now, lag))
        return ahead - (stable + unstable) @ current + unstable @ stable @ behind + e.u

    model = bj.models.dsge(
        equations,
        lambda now, lag, p: {"y": now.k},
        {"unused": 0.0},
        variables=["k", "c"],
        shocks=["u"],
    )
    system, _, status = solve_at({"unused": 0.0}, model)
    assert np.linalg.det(stable + unstable) == 0 and status == bj.Status.OK
    np.testing.assert_allclose(system.named.lagged, stable, atol=1e-9)


@pytest.mark.parametrize("form", [solve, solve_by_doubling], ids=["kernel", "jax"])
def test_rounding_does_not_mend_a_failed_rank_condition(form):
    """An exogenous process explodes, and the one variable that could jump is stable.

    The roots have the right count. Mixing the equations adds only rounding error.
    """
    rng = np.random.default_rng(0)

    def mixed(phi, rho):
        lead, now, lag, shock = (
            [[1], [0]],
            [[-phi, 1], [0, -1]],
            [[0], [rho]],
            [[0], [1]],
        )
        mixing = rng.normal(size=(2, 2))
        return Jacobians(*(mixing @ part for part in (lead, now, lag, shock)))

    def statuses(phis, rhos):
        cases = jax.tree.map(lambda *parts: np.stack(parts), *map(mixed, phis, rhos))
        settings = ((0,), (1,), None) if form is solve else ((0,), (1,))
        return jax.vmap(lambda jacobians: form(jacobians, *settings))(cases).status

    stable, unstable = rng.uniform(0.2, 0.99, 200), rng.uniform(1.01, 2.0, 200)
    assert (statuses(stable, unstable) != bj.Status.OK.value).all()
    assert (statuses(unstable, stable) == bj.Status.OK.value).all()
