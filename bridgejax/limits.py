"""The largest sizes that the library accepts, all well above real use.

A size beyond them is a slip or a damaged file. It is refused before memory is taken.
"""

from bridgejax.errors import BridgeError, ModelError, whole_number

#: The largest count of each kind.
LIMITS = {"draws": 10_000_000, "particles": 10_000_000, "horizon": 10_000}

#: The most numbers in one array, which take 16 GB in float64.
MOST_ENTRIES = 2_000_000_000


def within_limit(
    name: str, value: object, kind: str, error: type[BridgeError] = ModelError
) -> int:
    """Check that an argument is a whole number from 1 to the limit of its kind.

    Args:
        name: what the message calls the argument.
        value: the user's value.
        kind: "draws", "particles" or "horizon".
        error: what to raise for any other value.

    Returns:
        `value` as an int.
    """
    count = whole_number(name, value, error=error)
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

    Args:
        what: the product, as the message shows it: "draws x horizon x outputs".
        entries: its value.
        error: what to raise if it is above `MOST_ENTRIES`.
    """
    if entries > MOST_ENTRIES:
        raise error(
            f"{what} comes to {entries:,} numbers, above the limit of "
            f"{MOST_ENTRIES:,} for one array. Make one of these sizes smaller."
        )
