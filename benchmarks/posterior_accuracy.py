"""Is the default estimate the right posterior, and is its stated error true?

`python -m benchmarks.posterior_accuracy [part ...]` rewrites the tables of
docs/accuracy.md. Runs are kept on disk, so that an interrupted part goes on.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import bridgejax as bj
from benchmarks.common import (
    DATA,
    andrle_bruha_data,
    kept,
    key,
    markdown,
    section,
    table,
)
from bridgejax.inference.target import Target, pack

PAGE = "accuracy.md"
#: The log evidence of cai2020 on cai_sw.csv, from the run behind the reference moments.
TRUTH = -1176.56
#: The sampler was tuned on other keys. Move these on whenever it is tuned again.
SEEDS = range(700, 720)


def run(name: str, make: Callable[[], bj.Posterior]) -> bj.Posterior:
    """A posterior, which is kept on disk."""

    def printing() -> bj.Posterior:
        posterior = make()
        print(name, posterior, flush=True)
        return posterior

    return kept(f"accuracy-{name}", printing)


def estimated(
    name: str, seed: int, model: Any, data: Any, **options: Any
) -> bj.Posterior:
    """A default estimate."""
    make = functools.partial(
        bj.estimate, key(seed), model, data, progress=False, **options
    )
    return run(f"{name}-{seed}", make)


def updated(name: str, seed: int, old: bj.Posterior, data: Any) -> bj.Posterior:
    """A default update."""
    return run(name, lambda: bj.update(key(seed), old, data, progress=False))


def _basics(posterior: bj.Posterior) -> dict[str, Any]:
    notes = posterior.diagnostics
    evidence = f"{posterior.log_evidence:.2f} ({posterior.log_evidence_error:.2f})"
    return {
        "log evidence (se)": evidence,
        "rounds": len(notes["rounds"]) if "rounds" in notes else 1,
        "likelihoods": f"{notes['likelihood_evaluations']:,}",
        "warnings": len(notes["warnings"]),
    }


def _against_reference(name: str, posterior: bj.Posterior) -> dict[str, Any]:
    reference = pd.read_csv(
        DATA.parent / "reference" / "cai2020_posterior.csv", index_col=0
    )
    draws = posterior.to_frame()[reference.index]
    gaps = (draws.mean() - reference["mean"]) / reference["sd"]
    return {
        "run": name,
        **_basics(posterior),
        "error": posterior.log_evidence - TRUTH,
        "mu_p > rho_p": f"{(draws['mu_p'] > draws['rho_p']).mean():.0%}",
        "rho_b < 0.6": f"{(draws['rho_b'] < 0.6).mean():.1%}",
        "worst mean, in sds": gaps.abs().max(),
        "least sd ratio": (draws.std() / reference["sd"]).min(),
    }


def headline() -> None:
    """cai2020 with five keys."""
    model, data = bj.models.smets_wouters("cai2020"), table("cai_sw")
    runs = {
        f"key {seed}": estimated("cai2020", seed, model, data) for seed in SEEDS[:5]
    }
    rows = [_against_reference(*item) for item in runs.items()]
    section(PAGE, "headline", markdown(pd.DataFrame(rows)))


def regions() -> None:
    """The share of a far region, from a run whose prior is cut to that region."""
    model, data = bj.models.smets_wouters("cai2020"), table("cai_sw")
    cases = [
        ("cai2020", data, "rho_b", 0.6),
        ("cai2020 from 1984Q1", data["1984Q1":], "rho_w", 0.8),
    ]

    def log_integral(posterior: bj.Posterior) -> float:
        return posterior.log_evidence + posterior.diagnostics["log_prior_mass"]

    rows = []
    for name, sample, parameter, limit in cases:
        wholes = [estimated(name, seed, model, sample) for seed in SEEDS[:3]]
        cut = model.with_prior(**{parameter: bj.priors.beta(0.5, 0.2, upper=limit)})
        alone = estimated(f"{name}, {parameter}", SEEDS[0], cut, sample)
        share = np.exp(log_integral(alone) - np.mean(list(map(log_integral, wholes))))
        draws = np.array([whole.params[parameter] for whole in wholes])
        rows.append(
            {
                "case": name,
                "region": f"{parameter} < {limit}",
                "share, by the evidences (se)": (
                    f"{share:.1%} ({share * alone.log_evidence_error:.1%})"
                ),
                "share of three runs' draws": ", ".join(
                    f"{own:.1%}" for own in (draws < limit).mean(axis=1)
                ),
                "their sds": ", ".join(f"{sd:.3f}" for sd in draws.std(axis=1)),
            }
        )
    section(PAGE, "regions", markdown(pd.DataFrame(rows)))


def updates() -> None:
    """From the sample that ends in 2007Q1, where the highest mode has no weight."""
    model, data = bj.models.smets_wouters("cai2020"), table("cai_sw")
    early = estimated("cai2020-2007", SEEDS[0], model, data[:"2007Q1"])
    last_but_one = estimated("cai2020-2016Q2", SEEDS[0], model, data[:-1])
    starts = {"2016Q2": last_but_one, "2007Q1": early}
    runs = {
        f"from {date}, key {seed}": updated(f"from-{date}-{seed}", seed, old, data)
        for date, old in starts.items()
        for seed in SEEDS[1:5]
    }
    rows = [_against_reference(*item) for item in runs.items()]
    section(PAGE, "updates", markdown(pd.DataFrame(rows)))


def chains() -> None:
    """The same nine years in many small updates."""
    model, data = bj.models.smets_wouters("cai2020"), table("cai_sw")
    early = estimated("cai2020-2007", SEEDS[0], model, data[:"2007Q1"])
    ends = {
        "quarterly": data["2007Q2":].index,
        "yearly": [f"{year}Q3" for year in range(2007, 2017)],
    }
    rows = []
    for name, dates in ends.items():
        posterior, spent = early, []
        for seed, date in enumerate(dates, start=SEEDS.stop):
            posterior = updated(f"{name}-{date}", seed, posterior, data[:date])
            spent.append(posterior.diagnostics["likelihood_evaluations"])
        row = _against_reference(f"{len(dates)} {name} steps", posterior)
        del row["rounds"]
        row["likelihoods"] = f"{np.mean(spent):,.0f}"
        rows.append(row | {"steps within 15,000": sum(x <= 15_000 for x in spent)})
        section(PAGE, "chains", markdown(pd.DataFrame(rows)))


def _by_importance_sampling(
    posteriors: list[bj.Posterior], draws: int
) -> tuple[float, float]:
    """The log integral of the posterior density, and its error."""
    model = posteriors[0].model

    def student(points: np.ndarray, seed: int) -> Any:
        return stats.multivariate_t(points.mean(axis=0), np.cov(points.T), 4, seed=seed)

    def weigh(laws: list[Any], count: int) -> tuple[np.ndarray, np.ndarray]:
        points = np.concatenate([law.rvs(count // len(laws)) for law in laws])
        batches = np.split(points, count // 2048)
        log_densities = np.concatenate([target.log_density(x) for x in batches])
        log_proposal = special.logsumexp([law.logpdf(points) for law in laws], axis=0)
        return points, log_densities - log_proposal + np.log(len(laws))

    with jax.enable_x64(True):
        target = Target.of(model, posteriors[0].data)
        cloud = np.concatenate([pack(p.params, model.prior) for p in posteriors])
        # A pilot finds where one Student-t falls short, and a second one covers that.
        whole = student(cloud, 0)
        points, log_weights = weigh([whole], draws // 8)
        heaviest = points[np.argsort(-log_weights)[:300]]
        _, log_weights = weigh([whole, student(heaviest, 1)], draws)
    weights = special.softmax(log_weights)
    value = special.logsumexp(log_weights) - np.log(len(weights))
    return value, np.sqrt(np.sum(weights**2) - 1 / len(weights))


def small_model() -> None:
    """An-Schorfheide with 20 keys, against a million importance weights."""
    model, data = bj.models.an_schorfheide(), table("cai_as")
    runs = {
        count: [
            estimated(f"as-{count}", seed, model, data, particles=count)
            for seed in SEEDS
        ]
        for count in (2048, 512)
    }
    log_integral, error = _by_importance_sampling(runs[2048], 2**20)
    log_prior_mass = np.mean([p.diagnostics["log_prior_mass"] for p in runs[2048]])
    truth = log_integral - log_prior_mass
    rows = []
    for count, posteriors in runs.items():
        errors = np.array([p.log_evidence - truth for p in posteriors])
        scores = errors / [p.log_evidence_error for p in posteriors]
        rows.append(
            {
                "particles": count,
                "reference (se)": f"{truth:.3f} ({error:.3f})",
                "root mean square error": f"{np.sqrt(np.mean(errors**2)):.3f}",
                "mean of z": scores.mean(),
                "sd of z": scores.std(ddof=1),
                "largest z": np.abs(scores).max(),
                "Kolmogorov-Smirnov p": stats.kstest(scores, "norm").pvalue,
            }
        )
    section(PAGE, "small model", markdown(pd.DataFrame(rows)))


def hard_cases() -> dict[str, tuple[Any, pd.DataFrame]]:
    """Posteriors for which there is no reference."""
    sw, data = bj.models.smets_wouters, table("cai_sw")
    return {
        "cai2020 from 1984Q1": (sw("cai2020"), data["1984Q1":]),
        "cai2020 to 1991Q3": (sw("cai2020"), data[:"1991Q3"]),
        "andrle_bruha": (bj.models.andrle_bruha(), andrle_bruha_data()[:"2006Q4"]),
        "swff": (sw("swff", presample=2), table("cai_swff_vintage_2017-01-10")),
        "cai2020 to 1991Q3, diffuse": (sw("cai2020", prior="diffuse"), data[:"1991Q3"]),
    }


def hard_run(name: str, seed: int = SEEDS[0]) -> bj.Posterior:
    """A default estimate of a hard case."""
    return estimated(name, seed, *hard_cases()[name])


def heavy_run(name: str) -> bj.Posterior:
    """A hard case tempered from the prior alone, with no search and no check."""
    particles = 4096 if name == "swff" else 8192  # its likelihood costs three times
    sampler = bj.SMC(start="prior")
    model, data = hard_cases()[name]
    return estimated(
        f"{name}, heavy", SEEDS[0], model, data, particles=particles, sampler=sampler
    )


def _largest_gap(posterior: bj.Posterior, others: list[bj.Posterior]) -> str:
    """The mean that lies furthest from that of the others' draws, in their sds."""
    pooled = pd.concat([other.to_frame() for other in others])
    gaps = ((posterior.to_frame().mean() - pooled.mean()) / pooled.std()).abs()
    return f"{gaps.max():.2f} (`{gaps.idxmax()}`)"


def hard() -> None:
    """Three keys for each hard case, beside a heavy run from the prior."""
    rows = []
    for name in hard_cases():
        runs = {f"key {seed}": hard_run(name, seed) for seed in SEEDS[:3]}
        defaults = list(runs.values())
        runs["heavy"] = heavy_run(name)
        for label, posterior in runs.items():
            others = [other for other in defaults if other is not posterior]
            rows.append(
                {
                    "case": name,
                    "run": label,
                    "from": posterior.diagnostics["start"],
                    **_basics(posterior),
                    "largest gap in a mean, in sds": _largest_gap(posterior, others),
                }
            )
        section(PAGE, "hard", markdown(pd.DataFrame(rows)))


def _small_dsge() -> Any:
    """The three-equation New Keynesian model, with two shocks."""

    def equations(lead: Any, now: Any, lag: Any, shock: Any, p: Any) -> list[Any]:
        return [
            lead.y - (p.psi * now.pi - lead.pi) + now.demand - now.y,
            0.99 * lead.pi + p.kappa * now.y + p.sd_supply * shock.supply - now.pi,
            p.rho * lag.demand + p.sd_demand * shock.demand - now.demand,
        ]

    prior = {
        "psi": bj.priors.gamma(1.5, 0.4),  # a tenth of it is indeterminate
        "kappa": bj.priors.gamma(0.3, 0.15),
        "rho": bj.priors.beta(0.7, 0.15),
        "sd_demand": bj.priors.gamma(0.5, 0.2),
        "sd_supply": bj.priors.gamma(0.3, 0.1),
    }
    return bj.models.dsge(
        equations,
        lambda now, lag, p: {"y": now.y, "pi": now.pi},
        prior,
        variables=["y", "pi", "demand"],
        shocks=["demand", "supply"],
    )


def calibration(repetitions: int = 100, rows: int = 40) -> None:
    """Simulation-based calibration (Talts et al. 2018)."""
    model = _small_dsge()
    truths = pd.DataFrame(bj.sample_prior(key(0), model, repetitions)[0])
    dates = pd.period_range("2000Q1", periods=rows, freq="Q")
    unseen = pd.DataFrame({"y": [0.0], "pi": [0.0]}, dates[:1] - 200)
    ranks = []
    for seed, truth in truths.iterrows():
        known = bj.Posterior.at(model, truth.to_dict(), unseen)
        path = bj.forecast(key(1000 + seed), known, horizon=199 + rows, draws=1).paths[
            0
        ]
        data = pd.DataFrame(path[-rows:], dates, model.observables)
        posterior = bj.estimate(key(seed), model, data, particles=512, progress=False)
        ranks.append((posterior.to_frame() < truth).mean())
    lines = [
        {
            "parameter": name,
            "ranks by fifths": " ".join(map(str, np.histogram(own, 5, (0, 1))[0])),
            "Kolmogorov-Smirnov p": stats.kstest(own, "uniform").pvalue,
        }
        for name, own in pd.DataFrame(ranks).items()
    ]
    section(PAGE, "calibration", markdown(pd.DataFrame(lines)))


PARTS = {
    part.__name__: part
    for part in (headline, regions, updates, chains, small_model, calibration, hard)
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
