"""Estimates at the lower bound on US data, and what the first order saves."""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

import bridgejax as bj
from benchmarks.common import (
    ROOT,
    SAVED,
    SEVEN,
    against_the_prior,
    evidence_text,
    in_subprocess,
    kept,
    key,
    nonlinear_estimate,
    table,
    timed,
    within,
)
from bridgejax.families.named import Named
from bridgejax.families.protocol import Family

#: In percent a year: the target range above zero, from 2008 to 2015.
BAND = 0.25
_WITH_FLOOR = "cai2020-2018-floor"


def _equations(
    lead: Named, now: Named, lag: Named, shock: Named, p: Named
) -> dict[str, Array]:
    expected_gap = p.habit * lag.gap + (1 - p.habit) * lead.gap
    expected_inflation = p.index * lag.pi + 0.99 * (1 - p.index) * lead.pi
    target = p.phi_pi * now.pi + p.phi_gap * now.gap
    rule = p.rho * lag.notional + (1 - p.rho) * target + p.sd_policy * shock.policy
    return {
        "demand": expected_gap - p.sigma * (now.r - lead.pi - now.natural) - now.gap,
        "supply": expected_inflation + p.kappa * now.gap + now.cost - now.pi,
        "rule": rule - now.notional,
        "policy": now.notional - now.r,
        "natural": p.rho_d * lag.natural + p.sd_demand * shock.demand - now.natural,
        "cost": p.rho_c * lag.cost + p.sd_cost * shock.cost - now.cost,
    }


def _measurement(now: Named, lag: Named, p: Named) -> dict[str, Array]:
    return {
        "unemployment": p.u_bar - now.gap / 2,
        "inflation": p.pi_bar + now.pi,
        "ffr": p.r_bar + p.pi_bar + now.r,
    }


def small_model() -> Family:
    """That of notebooks/lower_bound.ipynb, in percent a year."""
    beta, gamma, normal = bj.priors.beta, bj.priors.gamma, bj.priors.normal
    prior = {
        "sigma": gamma(0.1, 0.05),
        "habit": beta(0.4, 0.1),
        "kappa": gamma(0.02, 0.01),
        "index": beta(0.3, 0.1),
        "rho": beta(0.75, 0.1),
        "phi_pi": normal(1.7, 0.25, lower=1.0),
        "phi_gap": gamma(0.75, 0.25),
        "rho_d": beta(0.8, 0.1),
        "rho_c": beta(0.4, 0.2),
        "sd_demand": gamma(1.0, 0.5),
        "sd_cost": gamma(0.5, 0.3),
        "sd_policy": gamma(0.5, 0.3),
        "u_bar": normal(5.5, 0.5),
        "pi_bar": normal(2.3, 0.3),
        "r_bar": normal(1.5, 0.5),
    }
    return bj.models.dsge(
        _equations,
        _measurement,
        prior,
        variables=["gap", "pi", "r", "notional", "natural", "cost"],
        shocks=["demand", "cost", "policy"],
        presample=4,
    )


def small_data() -> pd.DataFrame:
    """Unemployment, core inflation and the funds rate, from 1984 to 2019."""
    levels = table("us_quarterly")
    columns = {
        "unemployment": levels["UNRATE"],
        "inflation": 400 * levels["PCEPILFE"].pct_change(),
        "ffr": levels["FEDFUNDS"],
    }
    return pd.DataFrame(columns)["1984Q1":"2019Q4"]


def small(start: str) -> dict:
    """One estimate of the small model with the floor, compilation included."""
    model = bj.models.with_floor(small_model(), "ffr", 0.0, band=BAND)
    return nonlinear_estimate(model, small_data(), start)


def _linear_smets_wouters() -> bj.Posterior:
    data = table("cai_final_2019-04-18").loc["1965Q4":, SEVEN]
    model = bj.models.smets_wouters("cai2020")
    return kept(
        "cai2020-2018", lambda: bj.estimate(key(0), model, data, progress=False)
    )


def smets_wouters() -> dict:
    """Smets-Wouters with the floor, from its linear posterior."""
    linear = _linear_smets_wouters()
    model = bj.models.with_floor(linear.model, "ffr", 0.0, band=BAND / 4)
    posterior, seconds = timed(
        lambda: bj.update(key(1), linear, linear.data, model=model, progress=False)
    )
    posterior.save(SAVED / _WITH_FLOOR)
    return {
        "seconds": seconds,
        "likelihoods": posterior.diagnostics["likelihood_evaluations"],
        "rounds": len(posterior.diagnostics["rounds"]),
        "evidence": evidence_text(posterior),
    }


def small_rows() -> Iterator[dict[str, str]]:
    """The small model by default, and from the prior."""
    default, memory = in_subprocess("benchmarks.lower_bound.small('auto')")
    yield within(
        "A small New Keynesian model with the floor, 1984 to 2019",
        default["seconds"],
        300,
        check=f"{memory:.2f} GB; log evidence {default['evidence']}, and "
        f"{default['linear evidence']:.2f} without the floor",
    )
    prior, _ = in_subprocess("benchmarks.lower_bound.small('prior')")
    yield against_the_prior("The same", default, prior)


def chart_shadow_rate(posterior: bj.Posterior) -> None:
    """Draw Smets-Wouters's, in percent a year, over some of the parameter draws."""
    draws = posterior.to_frame()
    generator = np.random.default_rng(0)
    shadows = []
    for point in draws.iloc[:: len(draws) // 32].to_dict("records"):
        smoothed = bj.smooth(posterior.model, point, posterior.data)
        mean, sd = smoothed.mean["ffr_shadow"], smoothed.sd["ffr_shadow"]
        shadows += [4 * (mean + score * sd) for score in generator.normal(size=32)]
    # The smoother gives two moments of a law that ends where the floor stops binding.
    observed = 4 * posterior.data["ffr"]["2005Q1":]
    recent = pd.concat(shadows, axis=1)["2005Q1":]
    recent = recent.clip(upper=observed.clip(lower=BAND), axis=0).to_timestamp()
    low, middle, high = recent.quantile([0.05, 0.5, 0.95], axis=1).to_numpy()

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.fill_between(recent.index, low, high, alpha=0.25, linewidth=0)
    ax.plot(recent.index, middle, label="shadow rate, with its 90% band")
    ax.plot(recent.index, observed, color="black", label="funds rate")
    ax.set_ylabel("percent a year")
    ax.legend(frameon=False)
    figure.savefig(ROOT / "docs" / "shadow-rate.png", dpi=90)


def large_rows() -> Iterator[dict[str, str]]:
    """Smets-Wouters. Its linear posterior is not timed."""
    linear = _linear_smets_wouters()
    result, memory = in_subprocess("benchmarks.lower_bound.smets_wouters()")
    yield within(
        "Smets-Wouters with the floor, 1965 to 2018, from its linear posterior",
        result["seconds"],
        1800,
        check=f"{memory:.2f} GB; {result['likelihoods']:,} likelihoods in "
        f"{result['rounds']} rounds; log evidence {result['evidence']}, and "
        f"{evidence_text(linear)} without the floor",
    )
    chart_shadow_rate(bj.load(SAVED / _WITH_FLOOR))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("small", "large"):
        list({"small": small_rows, "large": large_rows}[name]())
