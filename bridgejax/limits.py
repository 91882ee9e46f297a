"""The largest sizes that the library accepts, all well above real use.

A size beyond them is a slip or a damaged file. It is refused before memory is taken.
"""

from bridgejax.errors import BridgeError, DataError, ModelError, whole_number

#: The largest count of each kind.
LIMITS = {"draws": 10_000_000, "particles": 10_000_000, "horizon": 10_000}

#: The most numbers in one array, which take 16 GB in float64.
MOST_ENTRIES = 2_000_000_000

#: The longest lead or lag of a DSGE model, and its variables with the auxiliary ones.
MOST_PERIODS_APART = 1000
MOST_VARIABLES = 5000
#: Under perfect foresight, the periods times the variables and shocks.
MOST_UNKNOWNS = 1_000_000
#: The coefficients of one order in its solution, which then takes less than 2 GB.
MOST_COEFFICIENTS = 15_000_000

#: The last step of a loss or a driven condition that runs beyond the horizon.
MOST_POLICY_STEPS = 400

MEGABYTE = 2**20
#: The size of a CSV file, and that of a workbook once it is unpacked.
MOST_TABLE_BYTES = 100 * MEGABYTE
#: The cells of a table, from its first to its last row and column.
MOST_CELLS = 20_000_000
#: By how much a saved file may unpack to more than twice its size. `save` compresses
#: only the manifest, so this does not limit what it writes.
MOST_INFLATED_BYTES = 100 * MEGABYTE
MOST_MANIFEST_BYTES = 32 * MEGABYTE

#: For a Dynare file: its characters once macros are expanded; the steps of that
#: expansion; the depth of includes, and of macro blocks and calls; that of brackets;
#: and the distinct operations in its equations and their derivatives.
MOST_MOD_CHARACTERS = 10_000_000
MOST_MACRO_STEPS = 1_000_000
MOST_MACRO_DEPTH = 32
MOST_BRACKET_DEPTH = 64
MOST_OPERATIONS = 2_000_000


def within_limit(
    name: str,
    value: object,
    kind: str,
    error: type[BridgeError] = ModelError,
    least: int = 1,
) -> int:
    """Check that an argument is a whole number from `least` to `LIMITS[kind]`."""
    count = whole_number(name, value, least, error)
    if count > LIMITS[kind]:
        raise error(
            f"{name} is {count:,}, above the limit of {LIMITS[kind]:,}. "
            "Pass a smaller number."
        )
    return count


def check_array_size(
    what: str, entries: int, error: type[BridgeError] = ModelError
) -> None:
    """Check that sizes which are each within their limit also fit together.

    `what` is their product as the message shows it: "draws x horizon x outputs".
    """
    if entries > MOST_ENTRIES:
        raise error(
            f"{what} comes to {entries:,} numbers, above the limit of "
            f"{MOST_ENTRIES:,} for one array. Make one of these sizes smaller."
        )


def check_table_bytes(path: object, size: int) -> None:
    """Raise a `DataError` if a file of this size is too large for `read_table`."""
    if size > MOST_TABLE_BYTES:
        raise DataError(
            f"{path} holds {size / MEGABYTE:.0f} MB, over the limit of "
            f"{MOST_TABLE_BYTES // MEGABYTE}. Read it with pandas."
        )


def check_cells(what: str, cells: int) -> None:
    """Raise a `DataError` if a table, which messages call `what`, is too large."""
    if cells > MOST_CELLS:
        raise DataError(
            f"{what} spans {cells:,} cells, above the limit of {MOST_CELLS:,}. "
            "Delete stray cells far from the table, or keep fewer series."
        )
