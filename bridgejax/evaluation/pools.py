"""Combine models: posterior probabilities, mixture forecasts and optimal pools (Moramarco, appendix A)."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from bridgejax import plots
from bridgejax.backend.parallel import compiled
from bridgejax.backend.runtime import computing
from bridgejax.data.frames import one_for_each
from bridgejax.errors import ModelError, choice, whole_number
from bridgejax.evaluation.density import Predictive
from bridgejax.evaluation.records import JOINT, Backtest, uniformity
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.results import Result, datatree, table_dataset

if TYPE_CHECKING:
    import xarray as xr

_STEPS = 600


def _named(items: Any) -> dict[Any, Any]:
    if not isinstance(items, Iterable):
        raise ModelError(
            f"Give a list or a dict of the models' results, not {items!r}."
        )
    named = dict(items) if isinstance(items, Mapping) else dict(enumerate(items))
    if not named:
        raise ModelError("There is nothing to combine.")
    return named


def _shares(weights: Any, names: Sequence[Any]) -> np.ndarray:
    values = one_for_each("The weights", 1.0 if weights is None else weights, names)
    if (
        isinstance(weights, numbers.Real)
        or not (values >= 0).all()
        or not values.sum() > 0
    ):
        raise ModelError(
            f"Give one non-negative weight for each of the {len(names)} models, not {weights}."
        )
    return values / values.sum()


def model_probabilities(
    posteriors: Sequence[Posterior] | Mapping[str, Posterior],
    prior: ArrayLike | None = None,
) -> pd.Series:
    """The posterior probability (10) of each model, from its evidence. By default the prior is uniform."""
    named = {
        name: as_posterior(posterior) for name, posterior in _named(posteriors).items()
    }
    first_name, first = next(iter(named.items()))
    scored = first.model.counted_rows(first.data)
    for name, posterior in named.items():
        if (
            np.isnan(posterior.log_evidence)
            or not posterior.model.evidence_is_comparable
        ):
            raise ModelError(
                f"Model {name!r} has no evidence that can be compared: it needs a proper prior and estimate."
            )
        own = posterior.model.counted_rows(posterior.data)
        if not (
            own.index.equals(scored.index)
            and own.sort_index(axis=1).equals(scored.sort_index(axis=1))
        ):
            raise ModelError(
                f"Models {first_name!r} and {name!r} explain different data (from {scored.index[0]} and "
                f"{own.index[0]}). Give them the same series and dropped outliers, and set presample= so that they "
                "count the same rows."
            )
    flat = {
        (p.model.states, getattr(p.model, "diffuse_entries", ()))
        for p in named.values()
    }
    if len(flat) > 1 and any(
        getattr(p.model, "diffuse_entries", ()) and not p.model.presample
        for p in named.values()
    ):
        raise ModelError(
            "A diffuse start leaves an arbitrary constant in the evidence. Give the models a presample."
        )
    evidence = np.array([posterior.log_evidence for posterior in named.values()])
    with np.errstate(divide="ignore"):
        logs = evidence + np.log(_shares(prior, list(named)))
    return pd.Series(
        np.exp(logs - np.logaddexp.reduce(logs)), list(named), name="probability"
    )


def mix(
    densities: Sequence[Predictive] | Mapping[str, Predictive],
    weights: ArrayLike | None = None,
) -> Predictive:
    """The mixture of several models' predictive densities of the same quantities; by default with equal weights."""
    named = _named(densities)
    parts = list(named.values())
    if not all(
        isinstance(part, Predictive) and part.labels == parts[0].labels
        for part in parts
    ):
        raise ModelError(
            "mix takes results of predictive, all for the same quantities."
        )
    shares = np.concatenate(
        [
            share * part.weights
            for share, part in zip(_shares(weights, list(named)), parts, strict=True)
        ]
    )
    return Predictive(
        parts[0].labels,
        shares,
        *(
            np.concatenate([getattr(p, name) for p in parts])
            for name in ("means", "covs")
        ),
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Pool(Result):
    """Models combined at each origin with what was known then.

    Attributes:
        weights: origins by models.
        prior: the optimised numbers: the weights themselves, or the prior probabilities behind them.
        scores: the pool's `log_score` and `pit` at each origin.
    """

    weights: pd.DataFrame
    prior: pd.DataFrame
    scores: pd.DataFrame

    def _headline(self) -> str:
        origins, models = self.weights.shape
        return f"{models} models, {origins} origins, mean log score {self.scores['log_score'].mean():.3f}"

    def summary(self) -> pd.DataFrame:
        """Each model's mean and last weight."""
        return pd.DataFrame(
            {"mean weight": self.weights.mean(), "last weight": self.weights.iloc[-1]}
        )

    def calibration(self) -> pd.Series:
        """The Kolmogorov-Smirnov test of uniform PITs."""
        return pd.Series(uniformity(self.scores["pit"]))

    def plot(self, *, pits: bool = False, ax: Any = None) -> Any:
        """The weights over time, or with `pits` the PIT histogram."""
        return (
            plots.histogram(self.scores[["pit"]], ax=ax)
            if pits
            else plots.stacked({"weights": self.weights}, shares=True, ax=ax)
        )

    def to_datatree(self) -> "xr.DataTree":
        """One group for each table."""
        return datatree(
            **{name: table_dataset(table) for name, table in vars(self).items()}
        )


@functools.partial(compiled, static=("objective",))
def _optimise(
    known: Array, log_evidence: Array, log_scores: Array, pits: Array, objective: str
) -> Array:
    """For each origin, the logits that would have done best on the forecasts `known` by then."""

    def loss(logits: Array, used: Array) -> Array:
        log_weights, count = (
            jax.nn.log_softmax(logits[None] + log_evidence, axis=1),
            jnp.maximum(used.sum(), 1.0),
        )
        if objective == "log_score":
            return -used @ jax.nn.logsumexp(log_weights + log_scores, axis=1) / count
        # The Cramer-von Mises distance from uniformity, which unlike Kolmogorov's has a useful gradient.
        ordered = jnp.sort(
            jnp.where(used > 0, jnp.sum(jnp.exp(log_weights) * pits, axis=1), 2.0)
        )
        ranks = jnp.arange(len(ordered)) + 0.5
        return jnp.sum(
            jnp.where(ranks < used.sum(), (ordered - ranks / count) ** 2, 0.0)
        )

    def descend(start: Array, used: Array) -> Array:
        optimiser = optax.adam(
            optax.cosine_decay_schedule(0.3, _STEPS, 0.01), b2=0.99, eps=1e-7
        )

        def step(state: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], None]:
            change, inner = optimiser.update(jax.grad(loss)(state[0], used), state[1])
            return (state[0] + change, inner), None

        return jax.lax.scan(step, (start, optimiser.init(start)), length=_STEPS)[0][0]

    def solve(used: Array) -> Array:
        # From a uniform prior, a model far behind in evidence has no gradient. The second start levels them.
        level = -used @ log_evidence / jnp.maximum(used.sum(), 1.0)
        plain, levelled = jax.vmap(descend, (0, None))(
            jnp.stack([jnp.zeros_like(level), level]), used
        )
        return jnp.where(
            loss(levelled, used) < loss(plain, used) - 1e-6, levelled, plain
        )

    return jax.lax.map(solve, known, batch_size=8)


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
    """Combine back-tested models, choosing at each origin from the outcomes published by then.

    Those outcomes have the values of the back-tests' `data`, even where a vintage had others.

    Args:
        backtests: one for each model, over the same origins and outcomes.
        objective: "log_score", "pit" for uniform PITs, or None to leave the weights or the prior uniform.
        optimise: "weights" for a pool with free weights, or "prior" for the prior model probabilities, which
            each origin's evidence then updates.
        variable: the one to score; it may be left out if there is only one.
        horizon: the steps ahead.
        training: the number of known outcomes before the optimisation starts.
    """
    named, tables = _named(backtests), {}
    choice("optimise", optimise, ("weights", "prior"))
    for name, test in named.items():
        if not isinstance(test, Backtest):
            raise ModelError(f"pool takes results of backtest, not {test!r}.")
        records = test.records[
            ~test.records["conditional"] & (test.records["horizon"] == horizon)
        ]
        options = [option for option in records["variable"].unique() if option != JOINT]
        chosen = choice(
            f"variable at horizon {horizon}",
            options[0] if variable is None and len(options) == 1 else variable,
            options,
        )
        tables[name] = (
            records[records["variable"] == chosen]
            .set_index("origin")
            .join(test.log_evidence)
        )
    first = next(iter(tables.values()))
    if not all(
        table.index.equals(first.index)
        and np.allclose(table["outcome"], first["outcome"])
        for table in tables.values()
    ):
        raise ModelError("The back-tests must have the same origins and outcomes.")
    log_scores, pits, evidence = (
        np.column_stack([t[column] for t in tables.values()])
        for column in ("log_score", "pit", "log_evidence")
    )
    if optimise == "prior":
        model_probabilities(
            {name: test.posterior for name, test in named.items()}
        )  # refuses evidence that is not comparable
    evidence = (
        evidence - evidence.max(axis=1, keepdims=True)
        if optimise == "prior"
        else np.zeros_like(pits)
    )
    known = np.array(
        [first.index + horizon <= seen for seen in first["last_seen"]], float
    )
    known *= known.sum(axis=1, keepdims=True) >= whole_number("training", training)
    logits = np.zeros_like(pits)
    if objective is not None:
        logits = np.asarray(
            _optimise(
                known,
                evidence,
                log_scores,
                pits,
                choice("objective", objective, ("log_score", "pit")),
            )
        )
    log_prior, log_weights = (
        x - np.logaddexp.reduce(x, axis=1, keepdims=True)
        for x in (logits, logits + evidence)
    )
    scores = {
        "log_score": np.logaddexp.reduce(log_weights + log_scores, axis=1),
        "pit": np.sum(np.exp(log_weights) * pits, axis=1),
    }
    weights, prior = (
        pd.DataFrame(np.exp(x), first.index, list(named))
        for x in (log_weights, log_prior)
    )
    return Pool(weights, prior, pd.DataFrame(scores, first.index))
