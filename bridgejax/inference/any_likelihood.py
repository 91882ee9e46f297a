"""`bj.sample`: the run of `estimate`, on a log-likelihood that is only a function."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from bridgejax import plots
from bridgejax.backend.constants import isolated
from bridgejax.backend.fingerprints import fingerprint
from bridgejax.backend.parallel import in_blocks, map_block
from bridgejax.backend.platforms import by_device
from bridgejax.backend.runtime import RunOptions, as_key, to_numpy
from bridgejax.backend.status import Status, unless
from bridgejax.data.archive import PathLike
from bridgejax.errors import ModelError, SamplerError, listing, warn
from bridgejax.families.outlook import Outlook
from bridgejax.families.prior import Params, PriorEntry
from bridgejax.families.protocol import Family, Filtered
from bridgejax.families.scoring import scores
from bridgejax.inference.checkpoint import Checkpoint
from bridgejax.inference.estimation import particle_count
from bridgejax.inference.exact import check_draws_fit
from bridgejax.inference.modes.search import search_unexplained
from bridgejax.inference.record import recorded
from bridgejax.inference.rounds.run import SMCRun, Task
from bridgejax.inference.sampler import SMC, EstimationOptions
from bridgejax.inference.target import Points, PriorDraws, Target, pack
from bridgejax.results import (
    QUANTILES,
    Result,
    dataset,
    datatree,
    describe_draws,
    scalar_draws,
)
from bridgejax.smc import warp
from bridgejax.smc.particles import Particles

if TYPE_CHECKING:
    import xarray as xr

#: The prior draws at which the function is tried.
_TRIALS = 256
#: For each particle, the prior draws among which a missed mode may show.
_DRAWS_PER_PARTICLE = 8
#: The particles in one call, on each core.
_CPU_BLOCK = 1024


class _FunctionModel(Family):
    """A user's function as a model. It holds its own data, and has no future."""

    _function_attributes = ("function",)

    def __init__(
        self, function: Callable[[Params], ArrayLike], prior: Mapping[str, PriorEntry]
    ) -> None:
        super().__init__(prior, ["log_likelihood"], (), (), 0)
        self.function = function

    def _value(self, params: Params) -> Array:
        return isolated(lambda: jnp.asarray(self.function(params), float))

    def _fingerprints(self) -> tuple[str | None, ...]:
        return (fingerprint(self._value, self.prior.placeholders()),)

    def _reread(self) -> None:
        try:
            # JAX caches traces by function, and the user's may have changed.
            value = jax.eval_shape(lambda p: self._value(p), self.prior.placeholders())
        except KeyError as error:
            raise ModelError(
                f"log_likelihood reads the parameter {error}, but the prior has only "
                f"{listing(self.prior.shapes)}."
            ) from error
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "log_likelihood must be traceable: use jax.numpy, and jnp.where in "
                "place of if."
            ) from error
        if value.shape != ():
            raise ModelError(
                f"log_likelihood must return one number, not the shape {value.shape}. "
                "Sum it over the observations."
            )

    def prepare(self, table: pd.DataFrame, outlook: Outlook | None = None) -> None:
        """Nothing: the function closes over its data."""

    def filter(
        self, params: Params, sample: None, key: Array | None = None
    ) -> Filtered:
        """The function's value. NaN and +inf have the status `INVALID`."""
        value = self._value(params)
        status = unless(value < jnp.inf, Status.INVALID)
        return Filtered.checked(value, status, cast(Any, None))


def _particle(free: Array, target: Target) -> Particles:
    return target(free)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _FunctionTarget(Target):
    """A target whose prior is not cut to where the likelihood is positive."""

    def evaluate(self, free: Points, seeds: Points | None = None) -> Particles:
        """In one program and large blocks, for a function may cost less than a call."""
        size = by_device(cpu=_CPU_BLOCK, accelerator=None)
        return in_blocks(lambda block: map_block(_particle, block, self), free, size)

    def from_prior(self, key: Array, count: int) -> PriorDraws:
        try:
            draws = super().from_prior(key, count)
        except SamplerError:
            raise SamplerError(
                "log_likelihood is finite at hardly any draw from the prior. Correct "
                "it, or move the prior to where it is finite."
            ) from None
        return draws._replace(valid_share=1.0)


class _FunctionRun(SMCRun):
    """The run, with two more guards for posteriors of any shape.

    They are funnels, and narrow modes that the slopes of a wide one surround.
    """

    _fit_warp = staticmethod(warp.fit_with_funnel)

    def _search(self) -> None:
        """A complete search goes on from the draws that its modes explain least."""
        super()._search()
        record, surface, target = self.record, self._surface, self.task.target
        if not record.search.complete:
            return
        # `from_prior` folds small numbers into the key.
        key = jax.random.fold_in(self.keys.prior, 2**20)
        params = target.prior.sample(key, _DRAWS_PER_PARTICLE * self.task.count)
        draws = to_numpy(target.evaluate(pack(params, target.prior)))
        record.search = search_unexplained(surface, record.search, draws)
        record.evaluations += len(draws.tilt)
        self._count_search()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Draws(Result):
    """Equally weighted draws from the posterior of `sample`.

    Attributes:
        params: a dict of arrays, nested as the prior is, with a leading axis of draws.
        log_likelihood: that of each draw.
        log_evidence, log_evidence_error: the log of the likelihood's mean under the
            prior, and its standard error.
        diagnostics: as for a `Posterior`.
    """

    params: Params
    log_likelihood: np.ndarray
    log_evidence: float
    log_evidence_error: float
    diagnostics: dict[str, Any]
    _estimated: Params

    def __len__(self) -> int:
        return len(self.log_likelihood)

    def _headline(self) -> str:
        return (
            f"{len(self):,} draws, log evidence {self.log_evidence:.2f} "
            f"(se {self.log_evidence_error:.2f})"
        )

    def to_frame(self) -> pd.DataFrame:
        """The draws as a table, with a column for each estimated number."""
        return scalar_draws(self._estimated)

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """The mean, sd and quantiles of each estimated number.

        Args:
            quantiles: probabilities, one for each further column.

        Returns:
            A table with a row for each number.

        Raises:
            ModelError: if a probability is not between 0 and 1.
        """
        draws = self.to_frame()
        labels = draws.columns.rename("parameter")
        return describe_draws(draws.to_numpy(), labels, quantiles)

    def plot(self, parameters: Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Draw the marginal densities.

        Args:
            parameters: their names; by default the first 40 numbers.
            ax: one matplotlib axis for each number.

        Returns:
            The figure.

        Raises:
            ModelError: if a parameter is unknown.
        """
        return plots.densities({"posterior": self.to_frame()}, parameters, ax=ax)

    def to_datatree(self) -> "xr.DataTree":
        """The result as a tree that ArviZ reads.

        Returns:
            The groups `posterior` and `sample_stats`.
        """
        attributes = {
            "log_evidence": self.log_evidence,
            "log_evidence_error": self.log_evidence_error,
        }
        return datatree(
            attributes,
            posterior=dataset(self.params),
            sample_stats=dataset({"total_log_likelihood": self.log_likelihood}),
        )


def _try_out(model: _FunctionModel) -> None:
    """Refuse a prior that gives no draws, and warn of values that are no likelihood."""
    if not model.prior.free:
        raise ModelError("sample needs a parameter with a prior, but all are fixed.")
    try:
        params = model.prior.sample(jax.random.key(0), _TRIALS)
    except NotImplementedError as error:
        raise ModelError(f"sample needs a proper prior. {error}") from error
    is_invalid = np.asarray(scores(params, model, None).status) == Status.INVALID
    if is_invalid.any():
        warn(
            f"log_likelihood is NaN or +inf at {is_invalid.sum()} of {_TRIALS} draws "
            "from the prior. Such points are left out, as if it were -inf. Return that "
            "where it is meant, or bound the prior."
        )


@recorded
def sample(
    key: Array,
    log_likelihood: Callable[[Params], ArrayLike],
    prior: Mapping[str, PriorEntry],
    *,
    particles: int | None = None,
    sampler: SMC | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
    dtype: str = "float64",
) -> Draws:
    """Draw from the posterior of any likelihood, and find its evidence.

    The run is that of `estimate`: it searches for modes, tempers from them and checks
    the result by importance weights. It also looks for narrow modes on the slopes of
    wide ones, and opens the neck of a funnel.

    Args:
        key: a JAX random key. The same key gives the same result.
        log_likelihood: a JAX function from one dict of parameters to one number, which
            may be -inf. It closes over its data, and need not be differentiable.
        prior: for each parameter, a prior from `bridgejax.priors` or numpyro, or a
            fixed value. It may be nested, and the parameters then have its structure.
        particles: the number of draws; by default 2,048, and more for many parameters.
        sampler: settings made by `bridgejax.SMC`.
        progress: whether to show a progress line.
        checkpoint: a file, written after every stage. The same call resumes from it.
        mesh: devices over which to shard the particles.
        dtype: "float32" for hardware without fast float64.

    Returns:
        Equally weighted draws, with the log evidence and the run's diagnostics.

    Raises:
        ModelError: if the function cannot be traced or returns an array, the prior is
            improper, or an option is invalid.
        DataError: if the checkpoint belongs to another run.
        SamplerError: if the likelihood is zero at nearly all prior draws, or the cloud
            collapses.

    Examples:
        >>> import jax, bridgejax as bj
        >>> def seven_heads_in_ten(p):
        ...     return jax.scipy.stats.binom.logpmf(7, 10, p["heads"])
        >>> prior = {"heads": bj.priors.uniform(0.0, 1.0)}
        >>> draws = bj.sample(jax.random.key(0), seven_heads_in_ten, prior)
        >>> round(draws.log_evidence, 1), draws.params["heads"].shape  # log(1 / 11)
        (-2.4, (2048,))
    """
    key = as_key(key)
    if not callable(log_likelihood):
        raise ModelError(
            f"log_likelihood must be a function, not {log_likelihood!r:.60}. For a "
            "model and its data, use estimate."
        )
    model = _FunctionModel(log_likelihood, prior)
    options = EstimationOptions(
        run=RunOptions(draws=particles, progress=progress, mesh=mesh, dtype=dtype),
        given_sampler=sampler,
        checkpoint_path=checkpoint,
    )
    no_data = pd.DataFrame(index=[0])
    with options.run.computing():
        model.refresh()
        _try_out(model)
        target = _FunctionTarget(model, None)
        count = particle_count(target.size, particles)
        check_draws_fit("particles", count, model)
        file = Checkpoint(key, model, no_data, options, {"particle count": count})
        outcome = _FunctionRun(
            key, Task(target, no_data, count, options, file)
        ).finish()
        params = target.params(outcome.cloud.position)
    return Draws(
        params=params,
        log_likelihood=np.asarray(outcome.cloud.cache),
        log_evidence=outcome.evidence.value,
        log_evidence_error=outcome.evidence.error,
        diagnostics={"method": "smc", **outcome.diagnostics},
        _estimated=model.for_display(params),
    )
