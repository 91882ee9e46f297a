"""`make notebooks`: execute the named notebooks, by default all, in place."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent
# Small figures, and warnings without the path of whoever ran the notebook.
SETUP = """
%config InlineBackend.print_figure_kwargs = {"dpi": 70, "bbox_inches": "tight"}
import warnings
warnings.formatwarning = lambda text, kind, *_, **__: f"{kind.__name__}: {text}\\n"
warnings.filterwarnings("ignore", "IProgress not found")
"""


def execute(path: Path) -> None:
    """Run one notebook and save it with its outputs."""
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP))
    NotebookClient(
        notebook,
        timeout=None,
        record_timing=False,
        resources={"metadata": {"path": HERE}},
    ).execute()
    del notebook.cells[0]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in [HERE / f"{name}.ipynb" for name in sys.argv[1:]] or sorted(
        HERE.glob("*.ipynb")
    ):
        print(path.name, flush=True)
        execute(path)
