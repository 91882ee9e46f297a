"""`dsge`: a model from the user's own equilibrium conditions."""

from collections.abc import Callable, Mapping, Sequence

from bridgejax.errors import (
    ModelError,
    dictionary,
    distinct_names,
    listing,
    real_number,
)
from bridgejax.families.dsge import covariance
from bridgejax.families.dsge.arguments import conditions_of, measurement_of
from bridgejax.families.dsge.equations import TracedEquations
from bridgejax.families.dsge.model import DSGE
from bridgejax.families.dsge.news import names_with_news, with_news
from bridgejax.families.dsge.steady_state import Formula, ScalarsByName, formula_of
from bridgejax.families.prior import Prior, PriorEntry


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
) -> DSGE:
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
    variables, shocks = names_with_news(variables, own_shocks, anticipated)

    function = with_news(conditions_of(equations, variables, own_shocks), anticipated)
    conditions = TracedEquations(function, prior.placeholders())
    if len(conditions.labels) != len(variables):
        raise ModelError(
            f"There are {len(conditions.labels)} equations for {len(variables)} "
            "variables."
        )
    if unused := conditions.unused(variables):
        raise ModelError(f"No equation uses the variable {listing(unused)}.")

    function = measurement_of(measurement, variables)
    measured = TracedEquations(function, prior.placeholders())
    observables = (*measured.labels, *expectations)
    return DSGE(
        prior,
        variables,
        shocks,
        equations=conditions,
        measurement=measured,
        formula=_formula(steady_state, guess, variables),
        is_guess=guess is not None,
        shock_covariance=covariance.of_shocks(correlation, shocks, prior),
        error_covariance=covariance.of_measurement_errors(
            measurement_error, observables, prior
        ),
        expectations=expectations,
        presample=presample,
        diffuse=diffuse,
    )


def _formula(
    steady_state: ScalarsByName | None,
    guess: Mapping[str, float] | ScalarsByName | None,
    variables: Sequence[str],
) -> Formula:
    """The steady state where it is given, and the guess elsewhere."""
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
    return formula_of(functions, variables)
