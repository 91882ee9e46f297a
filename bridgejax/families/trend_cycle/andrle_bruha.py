"""The US model of Andrle and Bruha (2017), section IV.A."""

from bridgejax import priors, system_priors, trends
from bridgejax.families.extensions.system_priors import with_system_priors
from bridgejax.families.linear import LinearModel
from bridgejax.families.recipes import built_in
from bridgejax.families.trend_cycle.model import trend_cycle


@built_in
def andrle_bruha(*, presample: int = 0) -> LinearModel:
    """The paper's trend-cycle BVAR(2) with its system priors.

    The observables are `gdp` (100 log), and `inflation`, `ffr` and `long_run_inflation` in percent per year.
    The states include the model's yields `yield_1y`, `yield_5y` and `yield_10y`. Where the paper gives a prior
    only in words, the numbers are ours; docs/models.md lists them.
    """
    model = trend_cycle(
        ["gdp", "inflation", "ffr"],
        {
            "gdp": trends.local_linear(
                2.5,
                priors.beta(0.95, 0.02),
                priors.inverse_gamma(0.12, 0.04),
                priors.inverse_gamma(0.08, 0.03),
            ),
            "inflation": trends.observed("long_run_inflation"),
            "real_rate": trends.autoregressive(priors.normal(2.0, 0.5)),
            "ffr": trends.total("real_rate", "inflation"),
        },
        noise={"inflation": "white"},
        scales=0.5,
        reported={f"yield_{years}y": ("ffr", 0, 4 * years - 1) for years in (1, 5, 10)},
        presample=presample,
    )
    half = priors.normal(0.5, 0.15)
    return with_system_priors(
        model,
        system_priors.settling(["gdp_cycle", "inflation_cycle"], 20, sd=0.1),
        system_priors.variance_ratio(
            "inflation_noise", "inflation_cycle", priors.normal(0.0, 0.11)
        ),
        system_priors.gain("gdp_trend", "gdp", 40, half),
        system_priors.gain("ffr_trend", "ffr", 40, half),
    )
