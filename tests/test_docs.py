import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT

PAGES = [
    pytest.param(ROOT / "README.md", marks=pytest.mark.tuned),
    *(page for page in sorted((ROOT / "docs").glob("*.md")) if "```python" in page.read_text()),
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order, with warnings as errors."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    assert "bj" in names


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize("name", ["quick_start", "your_own_model"])
def test_notebook_runs(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    notebook.cells.insert(
        0, nbformat.v4.new_code_cell(f"import bridgejax; bridgejax.enable_compilation_cache({str(ROOT / '.cache')!r})")
    )
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("BridgeWarning" in output.get("text", "") for output in outputs)
