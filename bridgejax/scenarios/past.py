"""A past for each path of a finished forecast: its states, and the gaps in its data.

A past depends on its path only through the *ends*: the last state, and the past values
that were drawn with the path. So the simulation smoother draws one given the data, and
its noise is moved by the least amount that gives it the path's ends. The past then
reflects the scenario's news and judgement, and joins its future without a seam.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import computing, take, to_numpy
from bridgejax.errors import ModelError, ScenarioError
from bridgejax.families.extensions.derived import reader_of_history
from bridgejax.families.filtering import smoothed_moments
from bridgejax.families.linear import History, LinearModel, require_linear
from bridgejax.families.prior import Params
from bridgejax.limits import check_array_size
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.paths.law import PathLaw
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.copies import SharedDraws
from bridgejax.scenarios.samplers.draws import map_in_families, map_shared
from bridgejax.statespace.sizes import typical_sizes
from bridgejax.statespace.smoother import HistoryNoise, history_from
from bridgejax.statespace.system import System, stack

#: The first dates of a path, from which its last state is read.
_REVEALING_DATES = 8
#: A direction is known already if its variance is below this share of the largest.
_NO_VARIANCE = 1e-11
#: So is an end whose sd is below this share of its typical size.
_ROUNDING = 1e-7
#: Sets the past's random numbers apart from those of any path.
_STREAM = 0x70617374


class _SharedByPasts(NamedTuple):
    """What all the pasts share.

    Attributes:
        key: a fixed one, so that a forecast always has the same past.
        model: the one that reads history.
        history: its data.
        keep: (dates, kept, observables and states) the cells' weights.
        dates: the last dates of the history, which are returned.
        spread: as `draw_pasts` takes it.
    """

    key: Array
    model: LinearModel
    history: History
    keep: np.ndarray
    dates: np.ndarray
    spread: float


@computing()
def draw_pasts(
    future: Future,
    draws: SharedDraws,
    outputs: Callable[[int], np.ndarray],
    state_noise: np.ndarray | None,
    periods: int,
    spread: float = 1.0,
) -> np.ndarray:
    """(paths, dates, observables and states) over the last periods, in model units.

    Args:
        future: that of the paths.
        draws: their parameters.
        outputs: from a column to its (paths, dates) values.
        state_noise: their `Noise.state`, if it was kept.
        periods: the most that are wanted. The model may explain fewer.
        spread: zero gives each path its mean past, in place of a draw.

    Raises:
        ScenarioError: if a particle filter or a switching model reads history.
    """
    params, positions = draws.distinct()
    reader = reader_of_history(future.model)
    variables = len(reader.observables) + len(reader.states)
    if future.model.filter_name == "inversion":  # the data leave the past no freedom
        sample = future.model.prepare(future.table)
        means, *_ = map_particles(smoothed_moments, params, future.model, sample)
        rows = np.arange(len(future.table))[-periods:]
        return np.asarray(means)[:, rows, :variables][positions]
    if not reader.has_likelihood:  # the last state is among its parameters
        last = np.full((len(positions), 1, variables), np.nan)
        last[:, 0, len(reader.observables) :] = params["state"][positions]
        return last
    if not future.model.is_smooth:
        raise ScenarioError(
            "A particle filter keeps no past for a forecast's paths. See "
            "bridgejax.smooth for that of the states."
        )
    try:
        model = require_linear(reader, "The past of a state")
    except ModelError as error:
        raise ScenarioError(str(error)) from None
    shared = SharedDraws(params, positions)
    return _smoothed(future, model, shared, outputs, state_noise, periods, spread)


def _smoothed(
    future: Future,
    model: LinearModel,
    draws: SharedDraws,
    outputs: Callable[[int], np.ndarray],
    state_noise: np.ndarray | None,
    periods: int,
    spread: float,
) -> np.ndarray:
    """`draw_pasts`, where a linear model reads history."""
    params, positions = draws
    history = model.history(future.table)
    setting = _SharedByPasts(
        key=jax.random.key(_STREAM),
        model=model,
        history=history,
        keep=_cell_weights(future, model, len(history.values)),
        dates=np.arange(len(history.values))[-periods:],
        spread=spread,
    )
    size = len(positions) * len(setting.dates) * setting.keep.shape[2]
    check_array_size("draws x past dates x states", size, ScenarioError)
    numbers = np.arange(len(positions))
    if model.latent_shapes(future.table):  # each draw holds its own past
        return np.asarray(map_shared(_own_past, numbers, params, positions, setting))

    laws = dataclasses.replace(future, model=model).filter(params).law
    means, roots = to_numpy(map_particles(_law_of_ends, laws))
    ahead = laws if future.model is model else future.filter(params).law
    if state_noise is None and isinstance(ahead, LinearGaussian):
        state_noise = _revealed_noise(future, ahead, positions, outputs, spread)

    cells = len(future.outlook.cells) if future.outlook else 0
    first_cell = means.shape[1] - setting.keep.shape[1]
    ends = means[positions]
    if state_noise is None:  # only the cells are known
        roots = roots * (np.arange(means.shape[1]) >= first_cell)[:, None]
    else:
        ends += np.einsum("pij,pj->pi", roots[positions], state_noise)
    for place in range(cells):
        ends[:, first_cell + place] = outputs(future.first_cell + place)[:, 0]
    sizes = _sizes_of_ends(take(laws, 0), setting.keep)
    pool = (params, _precision(roots @ roots.swapaxes(1, 2), sizes))
    own = (numbers, ends)
    return np.asarray(map_in_families(_pasts, own, pool, positions, setting))


def _cell_weights(future: Future, model: LinearModel, dates: int) -> np.ndarray:
    count, states = len(model.observables), len(model.states)
    rows = range(len(future.table) - dates, len(future.table))
    keep = future.outlook and future.outlook.keep(rows, (dates, count + states))
    return np.zeros((dates, 0, count + states)) if keep is None else keep


def _sizes_of_ends(law: LinearGaussian, keep: np.ndarray) -> np.ndarray:
    """(ends,) how far a few periods' shocks move each."""
    system = law.at(0).dense()
    outputs = stack(system.observed, system.named)
    sizes, of_outputs = typical_sizes(
        to_numpy(system._replace(observed=outputs, obs_cov=None))
    )
    _, cells, variables = keep.shape
    sizes[len(sizes) - cells :] = np.abs(keep).sum(axis=0) @ of_outputs[:variables]
    return sizes


def _precision(cov: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A generalised inverse of each of some covariances, whatever their units.

    An end that the data reveal has only rounding for its sd, and must not be divided by
    that.
    """
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    scales = 1 / np.where(sd > _ROUNDING * sizes, sd, np.inf)
    outer = scales[:, :, None] * scales[:, None]
    return np.linalg.pinv(cov * outer, _NO_VARIANCE, hermitian=True) * outer


def _law_of_ends(law: LinearGaussian) -> tuple[Array, Array]:
    return law.state.mean, law.state_root()


def _revealed_noise(
    future: Future,
    laws: PathLaw,
    positions: np.ndarray,
    outputs: Callable[[int], np.ndarray],
    spread: float,
) -> np.ndarray:
    """(paths, normals) `Noise.state`, from what a path's shocks leave unexplained.

    The part of it that no output reveals is drawn anew.
    """
    (normals,), _, (_, errors), _ = laws.noise_shapes(1)
    noise = np.random.default_rng(_STREAM).normal(0, spread, (len(positions), normals))
    if not normals:
        return noise
    dates = min(future.horizon, _REVEALING_DATES)
    cells = len(future.outlook.cells) if future.outlook else 0
    first = len(future.model.observables) if errors else 0
    columns = np.arange(first, future.first_cell + cells)

    shock_columns = range(len(future.variables), future.shape[1])
    shocks = np.stack([outputs(x)[:, :dates] for x in shock_columns], axis=2)
    values = np.full((len(noise), dates, len(columns)), np.nan)
    for place, column in enumerate(columns.tolist()):
        known = outputs(column)[:, :dates]  # a cell has only the first
        values[:, : known.shape[1], place] = known
    own = (noise, shocks, values)
    found = map_shared(_normal_equations, own, laws, positions, columns)
    information, score = to_numpy(found)
    inverse = np.linalg.pinv(information, _NO_VARIANCE, hermitian=True)
    return noise + np.einsum("pij,pj->pi", inverse, score)


def _normal_equations(
    item: tuple[tuple[Array, Array, Array], LinearGaussian], columns: Array
) -> tuple[Array, Array]:
    """Those for the change in the state's noise that gives some outputs' values."""
    (state, shocks, values), law = item
    zero = law.zero_noise(len(shocks))
    unit = law.path(zero._replace(shocks=jnp.ones_like(shocks)))[:, -shocks.shape[1] :]

    def path(state: Array) -> Array:
        return law.path(zero._replace(state=state, shocks=shocks / unit))[:, columns]

    is_known = ~jnp.isnan(values)
    values = jnp.nan_to_num(values)
    slopes = jax.jacfwd(path)(state) * is_known[:, :, None]
    # Each output counts in its own units, and rounding in a certain one hardly at all.
    sizes = jnp.sqrt(jnp.sum(slopes**2, axis=(0, 2))) + 1e-3 * jnp.abs(values).max(0)
    weights = is_known / jnp.where(sizes > 0, sizes, jnp.inf)[None]
    slopes = (slopes * weights[:, :, None]).reshape(-1, len(state))
    return slopes.T @ slopes, slopes.T @ ((values - path(state)) * weights).ravel()


def _own_past(item: tuple[Array, Params], setting: _SharedByPasts) -> Array:
    number, params = item
    key = jax.random.fold_in(setting.key, number)
    past = setting.model.draw_past(key, params, setting.history)
    return past[setting.dates, : setting.keep.shape[2]]


def _pasts(
    item: tuple[tuple[Array, Array], tuple[Params, Array]], setting: _SharedByPasts
) -> Array:
    """One draw's pasts with some numbers and ends, given the precision of the ends."""
    (numbers, ends), (params, precision) = item
    history = setting.history
    system, start, diffuse = setting.model.smoothing_problem(params, history)
    variables = setting.keep.shape[2]

    def naming_the_state(now: System) -> System:
        return now._replace(named=stack(now.named, now.dense().motion))

    system = system.by_date(naming_the_state)

    def past_of(noise: HistoryNoise) -> tuple[Array, Array]:
        data = (history.values, history.observed)
        past = history_from(noise, system, start, diffuse, *data)
        last_state = past[-1, variables : variables + system.size]
        cells = jnp.einsum("dkv,dv->k", setting.keep, past[:, :variables])
        return past[setting.dates, :variables], jnp.append(last_state, cells)

    # A past is linear in its noise, so the filter's gains are found only once.
    zero = jax.tree.map(
        jnp.zeros_like, HistoryNoise.draw(setting.key, system, history.values)
    )
    (mean, mean_ends), deviation = jax.linearize(past_of, zero)
    pull_back = jax.linear_transpose(lambda noise: deviation(noise)[1], zero)

    def one_past(number: Array, own_ends: Array) -> Array:
        key = jax.random.fold_in(setting.key, number)
        noise = HistoryNoise.draw(key, system, history.values)
        noise = jax.tree.map(lambda part: setting.spread * part, noise)
        (change,) = pull_back(precision @ (own_ends - mean_ends - deviation(noise)[1]))
        return mean + deviation(jax.tree.map(jnp.add, noise, change))[0]

    return jax.vmap(one_past)(numbers, ends)
