"""The Smets-Wouters model: its three variants, put together."""

from functools import partial

from bridgejax.errors import ModelError, choice, whole_number
from bridgejax.families.dsge import financial_frictions
from bridgejax.families.dsge import smets_wouters_equations as base
from bridgejax.families.dsge.declaration import dsge
from bridgejax.families.dsge.model import DSGE
from bridgejax.families.dsge.smets_wouters_priors import VARIANTS, prior_of
from bridgejax.families.dsge.unit_roots import UnitRoots
from bridgejax.families.recipes import built_in
from bridgejax.families.terms import Terms

_TEN_YEARS = 40  # in quarters


@built_in
def smets_wouters(
    variant: str = "sw2007",
    *,
    prior: str = "standard",
    anticipated: int = 0,
    presample: int = 4,
) -> DSGE:
    """The medium-scale model of Smets and Wouters (2007).

    The observables, in percent per quarter, are `gdp_growth`, `cons_growth`,
    `inv_growth`, `wage_growth`, `hours` (100 log), `inflation` and `ffr`.

    Args:
        variant: "sw2007" is the original, with demeaned hours. "cai2020" is that of
            Cai et al. (2020). "swff" adds their financial frictions and inflation
            target, and observes `spread` and `infl_exp_10y`.
        prior: "standard", or "diffuse" for the wide priors of their Table A-2.
        anticipated: the number K of anticipated policy shocks. It adds the observables
            `ffr_exp_1` to `ffr_exp_K`.
        presample: leading rows that are filtered but not counted.

    Returns:
        The model.

    Raises:
        ModelError: if an option is invalid, or "sw2007" is given the diffuse prior.

    Examples:
        >>> import bridgejax as bj
        >>> model = bj.models.smets_wouters()
        >>> len(model.observables), len(model.shocks), len(model.prior)
        (7, 7, 36)
    """
    original = choice("variant", variant, VARIANTS) == "sw2007"
    diffuse = choice("prior", prior, ("standard", "diffuse")) == "diffuse"
    if original and diffuse:
        raise ModelError(
            'The diffuse prior belongs to the variants "cai2020" and "swff".'
        )
    horizons = range(1, whole_number("anticipated", anticipated, 0) + 1)
    expected_rates = {f"ffr_exp_{k}": ("ffr", k) for k in horizons}

    build = partial(
        dsge,
        prior=prior_of(variant, diffuse=diffuse),
        anticipated={"monetary": anticipated} if anticipated else None,
        presample=presample,
    )
    if variant == "swff":
        model = build(
            financial_frictions.equations,
            financial_frictions.measurement,
            variables=financial_frictions.VARIABLES,
            shocks=financial_frictions.SHOCKS,
            expectations={
                "infl_exp_10y": ("inflation", 1, _TEN_YEARS),
                **expected_rates,
            },
        )
    else:
        model = build(
            partial(base.equations, original=original),
            partial(base.measurement, original=original),
            variables=base.VARIABLES,
            shocks=base.SHOCKS,
            expectations=expected_rates,
        )
    units = dict.fromkeys(model.observables, "percent a quarter")
    model.units = units | {"hours": "percent from the mean" if original else "100 log"}
    model.plausible_means = _plausible_means(demeaned_hours=original)
    rates = [name for name in model.observables if name.endswith("_growth")]
    model.terms = Terms(growth_rates=dict.fromkeys([*rates, "inflation"], "rate"))
    model.unit_roots = UnitRoots()  # it is stationary, so that the search is spared
    return model


def _plausible_means(*, demeaned_hours: bool) -> dict[str, tuple[float, float, str]]:
    """The plausible sample means, for `Family.check_data`."""
    if demeaned_hours:
        hours = (-10.0, 10.0, "demeaned 100 log hours")
    else:
        hours = (-65.0, -25.0, "100 log hours, not demeaned")
    return {
        "gdp_growth": (0.02, 1.1, "percent per quarter"),
        "inflation": (0.05, 1.9, "percent per quarter"),
        "ffr": (0.02, 2.9, "percent per quarter"),
        "hours": hours,
    }
