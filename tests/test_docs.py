import re

import jax
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import bridgejax as bj
from bridgejax.cli import demo, main
from bridgejax.inference.estimation import estimate
from tests.support import ROOT

PAGES = [
    pytest.param(ROOT / "README.md", marks=pytest.mark.tuned),
    *(
        page
        for page in sorted((ROOT / "docs").glob("*.md"))
        if "```python" in page.read_text()
    ),
]
POSTERIORS = {}


def estimate_once(key, model, data, *, progress=True, **options):
    """The demo and the README make the same estimate."""
    call = (jax.random.key_data(key).tobytes(), model, data.to_csv(), repr(options))
    if call not in POSTERIORS:
        POSTERIORS[call] = estimate(key, model, data, progress=progress, **options)
    return POSTERIORS[call]


@pytest.mark.tuned
def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "estimate", estimate_once)
    assert main(["--no-cache"]) == 0
    out, err = capsys.readouterr()
    medians = [
        float(line.split()[-5])
        for line in out[out.index("\ninflation ") :].strip().splitlines()[:4]
    ]
    assert np.mean(medians) == pytest.approx(2.0, abs=0.1) and not err
    assert (tmp_path / "bridgejax-demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order, with warnings as errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bj, "estimate", estimate_once)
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
    setup = f"import bridgejax; bridgejax.enable_compilation_cache({str(ROOT / '.cache')!r})"
    if name == "your_own_model":  # it mostly compiles; see conftest
        setup += "; bridgejax.backend.parallel._compiler_options = tuple"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(setup))
    NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("BridgeWarning" in output.get("text", "") for output in outputs)
