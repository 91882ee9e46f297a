"""What the commands share: their random key, and tables that a spreadsheet can open."""

import re
from pathlib import Path

import jax
import pandas as pd

from bridgejax.data.archive import replacing
from bridgejax.errors import ModelError

#: What a spreadsheet takes for a formula, and for a number, a date or a truth value.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n]")
_VALUE = re.compile(r"(?=.*\d)[\d\s.,:/%eE+-]+|(?i:true|false)")


def key_of(seed: int) -> jax.Array:
    """The random key of the option --seed."""
    if not -(2**63) <= seed < 2**63:
        raise ModelError(f"--seed must fit in 64 bits, and {seed} does not.")
    return jax.random.key(seed)


def as_text(name: object) -> str:
    """A label that a spreadsheet will not take for a formula, a number or a date."""
    text = str(name)
    if _FORMULA.match(text) or _VALUE.fullmatch(text):
        return f"'{text}"
    return text


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file whose rows are labelled by the user's names first."""
    text = table.rename(index=as_text, level=0).to_csv(float_format="%.6g")
    with replacing(path) as file:
        file.write(text.encode("utf-8-sig"))
