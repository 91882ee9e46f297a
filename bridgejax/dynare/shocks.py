"""The blocks that set shocks, and the paths of `conditional_forecast_paths`."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from bridgejax.dynare.declarations import Kind
from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.syntax import (
    Statement,
    Syntax,
    is_token,
    number_of,
    parse,
    parse_command,
)
from bridgejax.dynare.workspace import Unknown, Value, Workspace, needed, whole
from bridgejax.errors import ModelError, unknown
from bridgejax.limits import LIMITS, MOST_UNKNOWNS

#: Two shocks or two observed variables, in alphabetical order.
Pair = tuple[str, str]
#: For each name, its values by period.
Paths = dict[str, dict[int, float]]
_RANDOM = (Kind.SHOCK, Kind.DETERMINISTIC, Kind.VARIABLE)
#: In place of the period in which a value is learnt: each is learnt in its own.
SURPRISE = 0
_OF_A_PATH = re.compile(r"\s*(periods|values|add|multiply)\b", re.IGNORECASE)
_LATER_END = re.compile(r"\s*(\w+)\s*([+*]?)=")


class ShockPath(NamedTuple):
    """What a block says of one shock in some periods.

    Attributes:
        periods: none for `endval`, which holds for good.
        values: one for all periods, or one for each.
        operation: "values", "add" or "multiply". For `mshocks` it is "scale", or with
            `relative_to_initval` "relative".
    """

    name: str
    periods: Sequence[int]
    values: Sequence[float]
    operation: str
    learnt_in: int
    span: Span


def pair_of(one: str, other: str) -> Pair:
    """The key of two names."""
    return min(one, other), max(one, other)


def derived(function: Callable[..., float], *values: Value) -> Value:
    """A function of some values, or the first of them that is unknown."""
    causes = [value for value in values if isinstance(value, Unknown)]
    return causes[0] if causes else function(*values)


class Shocks:
    """What the `shocks` blocks have set. They accumulate, unless one overwrites.

    Attributes:
        sds: of shocks, and of the measurement errors of variables.
        covariances: by pair.
        stated: the correlations of the pairs that were last given by `corr`.
        parameters: those that the blocks read, with a place where each stands.
        deterministic: the places of shocks that are given for some periods.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self.sds: dict[str, Value] = {}
        self.covariances: dict[Pair, Value] = {}
        self.stated: dict[Pair, Value] = {}
        self.parameters: dict[str, Place] = {}
        self.deterministic: dict[str, Place] = {}
        # By the period in which they are learnt, and their place in the text. A fault
        # is an error only in an experiment.
        self._settings: dict[
            tuple[int, int], list[ShockPath] | Unknown | ModelError
        ] = {}

    def sd(self, name: str) -> Value:
        """The user's value, or else the file's."""
        workspace = self._workspace
        kind = workspace.declared.kinds[name]
        unset = workspace.doubt if kind is Kind.SHOCK else None
        own = workspace.written.get((kind, ())) or self.sds.get(name, unset or 0.0)
        return workspace.given.get(name, own)

    def given_pairs(self) -> dict[Pair, tuple[bool, Value]]:
        """Those of the user's values, as in `pairs`."""
        given: dict[Pair, tuple[bool, Value]] = {}
        for name, value in self._workspace.given.items():
            if found := re.fullmatch(r"(cov|corr) +(\w+) *, *(\w+)", name):
                given[pair_of(found[2], found[3])] = (found[1] == "corr", value)
        return given

    def pairs(self) -> dict[Pair, tuple[bool, Value]]:
        """Each pair that may move together: whether by a correlation, and its value.

        The user's values come first, then what MATLAB may have set, then the blocks.
        """
        workspace = self._workspace
        kinds = workspace.declared.kinds
        given = self.given_pairs()
        pairs: dict[Pair, tuple[bool, Value]] = {}
        for pair, covariance in self.covariances.items():
            if pair in self.stated and (covariance != 0 or self.stated[pair] != 0):
                pairs[pair] = (True, self.correlation(pair))
            elif covariance != 0:
                pairs[pair] = (False, covariance)
        for (kind, names), cause in workspace.written.items():
            if names:
                pairs[pair_of(*names)] = (False, cause)
            elif names is None:
                reason = f"{cause.reason} and any other covariance"
                for pair in self._pairs_in_doubt(kind, pairs):
                    if pair in pairs or not any(kinds.get(x) is kind for x, _ in given):
                        pairs[pair] = (False, Unknown(cause.place, reason))
        return pairs | given

    def _pairs_in_doubt(self, kind: Kind, pairs: Iterable[Pair]) -> list[Pair]:
        """Those of the blocks; or else the first, so that the user is asked for one."""
        declared = self._workspace.declared
        names = declared.names(kind) if kind is Kind.SHOCK else declared.observed
        own = [pair for pair in pairs if pair[0] in names]
        return own or ([pair_of(*names[:2])] if len(names) > 1 else [])

    def correlation(self, pair: Pair) -> Value:
        """That which the covariance and the standard deviations imply."""

        def ratio(covariance: float, one: float, other: float) -> float:
            return covariance / (one * other) if one * other else 0.0

        sds = (self.sds.get(name, 0.0) for name in pair)
        return derived(ratio, self.covariances.get(pair, 0.0), *sds)

    def set_correlation(self, pair: Pair, correlation: Value) -> None:
        """It becomes a covariance, with the standard deviations as they are now."""
        sds = (self.sds.get(name, 0.0) for name in pair)
        covariance = derived(lambda *factors: math.prod(factors), correlation, *sds)
        self._workspace.store(self.covariances, pair, covariance)
        self._workspace.store(self.stated, pair, correlation)

    def add(self, block: Statement) -> None:
        """Carry out a block."""
        store, declared = self._workspace.store, self._workspace.declared
        options = parse_command(block.head).options
        learnt_in = self.learnt_in(block)
        if "overwrite" in options:
            for place in [x for x in self._settings if x[0] == learnt_in]:
                store(self._settings, place, [])
        if "overwrite" in options and learnt_in == 1 and block.keyword == "shocks":
            self.deterministic.clear()
            for table in (self.sds, self.covariances, self.stated):
                for key in table:
                    store(table, key, 0.0)
        scaling = "relative" if "relative_to_initval" in options else "scale"
        correlations: dict[Pair, Value] = {}
        name = periods = None
        for span in block.entries:
            if (word := _OF_A_PATH.match(span.text)) and name is not None:
                if learnt_in != SURPRISE:
                    self.deterministic.setdefault(name, span.place())
                operation = word[1].lower()
                if operation == "periods":
                    periods = span
                    continue
                operation = scaling if block.keyword == "mshocks" else operation
                self._add_path(
                    ShockPath(name, (), (), operation, learnt_in, span), periods
                )
                periods = None
                continue
            entry = parse(span, "shock_entry")
            *tokens, expression = entry.children
            if entry.data == "variance":
                (name,) = declared.of_one_kind(tokens, span, *_RANDOM)
                if expression is not None:
                    store(self.sds, name, _root(self._value(span, expression), span))
            elif entry.data == "sd" and name is not None:
                store(self.sds, name, derived(abs, self._value(span, expression)))
            elif entry.data == "covariance":
                pair = pair_of(*declared.of_one_kind(tokens, span, *_RANDOM))
                store(self.covariances, pair, self._value(span, expression))
                self.stated.pop(pair, None)
            elif entry.data == "correlation":
                pair = pair_of(*declared.of_one_kind(tokens, span, *_RANDOM))
                correlations[pair] = self._value(span, expression)
            else:
                raise span.error("This must follow `var` and the name of a shock.")
        for pair, correlation in correlations.items():
            self.set_correlation(pair, correlation)

    def learnt_in(self, block: Statement) -> int:
        """The period in which people learn what a block says, or `SURPRISE`."""
        options = parse_command(block.head).options
        if span := options.get("learnt_in"):
            return whole(self._workspace.number(span), "learnt_in", 1, span)
        return SURPRISE if "surprise" in options else 1

    def _add_path(self, blank: ShockPath, periods: Span | None) -> None:
        """Fill in a setting for each stretch of periods, from its span's values."""
        workspace, span = self._workspace, blank.span
        first = {SURPRISE: 1, 1: 0}.get(blank.learnt_in, blank.learnt_in)
        settings = []
        try:
            stretches = parse(periods, "shock_entry").children if periods else []
            entries = parse(span, "shock_entry").children
            if periods is None or len(stretches) != len(entries):
                raise span.error("A path needs `periods`, and a value for each span.")
            for stretch, entry in zip(stretches, entries, strict=True):
                dates = _periods(stretch, periods, first, MOST_UNKNOWNS)
                values = self._listed(span, entry)
                if len(values) not in (1, len(dates)):
                    raise span.error(f"{len(dates)} periods have {len(values)} values.")
                settings.append(blank._replace(periods=dates, values=values))
        except ModelError as error:
            workspace.store(self._settings, (blank.learnt_in, span.start), error)
        else:
            workspace.store(self._settings, (blank.learnt_in, span.start), settings)

    def _listed(self, span: Span, entry: Syntax) -> list[float]:
        *signs, operand = entry.children if not is_token(entry) else [entry]
        numbers = self._workspace.list_named(operand) if is_token(operand) else None
        if numbers is None:
            values = [self._workspace.number(span, entry)]
        else:
            values = (-numbers if "-" in signs else numbers).tolist()
        if not all(map(math.isfinite, values)):
            raise span.error("The value of a shock must be finite.")
        return values

    def add_later_end(self, block: Statement) -> None:
        """Carry out an `endval` that is learnt after period 1."""
        workspace, learnt_in = self._workspace, self.learnt_in(block)
        for span in block.entries:
            found = _LATER_END.match(span.text)
            if (
                found is None
                or workspace.declared.kinds.get(found[1]) is not Kind.SHOCK
            ):
                raise span.error("With learnt_in, endval sets only shocks.")
            operation = {"": "values", "+": "add", "*": "multiply"}[found[2]]
            value = workspace.number(span.part(found.end()))
            setting = ShockPath(found[1], (), [value], operation, learnt_in, span)
            workspace.store(self._settings, (-learnt_in, span.start), [setting])

    def settings(self, command: Span, *, surprises: bool = False) -> list[ShockPath]:
        """Those in force for a command, in order: the surprises, or all the others."""
        found: list[ShockPath] = []
        for (learnt_in, _), entry in self._settings.items():
            if (learnt_in == SURPRISE) != surprises:
                continue
            if isinstance(entry, ModelError):
                raise entry
            if isinstance(entry, Unknown):
                needed(entry, command)
            else:
                found += entry
        return found

    def _value(self, span: Span, expression: Syntax) -> Value:
        for name in re.findall(r"\w+", span.text):
            if self._workspace.declared.is_parameter(name):
                self.parameters.setdefault(name, span.place())
        value = self._workspace.evaluate(span, expression)
        if isinstance(value, float) and not math.isfinite(value):
            return Unknown(span.place(), f"this gives it the value {value}")
        return value


def _root(variance: Value, span: Span) -> Value:
    if isinstance(variance, float) and variance < 0:
        raise span.error(f"A variance cannot be {variance:g}.")
    return derived(math.sqrt, variance)


def read_groups(block: Statement, workspace: Workspace) -> dict[str, list[str]]:
    """The shocks of each group in a block `shock_groups`."""
    known = workspace.declared.names(Kind.SHOCK)
    groups: dict[str, list[str]] = {}
    taken: list[str] = []
    for span in block.entries:
        label, _, listed = span.text.rpartition("=")
        names = re.findall(r"\w+", listed)
        if not (label.strip() and names):
            raise span.error("A group is a name, then = and its shocks.")
        for name in names:
            if name not in known:
                raise span.error(unknown("shock", name, known))
            if name in taken:
                raise span.error(f"{name!r} is in a group already.")
            taken.append(name)
        groups.setdefault(label.strip().strip("'"), []).extend(names)
    return groups


def read_paths(entries: Iterable[Span], workspace: Workspace) -> Paths:
    """The values of `conditional_forecast_paths`."""
    paths: Paths = {}
    name = None
    spans: list[range] = []
    for span in entries:
        entry = parse(span, "shock_entry")
        if entry.data == "variance":
            name = workspace.declared.require(entry.children[0], span, Kind.VARIABLE)
        elif entry.data == "periods":
            spans = [
                _periods(part, span, 1, LIMITS["horizon"]) for part in entry.children
            ]
        elif entry.data == "values" and name and len(entry.children) == len(spans):
            for periods, listed in zip(spans, entry.children, strict=True):
                value = workspace.number(span, listed)
                paths.setdefault(name, {}).update(dict.fromkeys(periods, value))
        else:
            raise span.error(
                "A path needs `var`, `periods`, and a value for each span."
            )
    return paths


def _periods(part: Syntax, span: Span, least: int, most: int) -> range:
    first, last = (number_of(end or part.children[0]) for end in part.children)
    if not least <= first <= last <= most:
        raise span.error(f"Periods run upward from {least} to {most:,}.")
    return range(int(first), int(last) + 1)
