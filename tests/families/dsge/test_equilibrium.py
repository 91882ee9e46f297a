"""An equilibrium from JAX equations and one from a file serve a method alike."""

import jax
import numpy as np
import pytest

import bridgejax as bj
from bridgejax.families.dsge.equations import Term
from bridgejax.families.dsge.solutions.first_order import FirstOrder

TEXT = """var pi r; varexo e; parameters phi; phi = 2;
model; r = pi(+1) + e; [name='policy'] r = phi*(exp(pi) - 1); end;
shocks; var e = 1; end;
"""


def equations(lead, now, lag, shock, p):
    return {
        "Fisher": now.r - lead.pi - shock.e,
        "policy": now.r - p.phi * (jax.numpy.exp(now.pi) - 1),
    }


@pytest.fixture(params=["JAX", "file"])
def equilibrium(request, tmp_path):
    if request.param == "JAX":
        names = {"variables": ["pi", "r"], "shocks": ["e"]}
        return bj.models.dsge(equations, None, {"phi": 2.0}, **names).equilibrium
    (tmp_path / "m.mod").write_text(TEXT)
    return bj.read_mod(tmp_path / "m.mod").model.equilibrium


def test_an_equation_is_found_by_name_or_number(equilibrium):
    row_of = equilibrium.equations.row_of
    assert row_of("policy") == row_of(2) == 1
    for wrong, message in (("rule", "Unknown equation"), (3, "are 2 equations")):
        with pytest.raises(bj.ModelError, match=message):
            row_of(wrong)


def test_the_equations_have_derivatives_of_any_order(equilibrium):
    def policy(pi):
        point = dict.fromkeys(equilibrium.equations.terms, 0.0) | {Term("pi"): pi}
        return equilibrium.equations.values({"phi": 2.0}, point)[1]

    assert jax.grad(jax.grad(policy))(0.5) == pytest.approx(-2 * np.exp(0.5))


def test_an_equation_is_replaced(equilibrium):
    stronger = equilibrium.with_equation(
        "policy", lambda read, p: read(Term("r")) - 2 * p.phi * read(Term("pi"))
    )
    assert stronger.read_again().equations.row_of("policy") == 1
    for own, slope in ((stronger, 4), (equilibrium, 2)):
        impact = bj.solve(FirstOrder(own)).responses(0)["e"].iloc[0]
        assert impact.to_dict() == pytest.approx({"pi": 1 / slope, "r": 1})
