"""`dsge`: a model from the user's own equilibrium conditions."""

from collections.abc import Callable, Mapping, Sequence

from jax import Array

from bridgejax.errors import ModelError, dictionary, distinct_names, listing
from bridgejax.families.dsge.equations import (
    Equations,
    LabelledFunction,
    labelled,
)
from bridgejax.families.dsge.model import DSGE, ScalarsByName
from bridgejax.families.dsge.news import with_news
from bridgejax.families.named import Named
from bridgejax.families.prior import Prior, PriorEntry


def dsge(
    equations: Callable[..., object],
    measurement: ScalarsByName,
    prior: Mapping[str, PriorEntry],
    *,
    variables: Sequence[str],
    shocks: Sequence[str],
    steady_state: ScalarsByName | None = None,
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
            `shock.demand` or `p.beta`. Shocks are N(0, 1).
        measurement: `f(now, lag, p)` returns a dict with the value of each observable.
        prior: a prior, or a fixed value, for each parameter.
        variables: their names.
        shocks: their names.
        steady_state: `f(p)` returns a dict of the variables whose steady state is not
            zero.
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

    Example:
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
    shocks = distinct_names("shocks", shocks)
    anticipated = dictionary("anticipated", anticipated, '{"monetary": 4}')
    prior = Prior(prior)
    equations, variables, shocks = with_news(equations, variables, shocks, anticipated)

    conditions = Equations(equations, variables, shocks, prior.placeholders())
    if len(conditions.labels) != len(variables):
        raise ModelError(
            f"There are {len(conditions.labels)} equations for {len(variables)} "
            "variables."
        )
    if conditions.unused:
        raise ModelError(f"No equation uses the variable {listing(conditions.unused)}.")

    measure = _as_equations(measurement)
    return DSGE(
        equations=conditions,
        measurement=Equations(measure, variables, shocks, prior.placeholders()),
        prior=prior,
        steady_state=steady_state,
        measurement_error=measurement_error or {},
        expectations=dictionary("expectations", expectations, '{"next": ("ffr", 1)}'),
        presample=presample,
        diffuse=diffuse,
    )


def _as_equations(measurement: ScalarsByName) -> LabelledFunction:
    """The user's measurement function, with the arguments of the equations."""

    def measure(
        lead: Named, now: Named, lag: Named, shock: Named, p: Named
    ) -> dict[str, Array]:
        result = measurement(now, lag, p)
        if not isinstance(result, Mapping):
            raise ModelError(
                "The measurement function must return a dict from observable names to "
                "values."
            )
        return labelled(result, "measurement")

    return measure
