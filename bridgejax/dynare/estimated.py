"""`estimated_params` and its companions: the priors, bounds and starting values."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bridgejax import priors
from bridgejax.dynare.declarations import Kind
from bridgejax.dynare.keywords import follows_dynare_6
from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.syntax import Statement, Syntax, is_token, parse, parse_command
from bridgejax.dynare.workspace import Workspace
from bridgejax.errors import ModelError, unknown
from bridgejax.priors.marginal import Marginal


class PriorNumbers(NamedTuple):
    """The numbers that follow a shape. NaN stands for one that is left out."""

    mean: float = math.nan
    sd: float = math.nan
    third: float = math.nan
    fourth: float = math.nan

    @property
    def shift(self) -> float:
        """The lower end of a prior that is positive by default."""
        return 0.0 if math.isnan(self.third) else self.third


def _moved(prior: Marginal, location: float, width: float = 1.0) -> Marginal:
    arguments = tuple(prior.arguments)
    return Marginal(prior.family, arguments, -math.inf, math.inf, location, width)


def _beta(given: PriorNumbers) -> Marginal:
    width = (1.0 if math.isnan(given.fourth) else given.fourth) - given.shift
    if not width > 0:
        raise ModelError("The fourth parameter of a beta prior must exceed the third.")
    standard = priors.beta((given.mean - given.shift) / width, given.sd / width)
    return _moved(standard, given.shift, width)


def _gamma(given: PriorNumbers) -> Marginal:
    return _moved(priors.gamma(given.mean - given.shift, given.sd), given.shift)


def _normal(given: PriorNumbers) -> Marginal:
    return priors.normal(given.mean, given.sd)


def _uniform(given: PriorNumbers) -> Marginal:
    if not math.isnan(given.third + given.fourth):
        return priors.uniform(given.third, given.fourth)
    reach = math.sqrt(3) * given.sd
    return priors.uniform(given.mean - reach, given.mean + reach)


def _inverse_gamma_1(given: PriorNumbers) -> Marginal:
    """As in Dynare 5, a shift is added to the stated mean."""
    return _moved(priors.inverse_gamma(given.mean, given.sd), given.shift)


def _inverse_gamma_2(given: PriorNumbers) -> Marginal:
    """The value itself is inverse gamma. Here too a shift is added to the mean."""
    _require_positive(given.mean, given.sd)
    shape = 2 + (given.mean / given.sd) ** 2
    arguments = (shape, given.mean * (shape - 1))
    return Marginal("inverse_gamma_2", arguments, -math.inf, math.inf, given.shift)


def _weibull(given: PriorNumbers) -> Marginal:
    from scipy.optimize import brentq  # here, as it slows the import of the package

    mean = given.mean - given.shift
    _require_positive(mean, given.sd)

    def excess_spread(shape: float) -> float:
        log_ratio = math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape)
        return log_ratio - math.log1p((given.sd / mean) ** 2)

    shape = brentq(excess_spread, 0.02, 1e4, xtol=1e-14)
    arguments = (mean / math.gamma(1 + 1 / shape), shape)
    return Marginal("weibull", arguments, -math.inf, math.inf, given.shift)


def _require_positive(mean: float, sd: float) -> None:
    if not (mean > 0 and sd > 0):
        raise ModelError("This prior needs a positive mean and standard deviation.")


SHAPES: dict[str, Callable[[PriorNumbers], Marginal]] = {
    "beta_pdf": _beta,
    "gamma_pdf": _gamma,
    "normal_pdf": _normal,
    "uniform_pdf": _uniform,
    "inv_gamma_pdf": _inverse_gamma_1,
    "inv_gamma1_pdf": _inverse_gamma_1,
    "inv_gamma2_pdf": _inverse_gamma_2,
    "weibull_pdf": _weibull,
}


def _quantiles(prior: Marginal, tail: float) -> tuple[float, float]:
    """The points beyond which each tail has some probability."""
    from scipy import stats  # here, as it slows the import of the package

    first, second = map(float, prior.arguments)
    laws = {
        "normal": lambda: stats.norm(first, second),
        "uniform": lambda: stats.uniform(first, second - first),
        "beta": lambda: stats.beta(first, second),
        "gamma": lambda: stats.gamma(first, scale=1 / second),
        "inverse_gamma_2": lambda: stats.invgamma(first, scale=second),
        "root_inverse_gamma": lambda: stats.invgamma(first, scale=second),
        "weibull": lambda: stats.weibull_min(second, scale=first),
    }
    law = laws[prior.family]()
    ends = np.array([law.ppf(tail), law.isf(tail)])
    if prior.family == "root_inverse_gamma":
        ends = np.sqrt(ends)
    lower, upper = prior.location + prior.width * ends
    return float(lower), float(upper)


def _bounded_prior(
    shape: str,
    given: PriorNumbers,
    bounds: tuple[float, float],
    tail: float,
    version: int,
) -> Marginal:
    """The prior in one version of Dynare, within its bounds and less its tails."""
    limits = [bounds]
    if version == 6 and shape == "normal_pdf":
        limits.append(_bounds(given.third, given.fourth))
    if version == 6 and shape.startswith("inv_gamma"):
        given = given._replace(mean=given.mean - given.shift)
    prior = SHAPES[shape](given)
    limits.append((float(prior.lower), float(prior.upper)))
    if tail:
        limits.append(_quantiles(prior, tail))
    lowers, uppers = zip(*limits, strict=True)
    return Marginal(**prior.describe() | {"lower": max(lowers), "upper": min(uppers)})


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
    settings: PriorNumbers = PriorNumbers()  # noqa: RUF009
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
        options = parse_command(block.head).options
        self.use_calibration |= "use_calibration" in options
        earlier = {}
        if block.keyword == "estimated_params":
            earlier = {} if "overwrite" in options else self.estimates
            self.estimates = {}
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
        if earlier and self._adds_to(earlier, block.head.place()):
            self.estimates = earlier | self.estimates

    def _adds_to(self, earlier: dict[frozenset[str], Estimate], place: Place) -> bool:
        version = self._workspace.version
        if not earlier.keys().isdisjoint(self.estimates):  # Dynare 6 would refuse it
            if version == 6:
                raise place.error("This block repeats an estimate, without overwrite.")
            return False
        difference = (
            "A further estimated_params replaces the earlier ones in Dynare 5, and "
            "adds to them in 6. Join the blocks, or write estimated_params(overwrite)."
        )
        return follows_dynare_6(version, place, difference)

    def _subjects(self, subject: Syntax, span: Span) -> tuple[str, ...]:
        declared = self._workspace.declared
        if subject.data == "subject":
            return (declared.require(subject.children[0], span, Kind.PARAMETER),)
        names = declared.of_one_kind(subject.children, span, Kind.SHOCK, Kind.VARIABLE)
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
                estimate.settings = PriorNumbers(*after)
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
        tail = self._workspace.option("prior_trunc", 0.0)
        if not 0 <= tail < 0.5:
            span = self._workspace.options["prior_trunc"]
            raise span.error("prior_trunc must be at least 0, and below 0.5.")

        def in_version(version: int) -> Marginal | ModelError:
            shape, numbers = estimate.shape, estimate.settings
            try:
                if shape is None:  # maximum likelihood
                    return Marginal("flat", (0.0,), lower, upper)
                with np.errstate(all="ignore"):
                    return _bounded_prior(shape, numbers, (lower, upper), tail, version)
            except (ValueError, ArithmeticError) as error:
                return estimate.place.error(
                    f"In the prior of {estimate.name!r}: {error}"
                )

        version = self._workspace.version
        prior, other = in_version(version or 5), in_version(6)
        if isinstance(prior, ModelError):
            raise prior
        if isinstance(other, Marginal) and other.describe() != prior.describe():
            difference = (
                f"The third and fourth parameters of {estimate.shape} give "
                f"{estimate.name!r} another prior in Dynare 6 than in 5. Use bounds."
            )
            follows_dynare_6(version, estimate.place, difference)
        return prior


def _bounds(lower: float, upper: float) -> tuple[float, float]:
    return (
        -math.inf if math.isnan(lower) else lower,
        math.inf if math.isnan(upper) else upper,
    )
