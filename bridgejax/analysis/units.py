"""The units that the charts of an analysis write on their axes."""

from collections.abc import Sequence

from bridgejax.families.protocol import Family

#: For a series whose unit the model does not know.
OWN_UNITS = "units of the series"
#: Shocks are standardised.
SHOCK_UNITS = "standard deviations"
#: The unit of a series that the user has logged, so that its changes are percent.
_LOGGED = "100 log"


def level_units(model: Family, names: Sequence[str]) -> dict[str, str]:
    """The units of some variables as users see them."""
    return {
        name: model.units.get(
            name, "level" if name in model.terms.logged else OWN_UNITS
        )
        for name in names
    }


def change_units(
    model: Family,
    names: Sequence[str],
    cumulative: Sequence[str] = (),
    unknown: str = OWN_UNITS,
) -> dict[str, str]:
    """The units of responses and contributions, in which a logged series is percent.

    Args:
        model: any.
        names: some of its observables and states.
        cumulative: those that are summed over the periods.
        unknown: the label where the model has no unit.

    Returns:
        A label for each name.
    """
    units = {}
    for name in names:
        unit = model.units.get(name, unknown)
        if name in model.terms.logged or unit == _LOGGED:
            unit = "percent"
        if name in cumulative:
            is_rate = model.terms.growth_rates.get(name) == "rate"
            unit = "percent, cumulative" if is_rate else f"{unit}, summed"
        units[name] = unit
    return units
