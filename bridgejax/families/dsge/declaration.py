"""`dsge`: a model from the user's own functions, and what those functions are given."""

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.backend.scalars import Scalar
from bridgejax.errors import (
    ModelError,
    dictionary,
    distinct_names,
    listing,
    real_number,
    unknown,
    whole_number,
)
from bridgejax.families.dsge import covariance
from bridgejax.families.dsge.equations import (
    LabelledFunction,
    Reader,
    Term,
    TracedEquations,
)
from bridgejax.families.dsge.equilibrium import Equilibrium
from bridgejax.families.dsge.solutions.first_order import FirstOrder
from bridgejax.families.dsge.steady_state import (
    Formula,
    ScalarsByName,
    SteadyState,
    called,
)
from bridgejax.families.expectations import check_expectations
from bridgejax.families.named import Named, UnknownNameError
from bridgejax.families.prior import Params, Prior, PriorEntry
from bridgejax.limits import MOST_PERIODS_APART


def dsge(
    equations: Callable[..., object],
    measurement: ScalarsByName | None,
    prior: Mapping[str, PriorEntry],
    *,
    variables: Sequence[str],
    shocks: Sequence[str],
    steady_state: ScalarsByName | None = None,
    guess: Mapping[str, float] | ScalarsByName | None = None,
    correlation: Mapping[tuple[str, str], float | str] | None = None,
    measurement_error: Mapping[str, float | str] | None = None,
    anticipated: Mapping[str, int] | None = None,
    expectations: Mapping[str, Sequence[str | int]] | None = None,
    presample: int = 0,
    diffuse: Sequence[str] = (),
) -> FirstOrder:
    """A DSGE model, linearised by automatic differentiation and solved for each draw.

    Args:
        equations: `f(lead, now, lag, shock, p)` returns a dict or list with one
            residual for each variable. Read values by name, as in `lead.y`,
            `shock.demand` or `p.beta`. Other dates are `lag[2].y`, `lead[4].y`, and
            for a shock `lag[2].demand` or `shock[-2].demand`. Shocks are N(0, 1).
        measurement: `f(now, lag, p)` returns a dict with the value of each observable.
            A model that is only to be solved may have None.
        prior: a prior, or a fixed value, for each parameter.
        variables: their names.
        shocks: their names.
        steady_state: `f(p)` returns a dict of the variables whose steady state is not
            zero.
        guess: rough steady-state levels, as a dict or as such a function. With it the
            steady state is solved for at each draw. Levels left out start from zero.
        correlation: for some pairs of shocks, a number or the name of a parameter.
            Results then speak of independent shocks: each moves itself and those after
            it in `shocks`, by the lower Cholesky factor.
        measurement_error: for some observables, a standard deviation or the name of a
            parameter.
        anticipated: `{"monetary": K}` adds the shocks `monetary_news_1` to
            `monetary_news_K`, which are learnt 1 to K periods before they hit. Each has
            1/K of the variance of the shock itself.
        expectations: further observables, by name. `("ffr", 2)` is the model's forecast
            of an observable or variable two periods ahead, and `("inflation", 1, 40)`
            its average over a range of periods.
        presample: leading rows that are filtered but not counted.
        diffuse: rarely needed, because unit roots are found from the solved model. In
            a model without any, these lagged variables get a flat start.

    Returns:
        The model. Its named states are the variables.

    Raises:
        ModelError: if a function cannot be traced, a name is unknown, a variable is in
            no equation, or the numbers of equations and of variables differ.

    Examples:
        >>> import bridgejax as bj
        >>> def equations(lead, now, lag, shock, p):
        ...     return {
        ...         "Phillips curve": 0.99 * lead.pi + p.kappa * now.gap - now.pi,
        ...         "demand": 0.8 * lag.gap + shock.demand - now.gap,
        ...     }
        >>> def measurement(now, lag, p):
        ...     return {"inflation": 2.0 + 4 * now.pi}
        >>> prior = {"kappa": bj.priors.gamma(0.1, 0.05)}
        >>> names = {"variables": ["pi", "gap"], "shocks": ["demand"]}
        >>> bj.models.dsge(equations, measurement, prior, **names)
        <model of inflation: 1 shocks, 1 parameters>
    """
    variables = distinct_names("variables", variables)
    own_shocks = distinct_names("shocks", shocks)
    anticipated = dictionary("anticipated", anticipated, '{"monetary": 4}')
    expectations = dictionary("expectations", expectations, '{"next": ("ffr", 1)}')
    prior = Prior(prior)
    variables, shocks = _names_with_news(variables, own_shocks, anticipated)

    function = _with_news(_conditions_of(equations, variables, own_shocks), anticipated)
    conditions = TracedEquations(function, prior.placeholders())
    if len(conditions.labels) != len(variables):
        raise ModelError(
            f"There are {len(conditions.labels)} equations for {len(variables)} "
            "variables."
        )
    used = {term.name for term in conditions.terms if not term.is_shock}
    if unused := [name for name in variables if name not in used]:
        raise ModelError(f"No equation uses the variable {listing(unused)}.")

    function = _measurement_of(measurement, variables)
    measured = TracedEquations(function, prior.placeholders())
    observables = (*measured.labels, *expectations)
    forecasts = check_expectations(expectations, measured.labels, variables)
    formula = _formula(steady_state, guess, variables)
    jax.eval_shape(formula, prior.placeholders())  # so that a mistake shows now
    equilibrium = Equilibrium(
        prior,
        variables,
        shocks,
        equations=conditions,
        measurement=measured,
        formula=formula,
        static=None if guess is None else conditions,
        shock_covariance=covariance.of_shocks(correlation, shocks, prior),
        error_covariance=covariance.of_measurement_errors(
            measurement_error, observables, prior
        ),
        expectations=dict(zip(expectations, forecasts, strict=True)),
    )
    return FirstOrder(equilibrium, presample=presample, diffuse=diffuse)


def _formula(
    steady_state: ScalarsByName | None,
    guess: Mapping[str, float] | ScalarsByName | None,
    variables: Sequence[str],
) -> Formula:
    """The steady state where it is given, and else the guess, and else zero."""
    functions: dict[str, ScalarsByName] = {}
    if callable(guess):
        functions["guess"] = guess
    elif guess is not None:
        levels = {
            name: real_number(f"guess[{name!r}]", level)
            for name, level in dictionary("guess", guess, '{"k": 10.0}').items()
        }
        functions["guess"] = lambda _: levels
    if steady_state is not None:
        if not callable(steady_state):
            raise ModelError(
                "steady_state must be a function of the parameters. Give rough numbers "
                "as guess=."
            )
        functions["steady_state"] = steady_state

    def formula(params: Params) -> SteadyState:
        levels: dict[str, Scalar] = dict.fromkeys(variables, 0.0)
        for what, function in functions.items():
            for name, level in called(function, params, what).items():
                if name not in levels:
                    raise ModelError(unknown(f"variable in {what}", name, variables))
                levels[name] = level
        return SteadyState(params, levels)

    return formula


class _AtDate(Named):
    """Values at one date, by name. A whole number in brackets gives another date.

    Args:
        read: gives the value of a term.
        variables, shocks: the names that can be read. A variable hides a shock.
        date: the periods after t.
        direction: the periods that `[1]` moves from t: 1, or -1 for lags.
    """

    def __init__(
        self,
        read: Reader,
        variables: Sequence[str],
        shocks: Sequence[str],
        date: int,
        direction: int = 1,
    ) -> None:
        self._read = read
        self._variables = variables
        self._shocks = shocks
        self._date = date
        self._direction = direction

    def __getitem__(self, key: str | int) -> Any:
        if isinstance(key, numbers.Integral):
            return self._moved(int(key))
        if key in self._variables:
            return self._read(Term(str(key), self._date))
        if key in self._shocks:
            return self._read(Term(str(key), self._date, is_shock=True))
        kind = "variable" if self._variables else "shock"
        raise UnknownNameError(unknown(kind, key, self))

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables or self._shocks)

    def _moved(self, periods: int) -> "_AtDate":
        if periods < 0 and self._date != 0:
            raise ModelError(
                f"Count leads and lags from 1, as in lag[2] or lead[4], not {periods}."
            )
        if abs(periods) > MOST_PERIODS_APART:
            raise ModelError(
                f"A lead or lag of {abs(periods):,} periods is above the limit of "
                f"{MOST_PERIODS_APART:,}."
            )
        date = self._direction * periods
        return _AtDate(self._read, self._variables, self._shocks, date, self._direction)


def _conditions_of(
    equations: Callable[..., object], variables: Sequence[str], shocks: Sequence[str]
) -> LabelledFunction:
    """The user's `f(lead, now, lag, shock, p)`, as a function of a reader."""

    def conditions(read: Reader, p: Named) -> dict[str, Array]:
        lead = _AtDate(read, variables, shocks, date=1)
        now = _AtDate(read, variables, (), date=0)
        lag = _AtDate(read, variables, shocks, date=-1, direction=-1)
        shock = _AtDate(read, (), shocks, date=0)
        return _labelled(equations(lead, now, lag, shock, p), "equations")

    return conditions


def _measurement_of(
    measurement: Callable[..., object] | None, variables: Sequence[str]
) -> LabelledFunction:
    """The user's `f(now, lag, p)`, as a function of a reader."""

    def measure(read: Reader, p: Named) -> dict[str, Array]:
        if measurement is None:
            return {}

        def read_past(term: Term) -> Array:
            if term.date is not None and term.date > 0:
                raise ModelError(
                    "The measurement function cannot read the future. Observe a "
                    "forecast through expectations=."
                )
            return read(term)

        now = _AtDate(read_past, variables, (), date=0)
        lag = _AtDate(read_past, variables, (), date=-1, direction=-1)
        result = measurement(now, lag, p)
        if not isinstance(result, Mapping):
            raise ModelError(
                "The measurement function must return a dict from observable names to "
                "values."
            )
        return _labelled(result, "measurement")

    return measure


def _labelled(result: Any, what: str) -> dict[str, Array]:
    """The checked result of a user's function, by label. A list's are numbered."""
    if not isinstance(result, Mapping):
        is_list = isinstance(result, Sequence)
        if result is None or not (is_list or jnp.ndim(result) == 1):
            raise ModelError(
                f"The {what} function must return a dict or a list of scalars."
            )
        result = {f"number {i + 1}": value for i, value in enumerate(result)}
    for label, value in result.items():
        if jnp.shape(value) != ():
            raise ModelError(
                f"The {what} function returned shape {jnp.shape(value)} for "
                f"{label!r}, not a scalar."
            )
    return dict(result)


def _names_with_news(
    variables: Sequence[str], shocks: Sequence[str], anticipated: Mapping[str, int]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The variables and the shocks, each with K more for every anticipated shock."""
    all_variables = list(variables)
    all_shocks = list(shocks)
    for name, periods in anticipated.items():
        if name not in shocks:
            raise ModelError(unknown("shock in anticipated", name, shocks))
        whole_number(f"anticipated[{name!r}]", periods)
        all_variables += [f"{name}_due_{k}" for k in range(1, periods + 1)]
        all_shocks += [f"{name}_news_{k}" for k in range(1, periods + 1)]
    return tuple(all_variables), tuple(all_shocks)


def _with_news(
    equations: LabelledFunction, anticipated: Mapping[str, int]
) -> LabelledFunction:
    """The user's equations, followed by those of the news (A-35 of Cai et al. 2020).

    If the shock `name` is anticipated up to K periods ahead, the shock `name_news_k` is
    learnt k periods before it hits, and the variable `name_due_k` holds all that is
    known today of the shock k periods ahead:

        due_k(t) = due_{k+1}(t - 1) + news_k(t) / sqrt(K)

    The user's equations see the shock plus due_1(t - 1).
    """

    def extended(read: Reader, p: Named) -> dict[str, Array]:
        def read_with_news(term: Term) -> Array:
            if not (term.is_shock and term.name in anticipated):
                return read(term)
            return read(term) + read(Term(f"{term.name}_due_1", term.date).shifted(-1))

        residuals = equations(read_with_news, p)
        for name, periods in anticipated.items():
            residuals |= _news_equations(name, periods, read)
        return residuals

    return extended


def _news_equations(name: str, periods: int, read: Reader) -> dict[str, Array]:
    """The residuals of the laws of motion of `name_due_1` to `name_due_K`."""
    residuals = {}
    for k in range(1, periods + 1):
        known = read(Term(f"{name}_due_{k + 1}", -1)) if k < periods else 0.0
        news = read(Term(f"{name}_news_{k}", is_shock=True))
        due = known + news / periods**0.5
        residuals[f"news of {name}, {k}"] = due - read(Term(f"{name}_due_{k}"))
    return residuals
