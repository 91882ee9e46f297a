import math

import jax
import numpy as np
import pytest
from scipy import special, stats

import bridgejax as bj
from tests.dynare.texts import HEAD, ar, solved


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("-2^2", -4),
        ("2^-1^2", 0.5),
        ("1d-2 + .5E1", 5.01),
        ("8/2/2 - 1 - 1", 0),
        ("(1 < 2) + (2 != 2) + (3 >= 3)", 2),
        ("EXP(Ln(2))", 2),
        ("+".join(["1"] * 5000), 5000),
        ("-" * 2001 + "1", -1),
    ],
    ids=lambda value: str(value)[:20],
)
def test_arithmetic(read, expression, value):
    assert read(ar(f"a = 0; b = {expression};")).params["b"] == pytest.approx(value)


FUNCTIONS = {
    **{
        f"{name}(x)": getattr(np, name)
        for name in ("exp", "log", "log10", "sqrt", "cbrt")
    },
    **{
        f"{n}{h}(x)": getattr(np, n + h)
        for n in ("sin", "cos", "tan")
        for h in ("", "h")
    },
    **{
        f"{name}(x)": getattr(np, name)
        for name in ("asin", "acos", "atan", "asinh", "atanh")
    },
    "acosh(1 + x)": lambda x: np.acosh(1 + x),
    "abs(-x) * sign(x)": abs,
    "max(x, 0.1) + min(2*x, 1)": lambda x: 3 * x,
    "erf(x) - 2*erfc(x)": lambda x: special.erf(x) - 2 * special.erfc(x),
    "normcdf(x) + normcdf(x, 1, 2)": lambda x: stats.norm.cdf([x, (x - 1) / 2]).sum(),
    "normpdf(x) + normpdf(x, 1, 2)": lambda x: stats.norm.pdf(x, [0, 1], [1, 2]).sum(),
    "norminv(x)": stats.norm.ppf,
    "logncdf(x, 1, 2)": stats.lognorm(2, scale=math.e).cdf,
    "x^x / (1 + x)^2 * (x > 0)": lambda x: x**x / (1 + x) ** 2,
}


def test_every_function_has_its_value_and_its_slope_on_the_host_and_traced(read):
    names = [f"y{i}" for i in range(len(FUNCTIONS))]
    lines = "".join(f"{y} = {text};" for y, text in zip(names, FUNCTIONS, strict=True))
    mod = read(
        f"var x {' '.join(names)}; varexo e; parameters a; a = 0.3;"
        "shocks; var e = 1; end;"
        f"model; x = a + e; {lines} end; steady_state_model; x = a; {lines} end;"
    )
    values = np.array(
        [[f(0.3 + h) for h in (0, 1e-6, -1e-6)] for f in FUNCTIONS.values()]
    )
    slopes = (values[:, 1] - values[:, 2]) / 2e-6
    solution = solved(mod)
    np.testing.assert_allclose(solution.steady_state[1:], values[:, 0], rtol=1e-12)
    np.testing.assert_allclose(solution.responses(0).iloc[0, 1:], slopes, rtol=1e-7)
    equilibrium = mod.model.equilibrium
    traced = jax.jit(lambda p: equilibrium.approximate(equilibrium.steady_state(p)))(
        mod.params
    )
    on_host = equilibrium.approximate(equilibrium.steady_state(mod.params))
    np.testing.assert_allclose(traced.conditions.slopes, on_host.conditions.slopes)


GROWTH = """
var c k $K_t$ (long_name='Capital; at the start') a; varexo e unused;
parameters alpha beta spare;
{declarations}
alpha = 0.3; beta = 0.95;
model;
  # output = exp(a) * {capital}^alpha;
  [name='Euler']
  1/c = beta/c(+1) * alpha * exp(a(1)) * {next}^(alpha(+1) - 1);
  c + {next} = output;
  a - 0.9*a(-1) - e;
end;
shocks; var e; stderr 0.01; end;
{steady}
stoch_simul(order=1{options});
"""
CAPITAL = 0.285 ** (1 / 0.7)


def growth(declarations="", dates=("k(-1)", "k"), options="", steady=None):
    steady = steady or "initval; k = 1; c = k/2; end; steady;"
    return GROWTH.format(
        declarations=declarations,
        capital=dates[0],
        next=dates[1],
        steady=steady,
        options=options,
    )


@pytest.mark.parametrize(
    "text",
    [
        growth(),
        growth("predetermined_variables k;", ("k", "k(+1)")),
        growth(
            steady="steady_state_model; spare = alpha*beta; power = 1/(1 - alpha);"
            "k = spare^power; c = k^alpha - k; end;"
        ),
    ],
    ids=["initval", "predetermined", "formula"],
)
def test_the_growth_model_has_its_closed_form(read, text):
    """Brock and Mirman (1972): k = alpha beta exp(a) k(-1)^alpha."""
    mod = read(text)
    solution = solved(mod)
    assert mod.model.shocks == ("e", "unused") and mod.data is None
    assert solution.steady_state["k"] == pytest.approx(CAPITAL)
    responses = solution.responses(1)
    np.testing.assert_allclose(responses["e", "k"], CAPITAL * np.array([0.01, 0.012]))
    assert not responses["unused"].any(axis=None)
    assert solution.plot(["k"]).axes[0].get_title("left") == "Capital; at the start"


def test_loglinear_takes_logs_and_needs_positive_levels(read):
    solution = solved(read(ar(tail="stoch_simul(loglinear);")))
    assert solution.steady_state["y"] == pytest.approx(math.log(2))
    np.testing.assert_allclose(solution.responses(1)["e", "y"], [0.5, 0.25])
    with pytest.raises(bj.ModelError, match="steady state of a is not finite"):
        solved(read(growth(options=", loglinear")))


def test_the_steady_state_block_sets_parameters_at_each_point(read):
    mod = read(ar("a = 0.5;", "steady_state_model; b = 3*(1 - a); y = 3; end;"))
    assert mod.params["b"] == 1.5
    assert bj.solve(mod.model, {"a": 0.9}).steady_state["y"] == pytest.approx(3)


def test_operators_that_move_dates(read):
    mod = read("""
    var y gap change known late; varexo e;
    model;
      y = 0.5*y(-1) + 1 + e;
      gap = y / STEADY_STATE(y);
      change = diff(diff(y));
      known = EXPECTATION(-2)(y(+1));
      late = e(-2) + e(+1) + y(+2);
    end;
    initval; e = 1; y = 1; end; shocks; var e = 1; end;
    """)
    solution = solved(mod)
    y = 0.5 ** np.arange(4)
    assert solution.steady_state.tolist() == pytest.approx([4, 1, 0, 4, 6])
    expected = [
        y,
        y / 4,
        np.diff([0, 0, *y], 2),
        [0, 0, 0.125, 0.0625],
        y / 4 + [0, 0, 1, 0],
    ]
    np.testing.assert_allclose(solution.responses(3).T, expected, atol=1e-12)


def test_trend_variables_are_divided_out(read):
    common = "varexo e; shocks; var e = 1; end; initval; g = 1; x = 1; end;"
    growing = read(f"""
    var g; trend_var(growth_factor=g) A; var(deflator=A) x; {common}
    model; g = 1.02 + e; x = 0.5*x(-2) + 0.1*x(+1) + A(-1); end;""")
    by_hand = read(f"""
    var g x; {common}
    model; g = 1.02 + e; x = 0.5*x(-2)/g/g(-1) + 0.1*x(+1)*g(+1) + 1/g; end;""")
    np.testing.assert_allclose(
        solved(growing).responses(4), solved(by_hand).responses(4)
    )


def test_static_equations_pin_down_a_unit_root(read):
    mod = read("var p; varexo e; model; [static] p = 7; [dynamic] p = p(-1) + e; end;")
    assert solved(mod).steady_state["p"] == pytest.approx(7)


def test_other_ways_to_declare(read):
    mod = read("""
    var a; varexo_det tax; model_local_variable half $h$; change_type(parameters) a;
    model; #half = 0.5; [endogenous='y'] y = a*y(-1) + half*b|p + tax + e|x; end;
    a = 0.5;
    b = 2;
    initval; tax = 1; end;""")
    assert mod.model.shocks == ("e",) and solved(
        mod
    ).steady_state.to_dict() == pytest.approx({"y": 4})


def test_shocks_accumulate_and_corr_uses_the_variances_of_its_own_block(read):
    text = """var x y z; varexo u v w; model; x = u; y = v; z = w; end;
    shocks; corr u, v = 0.5; var v = 4; var u; stderr 3; end;
    shocks; var u = 16; var w = 1; var w, v = -0.5; end;"""
    covariance = [[16, 3, 0], [3, 4, -0.5], [0, -0.5, 1]]
    impact = solved(read(text)).responses(0).to_numpy().reshape(3, 3).T
    np.testing.assert_allclose(impact, np.linalg.cholesky(covariance), atol=1e-12)
    again = read(text + "shocks(overwrite); var v = 1; end;")
    assert solved(again).moments()["sd"].tolist() == pytest.approx([0, 1, 0])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    text = "// Galí\n" + ar().replace("var y", "VAR y (long_name='Déficit')")
    mod = read(text.replace("\n", newline).encode(encoding))
    assert mod.model.long_names == {"y": "Déficit"} and mod.params["a"] == 0.5


def test_a_higher_order_warns(read):
    with pytest.warns(bj.BridgeWarning, match="line 5, column 1: .*order 3"):
        read(ar(tail="stoch_simul(order=3);"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            ar(tail="extended_path(periods=9);"),
            "line 5, column 1: extended_path asks for an extended path",
        ),
        (ar(tail="occbin_constraints; name 'z'; end;"), "line 5, column 1: .* occbin"),
        (ar("a = 2^3^2;"), "line 2, column 7: Two powers"),
        (ar("a = 0.5\nb = 1;"), "line 3, column 1: .*semicolon missing"),
        (ar("a = 0.5;"), "line 1, column 31: .*needs 'b', but the file never sets it"),
        (ar("a = 0.5; b = log(-1);"), "line 2, column 10: .*value nan"),
        (ar("varexo y;"), "line 2, column 8: 'y' is already declared"),
        (ar("var z;"), "line 3, column 1: .*1 equations for 2 variables"),
        (ar("/* open"), "line 2, column 1: This comment is never closed"),
        (
            HEAD + "model; y = yy; end;",
            "line 2, column 12: Unknown name 'yy'. Did you mean 'y'",
        ),
        (HEAD + "model; y = f(e); end;", "column 12: .*external function"),
        (HEAD + "model; y = y(a); end;", "column 12: .*whole number"),
        (HEAD + "model; #c = y; c(+1) = e; end;", "column 16: .*cannot have a lead"),
        (HEAD + "model; y = exp(e, 1); end;", "column 12: exp does not take 2"),
        (HEAD + "model; y = e;", "line 2, column 1: This block lacks its `end;`"),
        (HEAD + "model; y = " + "(" * 70 + "e" + ")" * 70 + "; end;", "64 deep"),
        (
            "var y z;\nmodel; y = 1; y = 2; end;",
            "line 1, column 7: No equation uses .*'z'",
        ),
        (
            ar(tail="shocks; var e = -1; end;"),
            "line 5, column 9: A variance cannot be -1",
        ),
        ("", "no model block"),
    ],
    ids=range(19),
)
def test_faults_have_a_place(read, text, message):
    with pytest.raises(bj.ModelError, match=f"m.mod, .*{message}"):
        read(text)


def test_a_wrong_steady_state_names_its_equation(read):
    text = ar(tail="steady_state_model; y = 1; end;").replace(
        "model; y", "model; [name='law'] y", 1
    )
    with pytest.raises(
        bj.ModelError, match=r"'law, at m.mod, line 3, column 8' is off"
    ):
        solved(read(text))
