"""`bridgejax doctor`: what is installed, and whether it gives exact answers here.

The model is an AR(1) with an unknown mean, written as a DSGE model so that the solver
runs too. Its data are jointly normal, which gives every answer in closed form.
On an accelerator the headline timings follow, and all of it is written to a file.
"""

import argparse
import platform
import traceback
from collections.abc import Iterator
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bridgejax import models, priors
from bridgejax.backend.native import gpu
from bridgejax.backend.native.library import kernel
from bridgejax.backend.native.primitive import cuda_verdicts
from bridgejax.backend.platforms import by_device
from bridgejax.backend.runtime import computing, cores, describe_devices
from bridgejax.cli.timings import first_and_second, headline_timings, timed
from bridgejax.data.files import writing
from bridgejax.errors import SamplerError
from bridgejax.families.protocol import Family
from bridgejax.inference.estimation import estimate
from bridgejax.inference.likelihood import batch_log_likelihood
from bridgejax.inference.posterior import Posterior
from bridgejax.scenarios.forecasting import forecast
from bridgejax.scenarios.language.quantities import path

_PACKAGES = ("bridgejax", "jax", "jaxlib", "numpy", "pandas", "numpyro", "blackjax")
_REPORT = "bridgejax-doctor.txt"
_PERSISTENCE = 0.6
_DISCOUNT = 0.5
_PRIOR_SD = 2.0
_DATES = 40
_HORIZON = 3
_TARGET = 4.0
_DRAWS = 2048
#: A Monte Carlo answer may be off by so many standard errors.
_SIGMAS = 5.0
#: A run that states a larger error of the log evidence gains nothing by it.
_LARGEST_ERROR = 0.05


class _Answer(NamedTuple):
    """A number that was computed, the exact one, and the gap that chance explains."""

    computed: float
    exact: float
    tolerance: float


def _model() -> Family:
    def equations(lead: Any, now: Any, lag: Any, shock: Any, p: Any) -> list[Any]:
        scale = 1 - _DISCOUNT * _PERSISTENCE  # so that the price equals the dividend
        return [
            _PERSISTENCE * lag.dividend + shock.news - now.dividend,
            _DISCOUNT * lead.price + scale * now.dividend - now.price,
        ]

    return models.dsge(
        equations,
        lambda now, lag, p: {"y": p.mean + now.price},
        {"mean": priors.normal(0.0, _PRIOR_SD)},
        variables=["dividend", "price"],
        shocks=["news"],
    )


def _covariance(dates: int, mean_sd: float) -> np.ndarray:
    lags = np.abs(np.subtract.outer(np.arange(dates), np.arange(dates)))
    return _PERSISTENCE**lags / (1 - _PERSISTENCE**2) + mean_sd**2


def _log_density(values: np.ndarray, cov: np.ndarray) -> float:
    log_det = np.linalg.slogdet(2 * np.pi * cov)[1]
    return float(-(log_det + values @ np.linalg.solve(cov, values)) / 2)


class _Checks:
    """The three checks, in order. The scenario uses the estimate."""

    def __init__(self, dtype: str) -> None:
        self.dtype = dtype
        self.model = _model()
        self.values = 1 + np.sin(np.arange(_DATES) / 2)
        self.data = pd.DataFrame({"y": self.values})
        self.posterior: Posterior

    def likelihood(self) -> _Answer:
        """The worst of many log-likelihoods."""
        means = np.linspace(-2, 2, _DRAWS)
        with computing(self.dtype):
            computed = batch_log_likelihood(self.model, {"mean": means}, self.data)
        cov = _covariance(_DATES, 0.0)
        errors = self.values[:, None] - means[None]
        squares = np.sum(errors * np.linalg.solve(cov, errors), axis=0)
        exact = _log_density(np.zeros(_DATES), cov) - squares / 2
        worst = np.argmax(np.abs(np.asarray(computed) - exact))
        tolerance = 1e-8 if self.dtype == "float64" else 1e-2
        return _Answer(float(computed[worst]), exact[worst], tolerance)

    def estimate(self) -> _Answer:
        """The log evidence."""
        self.posterior = estimate(
            jax.random.key(0), self.model, self.data, progress=False, dtype=self.dtype
        )
        exact = _log_density(self.values, _covariance(_DATES, _PRIOR_SD))
        tolerance = _SIGMAS * min(self.posterior.log_evidence_error, _LARGEST_ERROR)
        return _Answer(self.posterior.log_evidence, exact, tolerance)

    def scenario(self) -> _Answer:
        """The mean of the next value, given the value at the horizon."""
        paths = forecast(
            jax.random.key(1),
            self.posterior,
            path("y", _HORIZON).equals(_TARGET),
            horizon=_HORIZON,
            draws=_DRAWS,
            progress=False,
            dtype=self.dtype,
        )
        cov = _covariance(_DATES + _HORIZON, _PRIOR_SD)
        known = [*range(_DATES), -1]
        weights = np.linalg.solve(cov[np.ix_(known, known)], cov[known, _DATES])
        exact = weights @ np.append(self.values, _TARGET)
        first = paths["y"][:, 0]
        return _Answer(first.mean(), exact, _SIGMAS * first.std() / np.sqrt(_DRAWS))


def _describe_kernel(dtype: str) -> list[str]:
    if dtype != "float64":
        return ["the JAX form, as always in float32"]
    if not gpu.cards():
        instruction_set, reason = kernel()
        compiled = f"compiled, {instruction_set}, on {cores()} cores"
        on_cpu = compiled if instruction_set else f"the JAX form, because {reason}"
        return [by_device(cpu=on_cpu, accelerator="the JAX form")]
    if isinstance(library := gpu.load(), str):
        return [f"the JAX form, and not the CUDA kernel, because {library}"]
    return [f"{name}: {verdict}" for name, verdict in cuda_verdicts().items()]


def _examine(dtype: str, with_timings: bool) -> Iterator[tuple[str, str]]:
    """Each line's heading and text. A check that fails raises a `SamplerError`."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)
    yield "versions", f"Python {platform.python_version()}, {versions}"
    yield "devices", describe_devices()
    for text in _describe_kernel(dtype):
        yield "kernel", text

    checks = _Checks(dtype)
    failed = []
    for name in ("likelihood", "estimate", "scenario"):
        answer, seconds = timed(getattr(checks, name))
        passed = abs(answer.computed - answer.exact) <= answer.tolerance
        failed += [] if passed else [name]
        yield (
            name,
            f"{'ok' if passed else 'FAILED':<8}"
            f"{answer.computed:.4f} against {answer.exact:.4f} "
            f"(allowed: {answer.tolerance:.1g}); {first_and_second(seconds)}",
        )
    if failed:
        raise SamplerError(
            f"The {' and the '.join(failed)} missed the exact answer on this device. "
            "Do not trust results from it; JAX_PLATFORMS=cpu uses the CPU."
        )
    if with_timings:
        for model, text in headline_timings(dtype):
            yield "timing", f"{model}: {text}"


def run(options: argparse.Namespace) -> None:
    """Print the lines as they come. The report gets them even after an error."""
    report = options.report or by_device(cpu=None, accelerator=_REPORT)
    lines = []
    try:
        for heading, text in _examine(options.dtype, with_timings=report is not None):
            lines.append(f"{heading:<12}{text}")
            print(lines[-1], flush=True)
    except Exception:
        lines.append(traceback.format_exc())
        raise
    finally:
        if report is not None:
            with writing(report) as file:
                file.write("\n".join([*lines, ""]).encode())
            print(f"{'report':<12}{report}; please attach it to any report of a fault")


def add_command(commands: Any) -> None:
    """Add `doctor` to argparse's subcommands."""
    parser = commands.add_parser(
        "doctor", help="show the set-up, and check it against exact answers"
    )
    parser.add_argument(
        "--dtype",
        choices=["float64", "float32"],
        default="float64",
        help="the precision to check (default: float64)",
    )
    parser.add_argument(
        "--report",
        metavar="FILE",
        help=(
            "add the headline timings, and write everything to this file; on an "
            f"accelerator the default is {_REPORT}"
        ),
    )
    parser.set_defaults(run=run)
