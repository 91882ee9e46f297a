"""The forecasts of Cai et al. (2020), as far as the data at hand allow."""

import pandas as pd

import bridgejax as bj
from benchmarks.common import evidence_text, kept, key, markdown, section, table

TARGETS = ["gdp_growth", "inflation"]
#: Each model's variant and prior, and the series that are known a quarter ahead.
MODELS = {
    "SW": ("cai2020", "standard", ["ffr"]),
    "SWFF": ("swff", "standard", ["ffr", "spread"]),
    "SW, diffuse": ("cai2020", "diffuse", ["ffr"]),
}
#: The paper's two ranges of origins, as the last quarters of their samples.
PERIODS = {"all": ("1991Q3", "2016Q3"), "after the recession": ("2010Q4", "2015Q4")}
#: The parameters are updated at every so many origins.
QUARTERS_PER_UPDATE = 40


def _records(name: str) -> pd.DataFrame:
    """One model's log scores at every origin, in the final data cut at that origin."""
    variant, prior, known = MODELS[name]
    data = table("cai_final_2019-04-18")
    origins = pd.period_range(*PERIODS["all"], freq="Q")
    model = bj.models.smets_wouters(variant, prior=prior, presample=2)
    posterior = None

    def fitted(origin: pd.Period) -> bj.Posterior:
        if posterior is None:
            return bj.estimate(key(0), model, data[:origin], progress=False)
        return bj.update(key(origin.year), posterior, data[:origin], progress=False)

    records = []
    # The last origin alone would not pay for another update.
    firsts = origins[:-1:QUARTERS_PER_UPDATE]
    for first, last in zip(firsts, [*(firsts[1:] - 1), origins[-1]], strict=True):
        posterior = kept(f"scores-{name}-{first}", lambda first=first: fitted(first))
        test = bj.evaluation.backtest(
            key(0),
            posterior,
            data,
            origins=(first, last),
            horizons=(2, 4, 6, 8),
            variables=TARGETS,
            averages=TARGETS,
            nowcast=known,
            reestimate_every=None,
            draws=512,
            progress=False,
        )
        records.append(test.records)
    return pd.concat(records)


def log_scores() -> pd.DataFrame:
    """The log scores by origin, with a column for each variable, horizon and model."""
    records = pd.concat({name: _records(name) for name in MODELS}, names=["model"])
    return records.reset_index().pivot(
        index="origin", columns=["variable", "horizon", "model"], values="log_score"
    )


def scores() -> None:
    """Figures 7 and 8 as a table of mean log scores."""
    by_origin = log_scores()
    means = {
        period: by_origin[first:last].mean().unstack("horizon")
        for period, (first, last) in PERIODS.items()
    }
    both = pd.concat(means, names=["origins"]).add_suffix(" quarters")
    section("replications.md", "scores", markdown(both.reset_index()))


def vintages() -> None:
    """SWFF, updated from the January 2016 vintage to the January 2017 one, beside a
    fresh estimate on the latter.
    """
    model = bj.models.smets_wouters("swff", presample=2)
    old, new = (table(f"cai_swff_vintage_{year}-01-10") for year in (2016, 2017))
    first = kept(
        "vintages-2016", lambda: bj.estimate(key(0), model, old, progress=False)
    )
    updated = kept(
        "vintages-updated", lambda: bj.update(key(1), first, new, progress=False)
    )
    fresh = kept(
        "vintages-2017", lambda: bj.estimate(key(2), model, new, progress=False)
    )
    lines = [
        {
            "SWFF, 2017 vintage": name,
            "log evidence (se)": evidence_text(posterior),
            "likelihoods": f"{posterior.diagnostics['likelihood_evaluations']:,}",
            "largest gap in a mean, in sds": (
                (posterior.summary()["mean"] - fresh.summary()["mean"])
                / fresh.summary()["sd"]
            )
            .abs()
            .max(),
        }
        for name, posterior in (
            ("updated from 2016", updated),
            ("estimated afresh", fresh),
        )
    ]
    section("replications.md", "vintages", markdown(pd.DataFrame(lines)))
