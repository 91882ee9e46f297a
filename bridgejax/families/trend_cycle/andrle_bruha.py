"""The US model of Andrle and Bruha (2017), section IV.A."""

from bridgejax import priors, system_priors, trends
from bridgejax.families.extensions.system_priors import with_system_priors
from bridgejax.families.linear import LinearModel
from bridgejax.families.recipes import built_in
from bridgejax.families.trend_cycle.model import trend_cycle

#: In quarters: the waves that a trend shares equally with its cycle.
_CUTOFF_PERIOD = 40
#: In quarters: by when the cycles of output and inflation have all but died out.
_SETTLING_PERIODS = 20
#: In years: the maturities of the reported yields.
_MATURITIES = (1, 5, 10)


@built_in
def andrle_bruha(*, presample: int = 0) -> LinearModel:
    """Andrle and Bruha's (2017) trend-cycle BVAR(2) with its system priors.

    Where the paper gives a prior only in words, the numbers are ours; docs/models.md
    lists them.

    Args:
        presample: leading rows that are filtered but not counted.

    Returns:
        A quarterly model of `gdp` (100 log), and of `inflation`, `ffr` and
        `long_run_inflation` in percent per year. Its states include the model's yields
        `yield_1y`, `yield_5y` and `yield_10y`.

    Raises:
        ModelError: if `presample` is not a whole number of at least zero.

    Examples:
        >>> import bridgejax as bj
        >>> bj.models.andrle_bruha().observables
        ('gdp', 'inflation', 'ffr', 'long_run_inflation')
    """
    potential_output = trends.local_linear(
        growth=2.5,
        persistence=priors.beta(0.95, 0.02),
        growth_sd=priors.inverse_gamma(0.12, 0.04),
        level_sd=priors.inverse_gamma(0.08, 0.03),
    )
    yields: dict[str, tuple[str | int, ...]] = {
        f"yield_{years}y": ("ffr", 0, 4 * years - 1) for years in _MATURITIES
    }
    model = trend_cycle(
        ["gdp", "inflation", "ffr"],
        {
            "gdp": potential_output,
            "inflation": trends.observed("long_run_inflation"),
            "real_rate": trends.autoregressive(mean=priors.normal(2.0, 0.5)),
            "ffr": trends.total("real_rate", "inflation"),
        },
        noise={"inflation": "white"},
        scales=0.5,
        reported=yields,
        presample=presample,
    )
    model.units = {
        **dict.fromkeys([*model.observables, *model.states], "percent a year"),
        "gdp": "100 log",
        "gdp_trend": "100 log",
        "gdp_cycle": "percent",
    }

    cycles = ["gdp_cycle", "inflation_cycle"]
    near_zero = priors.normal(0.0, 0.11)
    near_half = priors.normal(0.5, 0.15)
    return with_system_priors(
        model,
        system_priors.settling(cycles, _SETTLING_PERIODS, sd=0.1),
        system_priors.variance_ratio("inflation_noise", "inflation_cycle", near_zero),
        system_priors.gain("gdp_trend", "gdp", _CUTOFF_PERIOD, near_half),
        system_priors.gain("ffr_trend", "ffr", _CUTOFF_PERIOD, near_half),
    )
