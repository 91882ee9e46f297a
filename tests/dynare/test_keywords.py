"""What becomes of Dynare's words, in which order, and by which of its versions."""

import re

import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from bridgejax.dynare import keywords
from tests.dynare.texts import CSV, ar, estimating, solved

FILES = {"d.csv": CSV}
ONLY_6 = "model_options(linear);"


def test_no_word_is_in_the_table_twice():
    seen = set()
    spaces = {"block": "command", "declaration": "command", "field": "option"}
    for row in re.split(r"\n(?! )", keywords._TABLE.strip()):
        kind, _, words = row.split(":")
        for word in words.split():
            entry = (spaces.get(kind, kind), re.split("[=/]", word)[0])
            assert entry not in seen
            seen.add(entry)


@pytest.mark.parametrize(
    ("options", "more", "name"),
    [
        (", endogenous_prior", "", "endogenous_prior"),
        (", dsge_var=0.8", "", "dsge_var"),
        (", conditional_likelihood", "", "conditional_likelihood"),
        (", lik_init=4", "", "lik_init"),
        ("", "irf_calibration; y, e, +; end;", "irf_calibration"),
        ("", "varexobs e;", "varexobs"),
        ("", "stoch_simul(partial_information);", "partial_information"),
        ("", "options_.Harvey_scale_factor = 100;\n", "harvey_scale_factor"),
        ("", "options_.prior_restrictions.status = 1;\n", "prior_restrictions"),
        ("", "a.prior(shape=beta, mean=0.5, stdev=0.1);\n", "prior"),
    ],
)
def test_what_would_change_the_posterior_is_refused(read, options, more, name):
    with pytest.raises(bj.ModelError, match=rf"line 8, column \d+: {name} "):
        read(estimating("a, 0.5;", options, more), FILES)


@pytest.mark.parametrize(
    "more",
    [
        "options_.dsge_var = 1;\noptions_.dsge_var = 0;\n",
        "options_.Harvey_scale_factor = 10;\n",
        "options_.TeX = 1; options_.steadystate.nocheck = true;\n",
        "if 0\nirf_calibration; y, e, +; end;\nend\n",
        "histval_file(datafile=past);",
    ],
)
def test_what_leaves_the_posterior_alone_is_silent(read, more):
    text = estimating("a, 0.5;", ", mh_jscale=0.3, optim=('MaxIter', 9)", more)
    assert len(read(text + "moment_calibration; y, y, +; end;", FILES).data) == 8


@pytest.mark.parametrize(
    "text",
    [
        ar(tail="stoch_simul(novelty=2);"),
        ar(tail="steady(novelty);"),
        ar(tail="options_.novelty = 1;"),
        ar().replace("model;", "model(novelty);"),
        "// --+ options: nolog novelty +--\n" + ar(),
    ],
)
def test_an_unknown_word_warns(read, text):
    with pytest.warns(bj.BridgeWarning, match=r"column \d+: The option novelty"):
        read(text)


def test_the_first_line_is_a_command_line(read, tmp_path):
    (tmp_path / "parts").mkdir()
    first = "\n// --+ options: nolog, -DA=0.25 -DB=[1,2] -Iparts +--\n"
    text = first + ar('a = @{A};\n@#include "b.inc"')
    files = {"parts/b.inc": "b = @{B[2]};"}
    assert read(text, files).params == {"a": 0.25, "b": 2, "e": 1}
    assert read(text, defines={"A": 0.75}).params["a"] == 0.75
    with pytest.raises(bj.ModelError, match="line 1, column 17: exclude_eqs"):
        read("// --+ options: exclude_eqs=one +--\n" + ar())


@pytest.mark.parametrize(
    ("line", "law"),
    [
        ("normal_pdf, 1, 2", stats.norm(1, 2)),
        ("beta_pdf, 2, 1, 0, 4", stats.beta(1.5, 1.5, 0, 4)),
        ("gamma_pdf, 3, 1, 1", stats.gamma(4, 1, 0.5)),
        ("uniform_pdf, , , 1, 5", stats.uniform(1, 4)),
        ("inv_gamma2_pdf, 2, 1", stats.invgamma(6, 0, 10)),
        ("weibull_pdf, 2, 2", stats.expon(0, 2)),
        ("inv_gamma_pdf, 1, inf", stats.invweibull(2, 0, np.pi**-0.5)),
    ],
)
def test_prior_trunc_cuts_both_tails(read, line, law):
    prior = read(estimating(f"b, {line};", ", prior_trunc=0.1")).model.prior["b"]
    np.testing.assert_allclose([prior.lower, prior.upper], law.ppf([0.1, 0.9]))


def test_qz_criterium_splits_the_roots(read):
    text = """var y x; varexo e; model; y = 1.002*y(-1) + e; x = 0.5*x(+1) + y; end;
    shocks; var e = 1; end; stoch_simul(qz_criterium=1.01);"""
    responses = solved(read(text)).responses(1)["e"]
    expected = np.outer([1, 1.002], [1, 1 / (1 - 0.5 * 1.002)])
    np.testing.assert_allclose(responses, expected)
    with pytest.raises(bj.ModelError, match="0 unstable roots for 1"):
        solved(read(text.replace("1.01", "2.5")))


def test_an_option_has_the_value_of_its_own_line(read):
    more = "\nn = 3; options_.first_obs = n; n = 5; options_.datafile = 'd';\n"
    text = estimating("a, 0.5;", more=more).replace("(datafile=d)", "")
    assert len(read(text, FILES).data) == 6


def test_trends_act_on_later_commands_and_add_up(read):
    text = """var x y; varexo e u; parameters g; g = 0.1; model; x = e; y = u; end;
    shocks; var e = 1; var u = 1; end; varobs x y; observation_trends; x (g); end;
    {} estimation(datafile=d); {}"""
    block = "observation_trends; y (2*g); end;"
    for slope, parts in ((0.2, (block, "")), (0.0, ("", block))):
        mod = read(text.format(*parts), {"d.csv": "x,y\n0,0\n0,0\n"})
        expected = stats.norm.logpdf(np.outer([1, 2], [0.1, slope])).sum()
        found = bj.log_likelihood(mod.model, mod.params, mod.data)
        assert found == pytest.approx(expected)


def test_a_further_estimated_params_follows_the_version(read):
    def free(more):
        return set(read(estimating("a, 0.5;", more=more)).model.prior.free)

    further = "estimated_params; b, 1; end;"
    assert free(further + ONLY_6) == {"a", "b"}
    assert free(further + "periods 9;") == {"b"}
    assert free("estimated_params(overwrite); b, 1; end;") == {"b"}
    with pytest.warns(bj.BridgeWarning, match="line 8.*further estimated_params"):
        assert free(further) == {"b"}


@pytest.mark.parametrize(
    ("line", "five", "six"),
    [
        ("normal_pdf, 1, 2, 0, 1.5", stats.norm(1, 2).logpdf(1.7), -np.inf),
        (
            "inv_gamma2_pdf, 2, 1, 1",
            stats.invgamma(6, 1, 10).logpdf(1.7),
            stats.invgamma(3, 1, 2).logpdf(1.7),
        ),
        (
            "inv_gamma_pdf, 2, inf, 1",
            stats.invweibull(2, 1, 2 * np.pi**-0.5).logpdf(1.7),
            stats.invweibull(2, 1, np.pi**-0.5).logpdf(1.7),
        ),
    ],
)
def test_the_ends_of_a_prior_follow_the_version(read, line, five, six):
    def density(more):
        mod = read(estimating(f"b, 1.2, {line};", more=more))
        return mod.model.prior.log_prob({"b": 1.7})

    assert density(ONLY_6) == pytest.approx(six)
    with pytest.warns(bj.BridgeWarning, match="another prior in Dynare 6"):
        assert density("") == pytest.approx(five)


def test_a_macro_without_a_value_follows_the_version(read):
    text = "@#define on\n" + ar("a = 0.5; b = 1;\n@#if on == 1\nb = 2;\n@#endif")
    assert read(text + ONLY_6).params["b"] == 1
    with pytest.warns(bj.BridgeWarning, match="line 1.*without a value"):
        assert read(text).params["b"] == 2
    assert read(text.replace("on == 1", "on")).params["b"] == 2


def test_a_solution_after_identification_follows_dynare_6_and_says_so(read):
    tail = "estimated_params; a, beta_pdf, 0.7, 0.1; end; identification; stoch_simul;"
    assert read(ar(tail=tail + ONLY_6)).params["a"] == 0.5
    with pytest.warns(bj.BridgeWarning, match="In Dynare 5, identification leaves"):
        assert read(ar(tail=tail)).params["a"] == 0.5


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ("", [0, 1, 2, 3]),
        (", first_obs=2000Q2, last_obs=2000Q3", [1, 2]),
        (", first_obs=2000q2, nobs=1", [1]),
        (", last_obs=2000Q3, nobs=2", [1, 2]),
    ],
)
def test_the_data_command_chooses_the_sample_by_dates(read, options, rows):
    files = {"q.csv": "date,y\n" + "".join(f"2000Q{i + 1},{i}\n" for i in range(4))}
    text = estimating("a, 0.5;", more=f"data(file='q.csv'{options});")
    assert read(text.replace("(datafile=d)", ""), files).data["y"].tolist() == rows
    with pytest.raises(bj.ModelError, match="datafile cannot be used with data"):
        _ = read(text, files).data
