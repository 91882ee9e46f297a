"""How time and memory grow, and what float32 costs in accuracy."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import bridgejax as bj
from benchmarks.common import (
    SEVEN,
    andrle_bruha_data,
    duan_zhu_data,
    duration,
    in_subprocess,
    kept,
    key,
    measured,
    row,
    table,
    timed,
)
from bridgejax.backend.runtime import take


def _bvar() -> bj.Posterior:
    return bj.estimate(key(0), bj.models.bvar(SEVEN, 4), duan_zhu_data())


def million() -> float:
    """For the run whose memory is measured."""
    posterior, scenario = _bvar(), bj.path("inflation", 1, 4).sum().equals(2.0)
    return timed(
        lambda: len(
            bj.forecast(
                key(1), posterior, scenario, horizon=20, draws=10**6, progress=False
            )
        )
    )[1]


def rows() -> Iterator[dict[str, str]]:
    """The cost of a tenfold size."""
    model, data, posterior = bj.models.an_schorfheide(), bj.datasets.us_macro(), _bvar()
    draws = model.prior.sample(key(0), 20_480)
    few = take(draws, slice(2048))
    jobs: dict[str, Callable[[int], Any]] = {
        "particles (2,048)": lambda n: bj.batch_log_likelihood(
            model, take(draws, slice(2048 * n)), data
        ),
        "dates (202)": lambda n: bj.batch_log_likelihood(
            model, few, pd.concat([data] * n, ignore_index=True)
        ),
        "horizon (20, all conditioned)": lambda n: (
            bj.forecast(
                key(0),
                posterior,
                bj.path("ffr", 1, 20 * n).equals(1.0),
                horizon=20 * n,
                draws=1000,
                update_parameters=False,
            ).paths
        ),
    }
    for name, job in jobs.items():
        small, large = (measured(lambda job=job, n=n: job(n), 2)[1] for n in (1, 10))
        goal = "at most 12x" + ", **missed**" * (large > 12 * small)
        yield row(
            f"Ten times the {name}",
            duration(large),
            goal,
            peer=duration(small),
            ratio=f"{large / small:.1f}x the time",
        )
    seconds, peak = in_subprocess("benchmarks.scaling.million()")
    yield row(
        "A million BVAR(4) paths with feedback, 20 quarters",
        f"{peak:.1f} GB, {duration(seconds)}",
        "under 6 GB" + ", **missed**" * (peak > 6),
    )


def single_precision() -> Iterator[dict[str, str]]:
    """The error of the log-likelihood in float32 at 256 posterior draws."""
    data, growth = duan_zhu_data(), 4 * bj.datasets.us_macro()[["gdp_growth"]]
    vintage, smets_wouters = (
        table("cai_swff_vintage_2016-01-10"),
        bj.models.smets_wouters,
    )
    jobs = {  # the file's name is shared with the other scripts and the notebooks
        "an_schorfheide": (
            "an_schorfheide",
            bj.models.an_schorfheide(),
            table("cai_as"),
            None,
        ),
        "sw2007": ("sw2007-2017Q4", smets_wouters(), data, 1024),
        "cai2020": ("sw-2016", smets_wouters("cai2020", presample=2), vintage, 1024),
        "swff": ("swff-2016", smets_wouters("swff", presample=2), vintage, 1024),
        "andrle_bruha": (
            "andrle_bruha",
            bj.models.andrle_bruha(),
            andrle_bruha_data()[:"2006Q4"],
            None,
        ),
    }
    posteriors = {
        name: kept(
            file,
            functools.partial(
                bj.estimate, key(0), model, sample, particles=particles, progress=False
            ),
        )
        for name, (file, model, sample, particles) in jobs.items()
    }
    posteriors |= {
        "var": bj.estimate(key(0), bj.models.var(SEVEN, 1), data),
        "bvar": _bvar(),
    }
    posteriors["switching_ar"] = bj.estimate(
        key(0),
        bj.models.switching_ar("gdp_growth", 2, 1),
        growth,
        particles=512,
        progress=False,
    )
    for name, posterior in posteriors.items():
        with jax.enable_x64(False):
            rough = np.asarray(
                bj.batch_log_likelihood(
                    posterior.model, take(posterior.params, slice(256)), posterior.data
                )
            )
        errors = np.abs(rough - posterior.log_likelihood[:256])
        failed = f"{np.isinf(errors).sum()} of 256 draws fail" * bool(
            np.isinf(errors).any()
        )
        yield row(
            f"float32 error of the log-likelihood, {name}",
            f"median {np.median(errors):.0e}, "
            f"largest {errors[np.isfinite(errors)].max(initial=0):.0e}",
            check=failed,
        )
