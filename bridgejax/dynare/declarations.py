"""The names that a file declares, and what each is."""

import enum
import re
from typing import NamedTuple

from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.syntax import Command, Syntax
from bridgejax.errors import unknown

_ON_THE_FLY = re.compile(r"\b([A-Za-z_]\w*)\s*(\|\s*([exp]))\b")


class Kind(enum.StrEnum):
    """What a name is, as messages say it."""

    VARIABLE = "variable"
    SHOCK = "shock"
    DETERMINISTIC = "deterministic shock"
    PARAMETER = "parameter"
    TREND = "trend variable"


_KINDS = {
    "var": Kind.VARIABLE,
    "varexo": Kind.SHOCK,
    "varexo_det": Kind.DETERMINISTIC,
    "parameters": Kind.PARAMETER,
    "trend_var": Kind.TREND,
    "log_trend_var": Kind.TREND,
}
_LETTERS = {"e": Kind.VARIABLE, "x": Kind.SHOCK, "p": Kind.PARAMETER}
_TAGS = {
    "endogenous": Kind.VARIABLE,
    "exogenous": Kind.SHOCK,
    "parameter": Kind.PARAMETER,
}


class TrendFactor(NamedTuple):
    """A variable's deflator or a trend's growth factor. One in logs is added."""

    expression: Span
    in_logs: bool


class Declarations:
    """All the declarations of a file.

    Attributes:
        kinds, places, long_names: by name, in the order of the file.
        predetermined: the variables that are dated at the start of the period.
        observed: those of `varobs`.
        logged: those of `var(log)`.
        deflators, growth_factors: by the name of a variable, and of a trend.
    """

    def __init__(self) -> None:
        self.kinds: dict[str, Kind] = {}
        self.places: dict[str, Place] = {}
        self.long_names: dict[str, str] = {}
        self.predetermined: set[str] = set()
        self.observed: list[str] = []
        self.logged: set[str] = set()
        self.deflators: dict[str, TrendFactor] = {}
        self.growth_factors: dict[str, TrendFactor] = {}

    def names(self, *kinds: Kind) -> list[str]:
        """Those of some kinds."""
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def is_parameter(self, name: str) -> bool:
        """Whether it has been declared as one."""
        return self.kinds.get(name) is Kind.PARAMETER

    def require(self, token: Syntax, span: Span, *kinds: Kind) -> str:
        """The name of a token in `span`, if it is of one of these kinds."""
        name = str(token)
        if self.kinds.get(name) not in kinds:
            message = unknown(" or ".join(kinds), name, self.names(*kinds))
            raise span.error(message, token.start_pos)
        return name

    def of_one_kind(
        self, tokens: list[Syntax], span: Span, *kinds: Kind
    ) -> tuple[str, ...]:
        """The one or two names that a standard deviation or a correlation is of."""
        names = tuple(self.require(token, span, *kinds) for token in tokens)
        is_mixed = len({self.kinds[name] for name in names}) > 1
        if is_mixed or len(set(names)) < len(names):
            raise span.error("A pair needs two shocks, or two observed variables.")
        return names

    def add(self, command: Command) -> None:
        """Take note of a declaration."""
        for token, options in command.items:
            name = str(token)
            if command.keyword in _KINDS:
                place = command.span.place(token.start_pos)
                self.declare(name, _KINDS[command.keyword], place)
                self._add_growth(name, command)
                if "log" in command.options:
                    self.logged.add(name)
                if "long_name" in options:
                    self.long_names[name] = " ".join(options["long_name"].text.split())
            elif command.keyword == "change_type":
                self._change_type(token, command)
            elif command.keyword == "predetermined_variables":
                self.predetermined.add(self.require(token, command.span, Kind.VARIABLE))
            elif command.keyword == "varobs" and name not in self.observed:
                self.observed.append(self.require(token, command.span, Kind.VARIABLE))

    def add_from_equation(self, entry: Span) -> Span:
        """Declare the names marked as in `c|e`, and give the text without the marks."""
        text = entry.text
        first = text.find("]") + 1  # tags hold free text
        for found in _ON_THE_FLY.finditer(text, first):
            self.declare(found[1], _LETTERS[found[3]], entry.place(found.start()))
            text = text[: found.start(2)] + " " * len(found[2]) + text[found.end() :]
        return entry._replace(text=text)

    def add_from_tags(self, tags: dict[str, Span]) -> None:
        """Declare the names in tags such as `endogenous='c'`."""
        for tag, kind in _TAGS.items():
            if tag in tags:
                self.declare(tags[tag].text, kind, tags[tag].place())

    def declare(self, name: str, kind: Kind, place: Place) -> None:
        """Take note of one name, unless it is known as that kind."""
        if self.kinds.setdefault(name, kind) is not kind:
            raise place.error(f"{name!r} is already declared as a {self.kinds[name]}.")
        self.places.setdefault(name, place)

    def _add_growth(self, name: str, command: Command) -> None:
        for option, value in command.options.items():
            growth = TrendFactor(value, in_logs=option.startswith("log_"))
            if option.endswith("deflator") and command.keyword == "var":
                self.deflators[name] = growth
            elif option.endswith("growth_factor"):
                self.growth_factors[name] = growth
        if self.kinds[name] is Kind.TREND and name not in self.growth_factors:
            raise command.span.error(f"{command.keyword} needs a growth factor.")

    def _change_type(self, token: Syntax, command: Command) -> None:
        options = ("var", "varexo", "varexo_det", "parameters")
        kinds = [_KINDS[option] for option in options]
        name = self.require(token, command.span, *kinds)
        if len(command.options) != 1 or not set(command.options) <= set(options):
            raise command.span.error(f"change_type needs one of {', '.join(options)}.")
        self.kinds[name] = _KINDS[next(iter(command.options))]
