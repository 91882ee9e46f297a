"""What the commands share: their random key, and the writing of tables and charts."""

from pathlib import Path
from typing import TYPE_CHECKING

import jax
import pandas as pd

from bridgejax.data.files import writing
from bridgejax.data.spreadsheets import as_text
from bridgejax.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def key_of(seed: int) -> jax.Array:
    """The random key of the option --seed."""
    if not -(2**63) <= seed < 2**63:
        raise ModelError(f"--seed must fit in 64 bits, and {seed} does not.")
    return jax.random.key(seed)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file whose rows are labelled by the user's names first."""
    text = table.rename(index=as_text, level=0).to_csv(float_format="%.6g")
    with writing(path) as file:
        file.write(text.encode("utf-8-sig"))


def write_chart(figure: "Figure", path: Path) -> None:
    """Write a figure as a PNG file, and close it."""
    from matplotlib import pyplot  # here, because it slows the import of the package

    try:
        with writing(path) as file:
            figure.savefig(file, format="png", dpi=110)
    finally:
        pyplot.close(figure)
