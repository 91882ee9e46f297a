"""`estimated_params` and its companions: the priors, bounds and starting values."""

import dataclasses
import math

import numpy as np

from bridgejax.dynare.declarations import Kind
from bridgejax.dynare.priors import SHAPES, Settings, bounded_prior
from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.statements import Statement
from bridgejax.dynare.syntax import Syntax, is_token, parse, parse_command
from bridgejax.dynare.workspace import Workspace
from bridgejax.errors import unknown
from bridgejax.priors.marginal import Marginal


@dataclasses.dataclass
class Estimate:
    """One line of `estimated_params`.

    Attributes:
        subjects: a parameter; or the shock or observable whose standard deviation it
            is; or the two whose correlation it is.
        place: that of the line.
        shape: of the prior, or None for maximum likelihood.
        settings: the numbers after the shape.
        initial: NaN if none is given.
        lower, upper: the bounds.
    """

    subjects: tuple[str, ...]
    place: Place
    shape: str | None = None
    settings: Settings = Settings()  # noqa: RUF009
    initial: float = math.nan
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def name(self) -> str:
        """The parameter's, which is also Dynare's in a mode file."""
        if len(self.subjects) == 1:
            return self.subjects[0]
        return f"corr {', '.join(self.subjects)}"

    @property
    def prior_mean(self) -> float:
        """As stated, or midway between a uniform prior's ends."""
        ends = self.settings.third + self.settings.fourth
        has_ends = self.shape == "uniform_pdf" and not math.isnan(ends)
        return ends / 2 if has_ends else self.settings.mean


class Estimated:
    """What the blocks have set.

    Attributes:
        estimates: by the set of their subjects.
        use_calibration: whether the file's own values start those with no initial one.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self.estimates: dict[frozenset[str], Estimate] = {}
        self.use_calibration = False

    def add(self, block: Statement) -> None:
        """Carry out `estimated_params`, or its `_init`, `_bounds` or `_remove`."""
        if block.keyword == "estimated_params":
            self.estimates = {}
        self.use_calibration |= "use_calibration" in parse_command(block.head).options
        for span in block.entries:
            subject, *fields = parse(span, "estimate").children
            subjects = self._subjects(subject, span)
            key = frozenset(subjects)
            if block.keyword == "estimated_params":
                if key in self.estimates:
                    raise span.error("This is estimated twice.")
                self.estimates[key] = self._read(subjects, fields, span)
            elif key in self.estimates:  # as in Dynare, any other is passed over
                self._change(block.keyword, key, self._numbers(fields, span), span)

    def _subjects(self, subject: Syntax, span: Span) -> tuple[str, ...]:
        declared = self._workspace.declared
        if subject.data == "subject":
            return (declared.require(subject.children[0], span, Kind.PARAMETER),)
        names = tuple(
            declared.require(token, span, Kind.SHOCK, Kind.VARIABLE)
            for token in subject.children
        )
        if len({declared.kinds[name] for name in names}) > 1 or len(set(names)) < len(
            names
        ):
            raise span.error("A pair needs two shocks, or two observed variables.")
        for name in names:
            if declared.kinds[name] is Kind.VARIABLE and name not in declared.observed:
                raise span.error(
                    f"{name!r} has a measurement error, but is not in varobs."
                )
        return names

    def _numbers(self, fields: list[Syntax], span: Span) -> list[float]:
        number = self._workspace.number
        return [math.nan if field is None else number(span, field) for field in fields]

    def _read(
        self, subjects: tuple[str, ...], fields: list[Syntax], span: Span
    ) -> Estimate:
        estimate = Estimate(subjects, span.place())
        for place, field in enumerate(fields):
            if is_token(field) and field.lower().endswith("_pdf"):
                if field.lower() not in SHAPES:
                    message = unknown("shape of prior", str(field), SHAPES)
                    raise span.error(message, field.start_pos)
                estimate.shape = field.lower()
                # A fifth number scales the proposals of Dynare's sampler.
                after = self._numbers(fields[place + 1 : place + 5], span)
                estimate.settings = Settings(*after)
                fields = fields[:place]
                break
        numbers = self._numbers(fields, span)
        if len(numbers) not in (0, 1, 3):
            raise span.error(
                "Before the shape of the prior comes an initial value, or that and two "
                "bounds."
            )
        if numbers:
            estimate.initial = numbers[0]
        if len(numbers) == 3:
            estimate.lower, estimate.upper = _bounds(*numbers[1:])
        return estimate

    def _change(
        self, keyword: str, key: frozenset[str], numbers: list[float], span: Span
    ) -> None:
        estimate = self.estimates[key]
        match keyword.removeprefix("estimated_params_"), numbers:
            case "init", [initial]:
                estimate.initial = initial
            case "bounds", [lower, upper]:
                estimate.lower, estimate.upper = _bounds(lower, upper)
            case "remove", []:
                del self.estimates[key]
            case _:
                raise span.error(f"{keyword} does not take {len(numbers)} numbers.")

    def priors(self) -> dict[str, Marginal]:
        """By name, in Dynare's order: standard deviations, correlations, parameters."""
        kinds = self._workspace.declared.kinds

        def rank(estimate: Estimate) -> tuple[bool, int, bool]:
            kind = kinds[estimate.subjects[0]]
            return kind is Kind.PARAMETER, len(estimate.subjects), kind is Kind.VARIABLE

        ordered = sorted(self.estimates.values(), key=rank)
        return {estimate.name: self._prior(estimate) for estimate in ordered}

    def _prior(self, estimate: Estimate) -> Marginal:
        lower, upper = estimate.lower, estimate.upper
        if len(estimate.subjects) == 2:
            lower, upper = max(lower, -1.0), min(upper, 1.0)
        elif not self._workspace.declared.is_parameter(estimate.name):
            lower = max(lower, 0.0)
        try:
            with np.errstate(all="ignore"):
                return bounded_prior(estimate.shape, estimate.settings, lower, upper)
        except (ValueError, ArithmeticError) as error:
            raise estimate.place.error(
                f"In the prior of {estimate.name!r}: {error}"
            ) from None


def _bounds(lower: float, upper: float) -> tuple[float, float]:
    return (
        -math.inf if math.isnan(lower) else lower,
        math.inf if math.isnan(upper) else upper,
    )
