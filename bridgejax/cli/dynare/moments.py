"""The moments that `stoch_simul` prints: theoretical ones, or those of a simulation."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bridgejax.analysis.pruned_solution import PrunedSolution
from bridgejax.analysis.solution import Solution
from bridgejax.analysis.solved import correlation_table, moment_table, positive
from bridgejax.cli.dynare.context import Context
from bridgejax.limits import check_array_size

#: The leads and lags of Baxter and King's filter, as in Dynare.
_BAXTER_KING_TERMS = 12
#: The periods that a bare `bandpass_filter` keeps.
_BUSINESS_CYCLE = (6.0, 32.0)
#: Below this share of its level, what moves a simulated variable is rounding.
_ROUNDING = 1e-13


class _Filter(NamedTuple):
    """The filter in force, if any. The fields are arguments of `Solution.moments`."""

    hp_filter: float | None
    bandpass: tuple[float, float] | None

    @classmethod
    def of(cls, context: Context) -> "_Filter":
        workspace = context.workspace
        workspace.refuse_changes_to("moments")
        smoothing = workspace.option("hp_filter", 0.0) or None
        span = workspace.options.get("bandpass_filter")
        if span is None:
            return cls(smoothing, None)
        if smoothing:
            raise span.error("bandpass_filter cannot be combined with hp_filter.")
        words = span.text.strip("[] \n").replace(",", " ").split()
        try:
            shortest, longest = map(float, words or _BUSINESS_CYCLE)
        except ValueError:
            shortest = longest = np.nan
        if not 0 < shortest < longest:
            raise span.error(
                "bandpass_filter takes the shortest and the longest period, as in "
                "[6 32]."
            )
        return cls(None, (max(shortest, 2.0), longest))

    @property
    def note(self) -> str:
        """For the titles of tables."""
        if self.bandpass:
            return " (band-pass filter, {:g} to {:g} periods)".format(*self.bandpass)
        return f" (HP filter, lambda = {self.hp_filter:g})" if self.hp_filter else ""

    def cycle(self, path: np.ndarray) -> np.ndarray:
        """(periods, variables) what it keeps of a path, less the mean if it is none."""
        is_still = np.ptp(path, axis=0) <= _ROUNDING * np.abs(path).max(axis=0)
        centred = np.where(is_still, 0.0, path - path.mean(axis=0))
        if self.hp_filter:
            return _hodrick_prescott(centred, self.hp_filter)
        return _baxter_king(centred, *self.bandpass) if self.bandpass else centred


def _hodrick_prescott(path: np.ndarray, smoothing: float) -> np.ndarray:
    from scipy import linalg  # here, because it slows the import of the package

    # The cycle is D' (D D' + I / smoothing)^-1 D y, for the second difference D.
    bands = np.outer([1.0, -4.0, 6.0 + 1 / smoothing], np.ones(len(path) - 2))
    solved = linalg.solveh_banded(bands, np.diff(path, 2, axis=0))
    return np.diff(np.pad(solved, ((2, 2), (0, 0))), 2, axis=0)


def _baxter_king(path: np.ndarray, shortest: float, longest: float) -> np.ndarray:
    """The ideal filter, cut short and made to remove a constant. The ends are lost."""
    lags = np.arange(-_BAXTER_KING_TERMS, _BAXTER_KING_TERMS + 1)
    high, low = 2 / shortest, 2 / longest
    weights = high * np.sinc(high * lags) - low * np.sinc(low * lags)
    windows = np.lib.stride_tricks.sliding_window_view(path, len(lags), axis=0)
    return windows @ (weights - weights.mean())


def _show_correlations(
    context: Context, moments: pd.DataFrame, matrix: pd.DataFrame, titles: list[str]
) -> None:
    if not context.has("nocorr"):
        context.show(titles[0], matrix)
    by_lag = moments.filter(like="autocorrelation")
    if lags := by_lag.shape[1]:
        context.show(titles[1], by_lag.set_axis(range(1, lags + 1), axis=1))


def _with_variance(moments: pd.DataFrame) -> pd.DataFrame:
    return moments[["mean", "sd"]].assign(variance=moments["sd"] ** 2)


def theoretical(
    context: Context, first: Solution, higher: PrunedSolution | None
) -> None:
    """Print and write the exact moments.

    As in Dynare, order 2 without `pruning` changes only the means.
    """
    variables = context.variables()
    lags = context.workspace.whole_option("ar", 5)
    in_force = _Filter.of(context)
    title, note = "THEORETICAL MOMENTS", in_force.note
    shares = None
    if higher is not None and (context.has("pruning") or higher.model.order == 3):
        if note:
            context.skip("the moments: under pruning, a filter needs periods=")
            return
        title += " BASED ON PRUNED STATE SPACE"
        moments = higher.moments(lags, variables)
        correlations = higher.correlations(variables)
    else:
        options: dict[str, Any] = in_force._asdict()
        moments = first.moments(lags, variables, **options)
        correlations = first.correlations(variables, **options)
        if not context.has("nodecomposition") and len(first.model.shocks) > 1:
            shares = 100 * first.variance_decomposition(variables, **options)
        if higher is not None:
            title = f"APPROXIMATED {title}"
            moments["mean"] = higher.moments(0, variables)["mean"]
    context.write("moments", moments)
    if context.has("noprint"):
        return
    context.show(f"{title}{note}", _with_variance(moments))
    if shares is not None:
        context.show(f"VARIANCE DECOMPOSITION, in percent{note}", shares, digits=2)
    titles = [f"MATRIX OF CORRELATIONS{note}", f"COEFFICIENTS OF AUTOCORRELATION{note}"]
    _show_correlations(context, moments, correlations, titles)


def simulated(
    context: Context, solution: Solution | PrunedSolution, loading: np.ndarray
) -> None:
    """Simulate from the steady state, write the path, and print its moments.

    `loading` takes standard normal shocks to their own units.
    """
    periods = context.run.simulated_periods
    drop = context.workspace.whole_option("drop", 100)
    variables = context.variables()
    shocks = solution.model.shocks
    check_array_size("periods x variables", periods * len(solution.model.states))
    generator = np.random.default_rng(np.asarray(jax.random.key_data(context.key)))
    noise = generator.standard_normal((periods, len(shocks)))

    def path_under(loading: np.ndarray) -> pd.DataFrame:
        return solution.simulate(pd.DataFrame(noise @ loading.T, columns=shocks))

    whole = path_under(loading)
    context.write("simulation", whole)
    if context.has("nomoments"):
        return
    in_force = _Filter.of(context)
    lags = context.workspace.whole_option("ar", 5)
    needed = drop + lags + 3 + 2 * _BAXTER_KING_TERMS * bool(in_force.bandpass)
    if periods < needed:
        raise context.statement.head.error(
            f"These moments need periods={needed} at least, or a smaller drop."
        )

    def kept(path: pd.DataFrame) -> np.ndarray:
        return path[variables].to_numpy()[drop:]

    cycle = in_force.cycle(kept(whole))
    count = len(cycle)
    covariances = np.array(
        [
            cycle[lag:].T @ cycle[: count - lag] / (count - lag)
            for lag in range(lags + 1)
        ]
    )
    names = pd.Index(variables, name="variable")
    moments = moment_table(kept(whole).mean(axis=0), covariances, names)
    variances = positive(np.diagonal(covariances[0]))
    shape = {
        "skewness": np.mean(cycle**3, axis=0) / variances**1.5,
        "kurtosis": np.mean(cycle**4, axis=0) / variances**2 - 3,
    }
    context.write("moments", moments.assign(**shape))
    if context.has("noprint"):
        return
    subject = f"OF SIMULATED VARIABLES{in_force.note}"
    context.show(f"MOMENTS {subject}", _with_variance(moments).assign(**shape))
    titles = [f"CORRELATION {subject}", f"AUTOCORRELATION {subject}"]
    correlations = correlation_table(covariances[0], names)
    _show_correlations(context, moments, correlations, titles)
    if not context.has("nodecomposition") and len(shocks) > 1:
        shares = {
            shock: in_force.cycle(kept(path_under(loading * alone))).var(axis=0)
            for shock, alone in zip(shocks, np.eye(len(shocks)), strict=True)
        }
        context.show(
            "VARIANCE DECOMPOSITION SIMULATING ONE SHOCK AT A TIME, in percent"
            + in_force.note,
            100 * pd.DataFrame(shares, names).div(variances, axis=0),
            digits=2,
        )
