"""The `shocks` blocks, and the paths of `conditional_forecast_paths`."""

import math
import re
from collections.abc import Callable, Iterable

from bridgejax.dynare.declarations import Kind
from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.syntax import Statement, Syntax, number_of, parse, parse_command
from bridgejax.dynare.workspace import Unknown, Value, Workspace
from bridgejax.limits import LIMITS

#: Two shocks or two observed variables, in alphabetical order.
Pair = tuple[str, str]
#: For each name, its values by period.
Paths = dict[str, dict[int, float]]
_RANDOM = (Kind.SHOCK, Kind.DETERMINISTIC, Kind.VARIABLE)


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
        if "overwrite" in parse_command(block.head).options:
            self.deterministic.clear()
            for table in (self.sds, self.covariances, self.stated):
                for key in table:
                    store(table, key, 0.0)
        correlations: dict[Pair, Value] = {}
        name = None
        for span in block.entries:
            is_path = span.text.lstrip().lower().startswith(("periods", "values"))
            if is_path and name is not None:
                self.deterministic.setdefault(name, span.place())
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
            spans = [_periods(part, span) for part in entry.children]
        elif entry.data == "values" and name and len(entry.children) == len(spans):
            for periods, listed in zip(spans, entry.children, strict=True):
                value = workspace.number(span, listed)
                paths.setdefault(name, {}).update(dict.fromkeys(periods, value))
        else:
            raise span.error(
                "A path needs `var`, `periods`, and a value for each span."
            )
    return paths


def _periods(part: Syntax, span: Span) -> range:
    first, last = (number_of(end or part.children[0]) for end in part.children)
    if not 1 <= first <= last <= LIMITS["horizon"]:
        raise span.error(f"Periods run upward from 1 to {LIMITS['horizon']:,}.")
    return range(int(first), int(last) + 1)
