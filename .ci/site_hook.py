"""A hook for MkDocs: add the pages and notebooks that lie outside `docs/`."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
#: The pages of the repository's root, by their names in the site.
PAGES = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add them."""
    for name, source in PAGES.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        name = f"notebooks/{notebook.name}"
        files.append(File.generated(config, name, abs_src_path=str(notebook)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point the links that leave `docs/` at the copies."""
    return re.sub(r"\]\(\.\./(notebooks/)", r"](\1", markdown)
