import html
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bridgejax as bj
from tests.analysis.test_revisions import LAST, MOVED, NEW, OLD, run, whole_round


@pytest.mark.long
def test_the_page_says_why_in_words(tmp_path):
    change = whole_round()
    bj.report(tmp_path / "page.html", change.new, baseline=change.old)
    page = (tmp_path / "page.html").read_text("utf-8")
    text = html.unescape(re.sub(r"<style>.*</style>|<[^>]*>", " ", page, flags=re.S))
    total = change.table("output").sum(axis=1)
    date = total.abs().idxmax()
    shown = re.search(
        rf"output is (\S+) lower in {date}: .* from new assumptions", text
    )
    assert abs(float(shown[1]) + total[date]) <= 0.05
    assert f"is the new assumption that output is 0 in {LAST}." in text
    assert "rate is 2.5 in 1992Q3." in text.partition("have overtaken")[2]
    assert "[" not in text and page.count("Chart of the revision") == 2


def test_the_workbook_has_the_parts_the_sources_and_the_releases(tmp_path):
    change = whole_round()
    bj.report(tmp_path / "book.xlsx", change.new, baseline=change.old)
    sheets = pd.read_excel(tmp_path / "book.xlsx", sheet_name=None, index_col=0)
    parts = sheets["Revision Scenario"].loc["rate"]
    np.testing.assert_allclose(parts.iloc[:, 1:5], change.table("rate"), atol=1e-5)
    sources = sheets["Sources Scenario"].loc["rate"].groupby("Date")["change"]
    np.testing.assert_allclose(sources.sum(), parts["total"], atol=1e-4)
    impacts = sheets["Releases Scenario"].loc["output", "impact"]
    np.testing.assert_allclose(impacts, change.releases("output")["impact"], atol=1e-5)


def test_drawn_parts_come_with_their_errors(tmp_path):
    idle = bj.path("rate", LAST).above(-100)
    old, new = run(OLD, idle), run(NEW, idle, params=MOVED)
    bj.report(tmp_path / "book.xlsx", new, baseline=old)
    heads = next(
        openpyxl.load_workbook(tmp_path / "book.xlsx")["Revision Scenario"].values
    )
    assert "error of new data" in heads


def test_a_baseline_of_the_same_round_has_no_revision(tmp_path):
    bj.report(tmp_path / "page.html", whole_round().new, baseline=run(NEW))
    assert "last round" not in (tmp_path / "page.html").read_text("utf-8")
