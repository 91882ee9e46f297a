"""Back-tested models combined by their past scores, as in Moramarco's appendix A."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array

from bridgejax import plots
from bridgejax.backend.compilation import compiled
from bridgejax.backend.runtime import computing
from bridgejax.errors import ModelError, choice, whole_number
from bridgejax.evaluation.averaging import by_name, check_comparable, log_softmax
from bridgejax.evaluation.records import JOINT, Backtest, uniformity
from bridgejax.plots import OptionalAxes
from bridgejax.results import Result, datatree, table_dataset

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

#: Adam's steps, its first learning rate, and the share of that rate left at the end.
_STEPS = 600
_LEARNING_RATE = 0.3
_FINAL_SHARE = 0.01
#: The second start wins only if it lowers the loss by more than this.
_LEAST_GAIN = 1e-6
#: The origins that are solved side by side.
_BATCH = 8
#: Above every PIT, so that the forecasts without a known outcome sort last.
_BEYOND_PITS = 2.0


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Pool(Result):
    """Models combined at each origin with what was known then.

    Attributes:
        weights: origins by models.
        prior: the optimised numbers: the weights themselves, or the prior
            probabilities behind them.
        scores: the pool's `log_score` and `pit` at each origin.
    """

    weights: pd.DataFrame
    prior: pd.DataFrame
    scores: pd.DataFrame

    def _headline(self) -> str:
        origins, models = self.weights.shape
        score = self.scores["log_score"].mean()
        return f"{models} models, {origins} origins, mean log score {score:.3f}"

    def summary(self) -> pd.DataFrame:
        """The weights in brief.

        Returns:
            The `mean weight` and the `last weight` of each model.
        """
        return pd.DataFrame(
            {"mean weight": self.weights.mean(), "last weight": self.weights.iloc[-1]}
        )

    def calibration(self) -> pd.Series:
        """The Kolmogorov-Smirnov test of uniform PITs.

        Returns:
            The `count` of the PITs, their `distance` from uniformity and its `p_value`.
        """
        return pd.Series(uniformity(self.scores["pit"]))

    def plot(self, *, pits: bool = False, ax: OptionalAxes = None) -> "Figure":
        """Draw the weights over time.

        Args:
            pits: whether to draw the PIT histogram instead.
            ax: one axis; by default a new figure is made.

        Returns:
            The figure.
        """
        if pits:
            return plots.histogram(self.scores[["pit"]], ax=ax)
        counted = pd.api.types.is_integer_dtype(self.weights.index)
        return plots.stacked(
            {"weights": self.weights},
            units={"weights": "share of the pool"},
            shares=True,
            x_label="period" if counted else "",
            ax=ax,
        )

    def to_datatree(self) -> "xr.DataTree":
        """The tables for xarray.

        Returns:
            A tree with the groups `weights`, `prior` and `scores`.
        """
        return datatree(
            weights=table_dataset(self.weights),
            prior=table_dataset(self.prior),
            scores=table_dataset(self.scores),
        )


def _forecasts(test: Backtest, variable: str | None, horizon: int) -> pd.DataFrame:
    """By origin: one variable's unconditional records, and the log evidence."""
    if not isinstance(test, Backtest):
        raise ModelError(f"pool takes results of backtest, not {test!r}.")
    records = test.records
    records = records[~records["conditional"] & (records["horizon"] == horizon)]
    scored = [name for name in records["variable"].unique() if name != JOINT]
    if variable is None and len(scored) == 1:
        (variable,) = scored
    variable = choice(f"variable at horizon {horizon}", variable, scored)
    records = records[records["variable"] == variable]
    return records.set_index("origin").join(test.log_evidence)


def _check_same_outcomes(tables: Sequence[pd.DataFrame]) -> None:
    first = tables[0]
    rounding = 1e-8 * first["outcome"].abs().max()
    for table in tables:
        same = table.index.equals(first.index)
        if not same or not np.allclose(
            table["outcome"], first["outcome"], atol=rounding
        ):
            raise ModelError("The back-tests must have the same origins and outcomes.")


def _by_model(tables: Sequence[pd.DataFrame], column: str) -> np.ndarray:
    """(origins, models) one column of every model's table."""
    return np.column_stack([table[column] for table in tables])


def _known_outcomes(table: pd.DataFrame, horizon: int, training: int) -> np.ndarray:
    """(origins, forecasts) one where an origin may learn from a forecast's outcome."""
    outcome_dates = table.index + horizon
    known = np.array([outcome_dates <= seen for seen in table["last_seen"]], float)
    trained = known.sum(axis=1, keepdims=True) >= whole_number("training", training)
    return known * trained


def _log_score_loss(log_weights: Array, log_scores: Array, known: Array) -> Array:
    """Minus the pool's mean log score over the known forecasts."""
    count = jnp.maximum(known.sum(), 1.0)
    return -known @ jax.nn.logsumexp(log_weights + log_scores, axis=1) / count


def _pit_loss(log_weights: Array, pits: Array, known: Array) -> Array:
    """The Cramer-von Mises distance of the pool's known PITs from uniformity.

    Unlike Kolmogorov's distance, it has a useful gradient.
    """
    count = jnp.maximum(known.sum(), 1.0)
    pooled = jnp.sum(jnp.exp(log_weights) * pits, axis=1)
    ordered = jnp.sort(jnp.where(known > 0, pooled, _BEYOND_PITS))
    ranks = jnp.arange(len(ordered)) + 0.5
    squares = (ordered - ranks / count) ** 2
    return jnp.sum(jnp.where(ranks < known.sum(), squares, 0.0))


def _minimise(loss: Callable[[Array], Array], start: Array) -> Array:
    """The logits after a fixed number of Adam's steps."""
    schedule = optax.cosine_decay_schedule(_LEARNING_RATE, _STEPS, _FINAL_SHARE)
    optimiser = optax.adam(schedule, b2=0.99, eps=1e-7)

    def step(
        carry: tuple[Array, optax.OptState], _: None
    ) -> tuple[tuple[Array, optax.OptState], None]:
        logits, state = carry
        change, state = optimiser.update(jax.grad(loss)(logits), state)
        return (logits + change, state), None

    (logits, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=_STEPS)
    return logits


@functools.partial(compiled, static=("objective",))
def optimal_logits(
    known: Array, log_evidence: Array, log_scores: Array, pits: Array, objective: str
) -> Array:
    """(origins, models) the logits that would have done best on the forecasts known.

    A forecast weighs the models by the softmax of the logits plus its log evidence,
    which is zero for a pool with free weights. `known` is (origins, forecasts), one
    where the outcome is known and else zero. The other arrays are (forecasts, models).
    """
    chex.assert_rank([known, log_evidence], 2)
    chex.assert_equal_shape([log_evidence, log_scores, pits])
    chex.assert_shape(known, (None, len(log_evidence)))

    def solve(known_then: Array) -> Array:
        def loss(logits: Array) -> Array:
            log_weights = jax.nn.log_softmax(logits[None] + log_evidence, axis=1)
            if objective == "log_score":
                return _log_score_loss(log_weights, log_scores, known_then)
            return _pit_loss(log_weights, pits, known_then)

        # From a uniform prior, a model far behind in evidence has no gradient. The
        # second start levels the models.
        levelling = -known_then @ log_evidence / jnp.maximum(known_then.sum(), 1.0)
        starts = jnp.stack([jnp.zeros_like(levelling), levelling])
        plain, levelled = jax.vmap(functools.partial(_minimise, loss))(starts)
        return jnp.where(loss(levelled) < loss(plain) - _LEAST_GAIN, levelled, plain)

    return jax.lax.map(solve, known, batch_size=_BATCH)


@computing()
def pool(
    backtests: Sequence[Backtest] | Mapping[str, Backtest],
    *,
    objective: str | None = "log_score",
    optimise: str = "weights",
    variable: str | None = None,
    horizon: int = 1,
    training: int = 8,
) -> Pool:
    """Combine back-tested models, choosing at each origin from the outcomes by then.

    Only outcomes published by an origin count. They have the values of the back-tests'
    `data`, even where a vintage had others.

    Args:
        backtests: one for each model, over the same origins and outcomes.
        objective: "log_score", "pit" for uniform PITs, or None to leave the weights or
            the prior uniform.
        optimise: "weights" for a pool with free weights, or "prior" for the prior
            model probabilities, which each origin's evidence then updates.
        variable: the one to score; it may be left out if there is only one.
        horizon: the steps ahead.
        training: the number of known outcomes before the optimisation starts.

    Returns:
        The weights and the pool's scores at each origin.

    Raises:
        ModelError: if an option is invalid, the back-tests differ in their origins or
            outcomes, or a prior is to be updated by evidence that cannot be compared.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> test = bj.evaluation.backtest(
        ...     key(0), model, data, origins=("2008Q4", "2009Q2"), horizons=[1],
        ...     variables=["ffr"], particles=256, progress=False,
        ... )
        >>> equal = bj.evaluation.pool({"one": test, "other": test}, objective=None)
        >>> equal.weights.iloc[-1].round(2).to_dict()
        {'one': 0.5, 'other': 0.5}
    """
    named = by_name(backtests)
    choice("optimise", optimise, ("weights", "prior"))
    horizon = whole_number("horizon", horizon)
    tables = [_forecasts(test, variable, horizon) for test in named.values()]
    _check_same_outcomes(tables)
    log_scores = _by_model(tables, "log_score")
    pits = _by_model(tables, "pit")

    log_evidence = np.zeros_like(pits)
    if optimise == "prior":
        check_comparable({name: test.posterior for name, test in named.items()})
        log_evidence = _by_model(tables, "log_evidence")
        log_evidence = log_evidence - log_evidence.max(axis=1, keepdims=True)

    first = tables[0]
    known = _known_outcomes(first, horizon, training)
    logits = np.zeros_like(pits)
    if objective is not None:
        choice("objective", objective, ("log_score", "pit"))
        optimal = optimal_logits(known, log_evidence, log_scores, pits, objective)
        logits = np.asarray(optimal)

    log_weights = log_softmax(logits + log_evidence)
    weights = np.exp(log_weights)
    prior = np.exp(log_softmax(logits))
    scores = {
        "log_score": np.logaddexp.reduce(log_weights + log_scores, axis=1),
        "pit": np.sum(weights * pits, axis=1),
    }
    return Pool(
        weights=pd.DataFrame(weights, first.index, list(named)),
        prior=pd.DataFrame(prior, first.index, list(named)),
        scores=pd.DataFrame(scores, first.index),
    )
