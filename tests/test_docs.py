import os
import re
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import bridgejax as bj
from bridgejax.cli import main
from tests import manual
from tests.support import ROOT, SHARED, SIGMAS

PAGES = [
    ROOT / "README.md",
    *(
        page
        for page in sorted((ROOT / "docs").rglob("*.md"))
        if "```python" in page.read_text()
    ),
]


def claims_of_readme(page, printed):
    np.testing.assert_allclose(page.paths["ffr"][:, :8], 0.1)
    after = page.paths["ffr"][:, 8:]
    assert after.min() == pytest.approx(0.1) and np.median(after[:, -1]) > 0.5
    assert page.paths["ffr_shadow"][:, 8:].min() < 0


def claims_of_policy(page, printed):
    np.testing.assert_allclose(page.paths["announced"]["ffr"][:, :4], 0.25)
    assert (page.gaps["announced"] > page.gaps["surprises"]).all()
    assert (page.gaps["surprises"] > page.gaps["rule"]).all()
    assert page.bound["ffr"].min() == 0.25 > page.bound["ffr_shadow"].min()
    assert page.best["ffr"].min() == pytest.approx(0.25)


def claims_of_estimation(page, printed):
    growth = page.data["gdp_growth"].to_numpy() - 0.5
    least_squares = growth[1:] @ growth[:-1] / (growth[:-1] @ growth[:-1])
    rho = page.posterior.params["rho"]
    assert abs(rho.mean() - least_squares) < rho.std() / 2
    assert abs(page.best.params["rho"] - rho.mean()) < rho.std() / 2
    assert "one mode" in repr(page.posterior) and len(page.test.records) == 7


def claims_of_models(page, printed):
    assert "policy_news_4" in printed and page.named.model.shocks[0] == "policy"
    responses = bj.analysis.impulse_responses(page.named, 1)
    assert (responses.mean("inflation")["policy"] < 0).all()
    assert page.oil.system_prior_names


def claims_of_var(page, printed):
    assert page.baseline["rate"].min() == 0.25 > page.baseline["rate_shadow"].min()
    assert -3.0 < np.median(page.baseline[page.growth][:, 0]) < -2.3
    assert "probability" in printed


def claims_of_dynare(page, printed):
    responses = page.solution.responses(8)["e_policy"]
    assert responses["ffr"][0] > 0 > responses["inflation"][0]
    assert "15 of 15 parameters" in printed


def claims_of_higher_orders(page, printed):
    capital = page.solution.summary().loc["k"]
    assert capital["mean"] > capital["steady state"]
    assert (page.slump > 0).all() and (page.slump < page.usual).all()
    np.testing.assert_allclose(page.paths["gdp"][:, 1], 3.2)


def claims_of_scenarios(page, printed):
    np.testing.assert_allclose(page.paths["inflation"][:, :4].mean(axis=1), 2.0)
    assert (np.abs(page.paths["ffr"][:, 4] - 1) <= 0.5).all()
    np.testing.assert_allclose(page.chosen["ffr"][:, 3], 2.0)
    others = page.chosen.shocks[:, :4, :2]
    assert np.abs(others.mean(axis=0)).max() < SIGMAS / np.sqrt(len(others))


def claims_of_scaling(page, printed):
    assert np.abs(page.slope(page.free)).max() < 0.1
    gaps = page.chain.position.mean(axis=0) - page.free
    assert (np.abs(gaps) < page.chain.position.std(axis=0)).all()


def claims_of_storage(page, printed):
    assert printed.strip() == repr(page.posterior)


def claims_of_data(page, printed):
    assert page.levels["GDP"].tolist() == [1000.0, 950.25, 1020.5]
    assert f"{400 * np.log(0.95025):.6f}" in printed
    assert page.vintages.as_of("2020Q2")["gdp"].tolist() == [100.0]


def claims_of_forecast_round(page, printed):
    np.testing.assert_allclose(page.risk[page.shown["GDP growth"]][:, 1], -1.0)
    assert page.risk["unemp"][:, 4].mean() > page.baseline["unemp"][:, 4].mean() + 1
    if (SHARED / "data").exists():
        parts = page.change.table(page.gdp)
        total = page.new.expected(page.gdp) - page.old.expected(page.gdp)
        np.testing.assert_allclose(parts.sum(axis=1), total)
        assert parts.abs().sum().idxmax() == "news"
        assert "Why it has changed" in Path("next-round.html").read_text()


def claims_of_rounds(page, printed):
    total = (page.new.expected("inflation") - page.old.expected("inflation")).dropna()
    np.testing.assert_allclose(page.change.table("inflation").sum(axis=1), total)
    np.testing.assert_allclose(page.imposed, [-1.0, 0.0], atol=1e-9)
    parts = page.ahead.mean("inflation")
    np.testing.assert_allclose(parts.sum(axis=1), page.new.expected("inflation"))


def claims_of_rate_path(page, printed):
    np.testing.assert_allclose(page.tight["ffr"][:, :4], 5.0)
    gap = np.median(page.effect["gap"], axis=0)
    assert gap[3] < -abs(gap[-1]) and np.median(page.effect["inflation"][:, 3]) < 0


def claims_of_stress_test(page, printed):
    assert (
        page.completed.notna().all(axis=None) and page.completed["Bill rate"].min() >= 0
    )
    assert page.completed["GDP"].min() < page.history["realgdp"].iloc[-1]
    assert page.worst["losses"].sum() == pytest.approx(3.5)
    assert page.paths["losses"].sum(axis=1).min() >= 3.5


def claims_of_perfect_foresight(page, printed):
    before, after = (
        (0.33 * np.exp(a) / (1 / 0.96 - 0.9)) ** (1 / 0.67) for a in (0.0, 0.1)
    )
    capital = page.path["k"]
    assert capital[2] < capital[1] < before and capital[200] == pytest.approx(after)


def claims_of_own_model(page, printed):
    assert page.slopes[0] > 0 > page.slopes[-1]
    assert 0.4 < page.posterior.params["trend_sd"].mean() < 1.2
    np.testing.assert_allclose(page.paths["inflation"][:, :4].mean(axis=1), 2.0)


def claims_of_optimal_policy(page, printed):
    def loss(model):
        solution = bj.solve(model, page.mod.params)
        moments = solution.moments(1, ["inflation", "gap", "ffr"])
        return moments["sd"] ** 2 @ [1, 1, 1 - moments.loc["ffr", "autocorrelation 1"]]

    assert min(page.models.values(), key=loss) is page.models["commitment"]
    assert page.rule.loss < page.rule.initial_loss


def claims_of_machine_learning(page, printed):
    np.testing.assert_allclose(page.slopes, [0.0, (1.0 + 0.5) / 10], atol=1e-6)
    at_two = np.exp(-2 / 9.01 - 2 / 10) / (2 * np.pi * np.sqrt(9.01 * 10))
    gap = page.draws.log_evidence - np.log(2 * at_two)
    assert abs(gap) < SIGMAS * page.draws.log_evidence_error < 0.1


def claims_of_nonlinear(page, printed):
    at_floor = page.smoothed.mean["ffr_spell"] > 0
    assert (at_floor == (page.data["ffr"] <= 0.25)).all()
    assert (page.smoothed.mean["ffr_shadow"][at_floor] <= 0).all()
    assert page.volatility.filter_name == "particle"


def claims_of_nonlinear_estimation(page, printed):
    notes = page.posterior.diagnostics
    assert notes["start"] == "prior" and notes["log_likelihood_variance"] < 2
    growth = page.data["gdp_growth"]
    gap = page.posterior.params["mean"].mean() - growth.median()
    assert abs(gap) < growth.std() / 2


CLAIMS = {
    name.removeprefix("claims_of_"): check
    for name, check in list(globals().items())
    if name.startswith("claims_of_")
} | {"README": claims_of_readme}


def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["--no-cache"]) == 0
    out, err = capsys.readouterr()
    row = re.search(r"^GDP growth(.*)", out, re.MULTILINE)[1]
    baseline, _, low, high, happened = map(float, row.split())
    assert low < happened < high < 0 < baseline and not err
    assert "what happened" in (tmp_path / "bridgejax-demo.html").read_text()
    assert (tmp_path / "bridgejax-demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_shows_what_its_examples_print(page, tmp_path, monkeypatch):
    """A page's examples run in order, with warnings as errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(manual.OUTSIDE, str(SHARED / "data"))
    names, outputs = manual.run(page)
    everything = "".join(printed for _, printed in outputs)
    CLAIMS[page.stem.replace("-", "_")](SimpleNamespace(**names), everything)
    assert all(manual.charts(page).values())
    if os.environ.get("BRIDGEJAX_REWRITE_EXAMPLES"):
        manual.rewrite(page, outputs)
        return
    for example, printed in outputs:
        assert manual.agree(example["shown"] or "", printed), printed


def test_outputs_agree_only_in_their_words_and_to_their_last_digits():
    assert manual.agree("gap  -0.02\n", "gap 0.01\n")
    assert not manual.agree("gap 0.25", "gap 0.35")
    assert not manual.agree("2009Q4 0.25", "2010Q1 0.25")
    assert not manual.agree("", "0.25")


def test_links_between_pages_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.long
def test_the_quick_start_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / "quick_start.ipynb", 4)
    cache = str(ROOT / ".cache")
    setup = f"import bridgejax; bridgejax.enable_compilation_cache({cache!r})"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(setup))
    NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("BridgeWarning" in output.get("text", "") for output in outputs)
