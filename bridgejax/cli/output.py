"""What the commands share: their random key, and tables that a spreadsheet can open."""

from pathlib import Path

import jax
import pandas as pd

from bridgejax.data.archive import replacing
from bridgejax.data.spreadsheets import as_text
from bridgejax.errors import ModelError


def key_of(seed: int) -> jax.Array:
    """The random key of the option --seed."""
    if not -(2**63) <= seed < 2**63:
        raise ModelError(f"--seed must fit in 64 bits, and {seed} does not.")
    return jax.random.key(seed)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file whose rows are labelled by the user's names first."""
    text = table.rename(index=as_text, level=0).to_csv(float_format="%.6g")
    with replacing(path) as file:
        file.write(text.encode("utf-8-sig"))
