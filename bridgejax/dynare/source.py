"""A file's text, and the place in it from which each character came."""

import bisect
from pathlib import Path
from typing import NamedTuple

from bridgejax.data.grids import evident_encoding
from bridgejax.errors import ModelError
from bridgejax.limits import MOST_MOD_CHARACTERS


class Place(NamedTuple):
    """A position in a file. Lines and columns count from 1."""

    file: str
    line: int
    column: int = 1

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}, column {self.column}"

    def error(self, message: str) -> ModelError:
        """An error that begins with this place."""
        return ModelError(f"{self}: {message}")


def read_text(path: Path) -> str:
    """The text of a file in Unicode or Windows-1252, with plain line ends."""
    try:
        with open(path, "rb") as file:
            content = file.read(MOST_MOD_CHARACTERS + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"Cannot read {path}: {reason}.") from None
    if len(content) > MOST_MOD_CHARACTERS:
        raise ModelError(f"{path} is above the limit of {MOST_MOD_CHARACTERS:,} bytes.")
    try:
        text = content.decode(evident_encoding(content) or "utf-8")
    except UnicodeError:  # only comments and labels can differ
        text = content.decode("cp1252", "replace")
    if "\0" in text:
        raise ModelError(f"{path} is not a text file.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\N{BYTE ORDER MARK}").rstrip("\x1a")


class Source:
    """Text that is put together from pieces of lines."""

    def __init__(self) -> None:
        self._pieces: list[str] = []
        self._starts: list[int] = []
        self._places: list[Place] = []
        self._length = 0

    @classmethod
    def of(cls, path: Path) -> "Source":
        """A file as it stands."""
        source = cls()
        for number, line in enumerate(read_text(path).split("\n"), start=1):
            source.add(line + "\n", Place(str(path), number))
        return source

    def add(self, piece: str, place: Place) -> None:
        """Append text that began at `place`."""
        self._pieces.append(piece)
        self._starts.append(self._length)
        self._places.append(place)
        self._length += len(piece)
        if self._length > MOST_MOD_CHARACTERS:
            raise place.error(
                f"The macros expand to more than {MOST_MOD_CHARACTERS:,} characters, "
                "which is the limit."
            )

    def whole(self) -> "Span":
        """All of the text."""
        return Span("".join(self._pieces), 0, self)

    def place(self, offset: int) -> Place:
        """Where the character at this offset came from."""
        piece = max(bisect.bisect_right(self._starts, offset) - 1, 0)
        start = self._places[piece]
        return start._replace(column=start.column + offset - self._starts[piece])


class Span(NamedTuple):
    """Text from an offset of a source. Its comments may have become spaces."""

    text: str
    start: int
    source: Source

    @classmethod
    def at(cls, text: str, place: Place) -> "Span":
        """Text that is a source of its own."""
        source = Source()
        source.add(text, place)
        return source.whole()

    def part(self, start: int, stop: int | None = None) -> "Span":
        """A slice."""
        return Span(self.text[start:stop], self.start + start, self.source)

    def place(self, offset: int | None = None) -> Place:
        """That of a character; by default of the first that is not a space."""
        if offset is None:
            offset = len(self.text) - len(self.text.lstrip())
        return self.source.place(self.start + offset)

    def error(self, message: str, offset: int | None = None) -> ModelError:
        """An error at a character."""
        return self.place(offset).error(message)
