import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.io import savemat

import bridgejax as bj
from tests.dynare.texts import CSV, Y, estimating, solved
from tests.support import ROOT, key


@pytest.mark.parametrize(
    ("line", "law"),
    [
        ("normal_pdf, 1, 2, 0, 3", stats.norm(1, 2)),
        ("BETA_PDF, 2, 1, 0, 4", stats.beta(1.5, 1.5, 0, 4)),
        ("gamma_pdf, 3, 1, 1", stats.gamma(4, 1, 0.5)),
        ("uniform_pdf, 1, 1", stats.uniform(1 - 3**0.5, 12**0.5)),
        ("uniform_pdf, , , 1, 5, 0.3", stats.uniform(1, 4)),
        ("inv_gamma2_pdf, 2, 1", stats.invgamma(6, 0, 10)),
        ("weibull_pdf, 2, 2", stats.expon(0, 2)),
        ("inv_gamma_pdf, 1, inf", stats.invweibull(2, 0, math.pi**-0.5)),
    ],
)
def test_each_shape_of_prior(read, line, law):
    prior = read(estimating(f"b, 1.5, 1.2, 2.5, {line};"), {"d.csv": CSV}).model.prior
    assert prior.log_prob({"b": 1.7}) == pytest.approx(law.logpdf(1.7))
    assert prior.log_prob({"b": 2.6}) == -np.inf
    mass = law.cdf(2.5) - law.cdf(1.2)
    assert prior.log_mass == pytest.approx(math.log(mass))
    shares = (law.cdf(prior.sample(key(0), 2000)["b"]) - law.cdf(1.2)) / mass
    assert stats.kstest(shares, "uniform").pvalue > 1e-4


def test_starting_values_and_the_companion_blocks(read, tmp_path):
    lines = (
        "b, normal_pdf, 3, 1; a, 0.1, beta_pdf, 0.4, 0.1; stderr e, gamma_pdf, 2, 1;"
    )
    files = {"d.csv": CSV}
    assert read(estimating(lines), files).params == {"a": 0.1, "b": 3, "e": 2}
    more = "estimated_params_init(use_calibration); stderr e, 5; end;"
    more += "estimated_params_bounds; b, 0, 2; end;"
    mod = read(estimating(lines, more=more))
    assert mod.params == {"a": 0.1, "b": 1, "e": 5} and mod.model.prior["b"].upper == 2
    replaced = read(estimating(lines, more="estimated_params; a, 0.2, 0, 1; end;"))
    assert list(replaced.model.prior.free) == ["a"] and replaced.params["b"] == 1

    savemat(tmp_path / "old.mat", {"xparam1": [[7.0], [8.0], [0.9]]})
    assert read(estimating(lines, ", mode_file=old")).params == {
        "e": 7,
        "b": 8,
        "a": 0.9,
    }
    names = np.array([["a"], ["gone"]], object)
    savemat(tmp_path / "new.mat", {"xparam1": [0.7, 0], "parameter_names": names})
    assert read(estimating(lines, ", mode_file='new.mat'")).params["a"] == 0.7


def test_a_prior_and_data_that_follow_the_first_solution(read):
    text = estimating("a, beta_pdf, 0.4, 0.1;", more="b = 7;").replace(
        "estimated_params", "stoch_simul; estimated_params"
    )
    mod = read(text, {"d.csv": CSV})
    assert mod.params == {"a": 0.5, "b": 1, "e": 1} and len(mod.data) == 8
    assert list(mod.model.prior.free) == ["a"] and mod.model.prior["b"] == 7


def write_workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"y": [0.0]}).to_excel(book, sheet_name="notes")
        table = pd.DataFrame({"y": [*Y, 99.0]})
        table.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)


@pytest.mark.parametrize(
    ("name", "write", "options"),
    [
        ("d.csv", lambda path: path.write_text(CSV), ""),
        ("d.csv", lambda path: path.write_text(CSV.replace("\n", "\r\r\n")), ""),
        (
            "d.csv",
            lambda path: path.write_text(CSV.replace(",", ";").replace(".", ",")),
            "",
        ),
        ("d.mat", lambda path: savemat(path, {"y": Y, "text": "x"}), ""),
        ("d.m", lambda path: path.write_text(f"% c\ny = {Y}';"), ""),
        (
            "d.m",
            lambda path: path.write_text(f"all = [\n{CSV[8:]}];\ny = all(:,1);"),
            "",
        ),
        ("d.xlsx", write_workbook, ", xls_sheet=data, xls_range=B3:B11"),
    ],
)
def test_data_files(read, tmp_path, name, write, options):
    write(tmp_path / name)
    data = read(estimating("a, 0.5;", f"{options}, first_obs=3")).data
    assert data["y"].to_dict() == dict(zip(range(3, 9), Y[2:], strict=True))


def test_an_old_workbook_and_dates(read, tmp_path):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([("", "y"), ("1990Q4", 1.5), ("1991Q1", 2.5)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(tmp_path / "d.xls")
    data = read(estimating("a, 0.5;")).data
    assert data["y"].rename(str).to_dict() == {"1990Q4": 1.5, "1991Q1": 2.5}


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({}, "", r"line 8, column \d+: There is no file d.m or d.mat"),
        ({"d.csv": CSV, "d.m": ""}, "", "Give the suffix"),
        ({"d.csv": "x\n1\n"}, "", "Unknown column 'y'"),
        ({"d.csv": "y\n1\noops\n"}, "", "'oops' at 2"),
        (
            {"d.m": "y = [1 2];\ny = log(y);"},
            "",
            "d.m, line 2, column 1: .*only assign",
        ),
        ({"d.mat": "text"}, "", "cannot be read"),
        ({"d.csv": CSV}, ", first_obs=5, nobs=5", "8 rows, too few"),
        ({"d.csv": "y\n1\n-1\n"}, ", loglinear", "add logdata"),
    ],
)
def test_bad_data_are_an_error_only_when_they_are_wanted(read, files, options, message):
    mod = read(estimating("a, 0.5;", options), files)
    with pytest.raises(bj.DataError, match=message):
        _ = mod.data


def ar_density(y, mean, sd=1.0, noise=0.0):
    """That of an AR(1) with coefficient one half, around a path of means."""
    lags = np.abs(np.subtract.outer(*[np.arange(len(y))] * 2))
    cov = sd**2 / 0.75 * 0.5**lags + noise**2 * np.eye(len(y))
    return stats.multivariate_normal(cov=cov).logpdf(y - mean)


TREND = "observation_trends; y (b/10); end;"
TIME = np.arange(1, 9)
LATER = stats.norm.logpdf(Y[1:], 1 + Y[:-1] / 2).sum()


@pytest.mark.parametrize(
    ("options", "more", "expected"),
    [
        (
            ", first_obs=2, nobs=6, presample=1",
            TREND + "shocks; var y; stderr 0.3; end;",
            ar_density(Y[1:7], 2 + TIME[1:7] / 10, noise=0.3)
            - ar_density(Y[1:2], 2.2, noise=0.3),
        ),
        (", prefilter=1", TREND, ar_density(Y, Y.mean() + (TIME - 4.5) / 10)),
        (", loglinear", "", ar_density(np.log(Y), np.log(2), sd=0.5)),
        (", lik_init=2", "", stats.norm.logpdf(Y[0], 2, 10**0.5) + LATER),
    ],
    ids=["sample, trend and error", "prefilter", "loglinear", "lik_init"],
)
def test_likelihoods(read, options, more, expected):
    mod = read(estimating("a, 0.5, beta_pdf, 0.5, 0.1;", options, more), {"d.csv": CSV})
    assert bj.log_likelihood(mod.model, mod.params, mod.data) == pytest.approx(expected)


def test_the_wide_start_leaves_hidden_states_wide(read):
    text = """var y x; varexo e u; model; y = x(-1) + 0.5*y(-1) + e; x = u; end;
    shocks; var e = 1; var u = 1; end; varobs y;
    estimation(datafile=d, lik_init=2, presample=1, nobs=3);"""
    with pytest.warns(bj.BridgeWarning, match="converged before it has"):
        mod = read(text, {"d.csv": CSV})
    expected = stats.norm.logpdf(Y[1:3], Y[:2] / 2, np.sqrt([11, 2])).sum()
    known = bj.Posterior.at(mod.model, mod.params, mod.data)
    assert known.log_likelihood[0] == pytest.approx(expected)
    smoothed = bj.smooth(mod.model, mod.params, mod.data)
    assert smoothed.shocks["e"].iloc[0] == pytest.approx((Y[1] - Y[0] / 2) / 11)


TWO = """var y x; varexo e u; model; y = 0.5*y(-1) + {} + e; x = 0.3*x(-1) + u; end;
shocks; var e = 1; var u = 1; end; varobs y; estimation(datafile=d, lik_init=2);"""
SIX = {"d.m": "y = [0.5; -0.3; 0.8; 0.1; -0.6; 0.4];"}


@pytest.mark.parametrize(
    ("term", "dynare"),
    [
        ("0.3*diff(x) + 0.6*diff(x(-2))", -9.0486),
        ("0.5*diff(diff(x(-1)))", -9.1126),
        ("diff(x(+1)) + diff(x(-1)) + diff(x(-2))", -11.1409),
    ],
)
def test_the_wide_start_is_on_dynares_auxiliary_variables(read, term, dynare):
    """Dynare 5.3's log posteriors, with a prior whose density is that of N(0, 0.2)."""
    mod = read(TWO.format(term), SIX)
    found = bj.log_likelihood(mod.model, mod.params, mod.data)
    assert found + stats.norm.logpdf(0, 0, 0.2) == pytest.approx(dynare, abs=1e-4)


def test_the_wide_start_of_a_variable_in_logs_is_on_its_logarithm(read):
    text = TWO.replace("x = 0.3*x(-1) + u", "log(x/2) = u").format("x(-1) - 2")
    text = "var y; var(log) x; initval; x = 2; end;" + text.removeprefix("var y x;")
    mod = read(text.replace("lik_init=2", "lik_init=2, presample=1, nobs=2"), SIX)
    found = bj.log_likelihood(mod.model, mod.params, mod.data)
    assert found == pytest.approx(stats.norm.logpdf(-0.3, 0.25, (1 + 4 * 10) ** 0.5))


def test_a_filter_that_dynare_stops_too_soon_is_exact_and_says_so(read):
    with pytest.warns(bj.BridgeWarning, match="lik_init=2, Dynare takes"):
        mod = read(TWO.format("0.2*diff(y(-1))"), SIX)
    y = mod.data["y"].to_numpy()
    means = [0, 0.7 * y[0], *(0.7 * y[1:-1] - 0.2 * y[:-2])]
    exact = stats.norm.logpdf(y, means, np.sqrt([10, 1.4, 1, 1, 1, 1])).sum()
    assert bj.log_likelihood(mod.model, mod.params, mod.data) == pytest.approx(exact)


def test_an_estimated_sd_keeps_a_correlation_or_a_covariance_as_given(read):
    text = """var x y z; varexo u v w; model; x = u; y = v; z = w; end;
    shocks; var u = 1; var v = 1; var w = 1; corr u, v = 0.5; var u, w = 0.5; end;
    estimated_params; stderr u, 2; corr w, v, 0.1, beta_pdf, 0, 0.3, -1, 1; end;"""
    mod = read(text)
    assert list(mod.model.prior.free) == ["u", "corr w, v"]
    correlations = solved(mod).correlations().to_numpy()
    np.testing.assert_allclose(correlations[np.triu_indices(3, 1)], [0.5, 0.25, 0.1])
    uncalibrated = read(text.replace("var u = 1;", "").replace("var u, w = 0.5;", ""))
    assert uncalibrated.params["corr u, v"] == 0.5


@pytest.mark.parametrize(
    ("lines", "more", "message"),
    [
        ("a, beta_pdf, 2, 0.1;", "", "line 6, column 1: In the prior of 'a'"),
        ("a, cauchy_pdf, 2, 1;", "", "line 6, column 4: Unknown shape"),
        ("a, 1, 2, beta_pdf, 0.5, 0.1;", "", "two bounds"),
        ("c, 1;", "", "Unknown parameter 'c'"),
        ("a, 0.1; a, 0.2;", "", "estimated twice"),
        ("b, 1;", "shocks; var e = b; end;", "line 8.*'b' cannot stand in shocks"),
    ],
)
def test_faults(read, lines, more, message):
    with pytest.raises(bj.ModelError, match=message):
        read(estimating(lines, more=more))


def test_an_estimate_is_right_and_loads_without_its_files(read, tmp_path):
    text = estimating("b, gamma_pdf, 1.5, 0.5, 0.2;").replace(
        "var y", "var y (long_name='GDP')"
    )
    mod = read(text, {"d.csv": CSV})
    posterior = bj.estimate(key(0), mod.model, mod.data, particles=512, progress=False)
    prior = stats.gamma(1.3**2 / 0.25, 0.2, 0.25 / 1.3)
    evidence = integrate.quad(
        lambda b: prior.pdf(b) * np.exp(ar_density(Y, 2 * b)), 0, 5
    )
    error = posterior.log_evidence - np.log(evidence[0])
    assert abs(error) < 4 * posterior.log_evidence_error < 0.2

    posterior.save(tmp_path / "saved.bjx")
    for name in ("m.mod", "d.csv"):
        (tmp_path / name).unlink()
    loaded = bj.load(tmp_path / "saved.bjx")
    hold = bj.path("y", 1).equals(3.0)
    paths = bj.forecast(
        key(1), loaded, hold, horizon=2, draws=64, update_parameters=False
    )
    np.testing.assert_allclose(paths["y"][:, 0], 3.0)
    assert paths.plot().axes[0].get_title("left") == "GDP"


def test_a_saved_model_still_gives_its_likelihood():
    """It has a numerical steady state, logs, a trend, a correlation and errors."""
    saved = bj.load(ROOT / "tests" / "fixtures" / "dynare-v1.bjx")
    again = bj.batch_log_likelihood(saved.model, saved.params, saved.data)
    np.testing.assert_allclose(again, saved.log_likelihood, rtol=1e-9)
