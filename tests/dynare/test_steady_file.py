"""A steady state in MATLAB, read as formulas."""

import jax
import numpy as np
import pytest

import bridgejax as bj
from tests.dynare.texts import solved

#: In the steady state y^3 + y = b, and z = c y.
MODEL = """var y z; varexo e; parameters a b c; a = 1; b = 10; c = 3;
model; y^3 + y = b + 0.5*(y(-1) - steady_state(y)) + e; z = c*y; end;
shocks; var e = 1; end;
"""
FRAME = """function [ys,params,check] = m_steadystate(ys,exo,M_,options_)
for ii = 1:M_.param_nbr
  paramname = M_.param_names{ii};
  eval([ paramname ' = M_.params(' int2str(ii) ');']);
end
check = 0; options = optimset('Display', 'off');
%s
params = NaN(M_.param_nbr, 1);
for iter = 1:length(M_.params)
  eval([ 'params(' num2str(iter) ') = ' M_.param_names{iter} ';' ])
end
for ii = 1:M_.orig_endo_nbr
  varname = M_.endo_names{ii};
  eval(['ys(' int2str(ii) ') = ' varname ';']);
end
end

function r = cubic(x, b)
r = x^3 + x - b;
end
"""
OLD = """function [ys, check] = another_name(ys, exe)
global M_ b
b = M_.params(2); check = 0;
x = fsolve(@both, [1; 1]);
M_.params(3) = 6/x(1);
ys = [x(1) ...
      x(2)]';
"""
BOTH = "function f = both(x)\nglobal b\nf(1) = x(1)^3 + x(1) - b;\nf(2) = x(2) - 6;"
SOLVING = "y = fzero(@(x) cubic(x, b), 1);\n"


def framed(read, body, text=MODEL):
    return read(text, {"m_steadystate.m": FRAME % body})


@pytest.mark.parametrize(
    "body",
    [
        "y = 2; b = y^3 + y; z = c*y;",
        SOLVING + "z = fsolve(@(z) z - c*y, y);",
        "y = fzero(@cubic, [0 5], options, b); z = c*y;",
        """f = @(x) [cubic(x(1), b)
                     x(2) - c*x(1)];
        [x, ~, flag] = fsolve(f, [1, 1], options);
        if flag < 1, check = 1; return; end
        y = x(1); z = x(2);""",
        SOLVING + "if a == 0\nz = 0;\nelseif a == 1 z = c*y;\nelse\nz = 1;\nend",
    ],
)
def test_the_usual_frame_is_read(read, body):
    mod = framed(read, body)
    levels = mod.model.equilibrium.steady_state(mod.params).levels
    assert levels == pytest.approx({"y": 2, "z": 6})


def test_a_root_follows_the_parameters_in_a_trace(read):
    mod = read(MODEL, {"m_steadystate.m": OLD, "both.m": BOTH})
    assert solved(mod).steady_state.tolist() == pytest.approx([2, 6])

    def c_at(b):
        return mod.model.equilibrium.steady_state(mod.params | {"b": b}).params["c"]

    c, slope = jax.jit(jax.value_and_grad(c_at))(30.0)
    np.testing.assert_allclose([c, slope], [2, -6 / 9 / 28])


def test_a_helper_in_the_block(read):
    text = MODEL + "steady_state_model; [y, z] = levels(b, c); end;"
    helper = "function [y, z] = levels(b, c)\ny = fsolve(@(y) y^3 + y - b, 1); z = c*y;"
    mod = read(text, {"levels.m": helper})
    assert solved(mod).steady_state.tolist() == pytest.approx([2, 6])


@pytest.mark.parametrize(
    ("body", "changed"),
    [
        (SOLVING + "z = c*y + 0.1;", {}),
        (SOLVING + "z = c*y; if b > 20, check = 1; return; end", {"b": 30}),
        (SOLVING + "z = c*y; if a > 0, c = 3; z = 3*y; end", {"a": -1}),
        (SOLVING + "c = fsolve(@(c) c^2 + a, 1); z = c*y;", {}),
    ],
)
def test_what_is_no_steady_state_is_not_accepted(read, body, changed):
    mod = framed(read, body)
    with pytest.raises(bj.ModelError, match="steady state"):
        bj.solve(mod.model, mod.params | changed)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("y = 2;", "'z' has no value"),
        ("y = 2; z = det(6);", "line 7.*'det' cannot be read"),
        ("y = 2; z = [1 2]*[2; 2];", "line 7"),
        ("y = 2; z = 6; while z < 6, z = z + 1; end", "`while` cannot be read"),
        ("y = 2; z = 6; for i = 1:2, z = z + 1; end", "A loop cannot be read"),
        ("y = 2; z = 6; system('ls');", "`system"),
        ("y = 2; z = 6; w = eval('c = 1');", "line 7"),
        ("y = 2; z = 6; M_.Sigma_e = 4;", "`M_.Sigma_e` cannot be read"),
        ("y = 2; z = cubic(1);", "'b' has no value"),
    ],
)
def test_anything_else_keeps_its_refusal(read, body, message):
    with pytest.raises(
        bj.ModelError, match=f"m_steadystate.m.*{message}.*steady_state="
    ):
        framed(read, body)


def test_an_estimated_parameter_cannot_choose_a_branch(read):
    text = MODEL + "estimated_params; a, normal_pdf, 1, 1; end;"
    with pytest.raises(bj.ModelError, match="'a' chooses a branch"):
        framed(read, "y = 2; z = 6; if a > 0, z = c*y; end", text)
