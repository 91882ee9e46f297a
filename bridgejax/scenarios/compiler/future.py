"""Place a scenario's names and dates on those of a model and its data."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.runtime import computing
from bridgejax.errors import DataError, ScenarioError, unknown
from bridgejax.families.derivation import Derivation, SeriesValue
from bridgejax.families.extensions.derived import reader_of_history
from bridgejax.families.named import Named
from bridgejax.families.outlook import Cell, Outlook
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family, Filtered, PreparedSample
from bridgejax.families.scoring import assess_draws
from bridgejax.scenarios.compiler.entries import (
    Entries,
    LinearForm,
    Link,
    NotLinearError,
    Weights,
    joined,
    namespace,
    per_entry,
)
from bridgejax.scenarios.compiler.growth import Growth
from bridgejax.scenarios.compiler.timeline import Timeline
from bridgejax.scenarios.language.conditions import Means
from bridgejax.scenarios.language.quantities import YEARLY_GROWTH, Expression, Quantity

#: From an output's column and some dates to an array with an entry for each date.
_Pick: TypeAlias = Callable[[int, np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Future:
    """The dates and outputs that a scenario can speak of.

    The outputs are the observables, the named states, the outlook's cells (at the first
    date) and the shocks, all in the model's units. A derived series is no output: it
    is written in terms of them.

    Attributes:
        model: the family that names them.
        table: the data, in the user's units.
        horizon: the number of dates that follow.
        outlook: the exogenous series at those dates, and the missing values to draw.
        lenient: whether a value that is unknown gives NaN in place of an error.
        smoothed: whether the paths come with a draw of the past. Each of its values
            then has a column after the outputs' own, as `past_cell` tells.
    """

    model: Family
    table: pd.DataFrame
    horizon: int
    outlook: Outlook | None = None
    lenient: bool = False
    smoothed: bool = False

    @functools.cached_property
    def timeline(self) -> Timeline:
        """The dates of the data and of the forecast."""
        return Timeline(self.table.index, self.horizon)

    @property
    def dates(self) -> pd.Index:
        """The forecast's dates."""
        return self.timeline.dates

    @property
    def whole(self) -> "Future":
        """The same, up to the last date of a policy that runs beyond the horizon."""
        reach = len(self.outlook.exogenous) if self.outlook else 0
        return (
            dataclasses.replace(self, horizon=reach) if reach > self.horizon else self
        )

    @functools.cached_property
    def _lenient(self) -> "Future":
        return dataclasses.replace(self, lenient=True)

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """The outputs that are not shocks."""
        kept = self.outlook.kept if self.outlook else 0
        cells = (f"missing value {number}" for number in range(1, kept + 1))
        return (*self.model.observables, *self.model.states, *cells)

    @property
    def first_cell(self) -> int:
        """The place among the outputs of the outlook's first cell."""
        return len(self.model.observables) + len(self.model.states)

    @property
    def names(self) -> tuple[str, ...]:
        """The names that `path` takes."""
        terms = self.model.terms
        return (*self.variables[: self.first_cell], *terms.exogenous, *terms.derived)

    @functools.cached_property
    def sources(self) -> tuple[str, ...]:
        """The names to which a cell's column refers."""
        past = reader_of_history(self.model)
        return (*past.observables, *past.states, *self.model.terms.derived)

    @functools.cached_property
    def derivation(self) -> Derivation:
        """The derived series, on these data."""
        return Derivation.of(
            reader_of_history(self.model), self.model.terms, self.table
        )

    def cell_of(self, value: SeriesValue) -> Cell | None:
        """That of a past value which the data lack, if it could be drawn."""
        name, step = value
        row = self.timeline.row(step)
        terms = self.model.terms
        is_discrete = terms.regimes > 0 or name == terms.volatility
        if step >= 1 or row < 0 or name not in self.sources or is_discrete:
            return None
        if name in self.table and not np.isnan(self.table[name].iloc[row]):
            return None
        return Cell(row, self.sources.index(name))

    def past_cell(self, column: int) -> Cell:
        """The value for which a column after the outputs' own stands."""
        return Cell(*divmod(column - self.shape[1], len(self.sources)))

    @property
    def shape(self) -> tuple[int, int]:
        """Dates by outputs."""
        return self.horizon, len(self.variables) + len(self.model.shocks)

    @functools.cached_property
    def sample(self) -> PreparedSample:
        """The data and the outlook, as the model's filter takes them."""
        try:
            return self.model.prepare(self.table, self.outlook)
        except DataError as error:
            raise ScenarioError(str(error)) from None

    def filter(self, params: Params) -> Filtered:
        """The data filtered at some draws, along a leading axis."""
        return assess_draws(params, self.model, self.sample)[0]

    @property
    def volatility_column(self) -> int | None:
        """The place among the outputs of the shocks' random size, if they have one."""
        name = self.model.terms.volatility
        return None if name is None else self.variables.index(name)

    def named(self, path: Array) -> Named:
        """A (horizon, outputs) path by name and in the user's units, for an event."""

        def series(name: str) -> Array:
            if name in self.variables:
                values = path[:, self.variables.index(name)]
                return self.model.terms.to_user(name, values, jnp)
            return self.on_path(self.throughout(name), path)

        return Named("variable", OnDemand(self.names, series))

    def throughout(self, name: str) -> Quantity:
        """A variable at all the forecast's dates."""
        return Quantity(name, ["path", name, 1, self.horizon])

    def spelled(self, name: str) -> str:
        """A variable's name as the model spells it."""
        return self.names[_find("variable", name, self.names)]

    def shock_column(self, name: str) -> int:
        """The place among the outputs of a shock."""
        return len(self.variables) + _find("shock", name, self.model.shocks)

    def shock_of(self, driver: str | Quantity) -> str:
        """The shock behind a name or a result of `shocks`, as the model spells it."""
        name = driver if isinstance(driver, str) else driver.expression[1]
        return self.model.shocks[_find("shock", name, self.model.shocks)]

    def source_of(self, shock: int, means: Means) -> int:
        """The place of a shock's news among the announced; -1 for a surprise."""
        if not means.announced:
            return -1
        assert self.outlook is not None
        return self.outlook.announced.index((self.model.shocks[shock], means.attention))

    def entries(self, quantity: Quantity) -> Entries:
        """A quantity as a function of this future: its entries, with `Weights`.

        Raises:
            NotLinearError: if it has none.
        """
        _, width = self.shape

        def pick(column: int, dates: np.ndarray) -> np.ndarray:
            places = dates[:, None] * width + column
            weights = [Weights(place, np.ones(1), width) for place in places]
            return np.array(weights, object)

        return self._evaluate(quantity.expression, quantity.label, pick)

    def is_linear(self, quantity: Quantity) -> bool:
        """Whether a quantity is linear in the outputs, if only behind a link."""
        match quantity.expression:
            case ["path", name, _, _] if name in self.variables:
                return True
        try:
            self._lenient.entries(quantity)
        except NotLinearError:
            return False
        return True

    def on_path(self, quantity: Quantity, path: Array) -> Array:
        """(entries,) a quantity on one (horizon, outputs) path. Traceable."""

        def pick(column: int, dates: np.ndarray) -> Any:
            return path[dates, column][:, None]

        with jax.numpy_rank_promotion("allow"):
            entries = self._evaluate(quantity.expression, quantity.label, pick)
            return jnp.asarray(entries.draws()[0])

    def on_paths(
        self, quantity: Quantity, draws_of: Callable[[int], np.ndarray]
    ) -> Entries:
        """A quantity on some paths, which may combine its series in any way.

        `draws_of` gives an output's (draws, horizon) paths, and `Entries.draws` the
        quantity's values.
        """
        remembered = functools.cache(draws_of)

        def pick(column: int, dates: np.ndarray) -> np.ndarray:
            return remembered(column).T[dates].astype(float)

        return self._evaluate(quantity.expression, quantity.label, pick)

    def outline(self, quantity: Quantity) -> Entries:
        """A quantity on one arbitrary path, for the sake of its steps."""
        with np.errstate(all="ignore"):
            return self._lenient.on_paths(
                quantity, lambda _: np.ones((1, self.horizon))
            )

    def steps_used(self, quantity: Quantity) -> Iterator[tuple[str, np.ndarray]]:
        """Each variable or shock in a quantity, and the steps at which it is used."""

        def walk(expression: Any) -> Iterator[tuple[str, np.ndarray]]:
            match expression:
                case ["path", str() as name, _, _]:
                    yield self.spelled(name), self._steps(expression, quantity.label)
                case ["shocks", str() as name, start, end]:
                    yield name, self.timeline.between(start, end, quantity.label)
                case ["growth", ["path", str() as name, _, _], _, _]:
                    growth = self._growth(expression, quantity.label)
                    yield self.spelled(name), growth.steps_used
                case [str(), *operands]:
                    for operand in operands:
                        yield from walk(operand)

        return walk(quantity.expression)

    def _steps(self, path: Expression, label: str) -> np.ndarray:
        _, name, start, end = path
        span = self.model.terms.spans.get(self.spelled(name), 1)
        return self.timeline.between(start, end, label, span)

    def _growth(self, expression: Expression, label: str) -> Growth:
        _, path, kind, of = expression
        name = self.spelled(path[1])
        steps = self._steps(path, label)
        if kind not in YEARLY_GROWTH:
            steps = self._at_own_frequency(name, steps)
        return Growth.read(
            name, steps, kind, of, self.model.terms, self.timeline, label
        )

    def _at_own_frequency(self, name: str, steps: np.ndarray) -> np.ndarray:
        """Those of some steps at which a series can have a value, if there are any."""
        span = self.model.terms.spans.get(name, 1)
        if span == 1:
            return steps
        since_last_value = self.table[name].notna().to_numpy()[::-1].argmax()
        own = steps[(steps + since_last_value) % span == 0]
        return own if len(own) else steps

    def _evaluate(self, expression: Expression, label: str, pick: _Pick) -> Entries:
        match expression:
            case ["path", name, _, _]:
                name = self.spelled(name)
                steps = self._steps(expression, label)
                logged = name in self.model.terms.logged
                link = Link.of_level(len(steps)) if logged else None
                return Entries(self._series(name, steps, pick), steps, link)
            case ["shocks", name, start, end]:
                column = self.shock_column(name)
                steps = self.timeline.between(start, end, label)
                self._check_in_future(label, steps)
                linear = LinearForm(pick(column, steps - 1), np.zeros(len(steps)))
                return Entries(linear, steps)
            case ["growth", ["path", name, _, _], _, _]:
                name = self.spelled(name)
                series = functools.partial(self._series, name, pick=pick)
                return self._growth(expression, label).entries(series, self._last(name))
            case ["constant", numbers]:
                return Entries(_known(np.atleast_1d(numbers), pick), None)
            case ["sum" | "mean" | "cumsum" as operation, operand]:
                return self._evaluate(operand, label, pick).over_dates(operation, label)
            case ["within", operand, first, last]:  # only tables write this
                return self._evaluate(operand, label, pick).within(first, last)
            case ["scale", operand, numbers]:
                entries = self._evaluate(operand, label, pick)
                factors = per_entry(np.asarray(numbers, float), len(entries), label)
                return entries.scaled(factors, label)
            case ["add", left, right]:
                left_entries = self._evaluate(left, label, pick)
                return left_entries.plus(self._evaluate(right, label, pick), label)
        raise ScenarioError(f"{label} has the unknown form {expression!r}.")

    def _last(self, name: str) -> float:
        """The size of a series' last value in the data, or one if there is none."""
        table = self.table
        if name in self.model.terms.derived:
            table = self.derivation.published
        if name not in table or not table[name].any():
            return 1.0
        values = table[name].dropna()
        return abs(float(values[values != 0].iloc[-1]))

    def _check_in_future(self, what: str, steps: np.ndarray) -> None:
        if steps[0] < 1:
            raise ScenarioError(
                f"{what} starts at {self.timeline.dates_at(steps[:1])[0]}, which is "
                f"not in the future: the data end at {self.table.index[-1]}. Only "
                "observables, derived series and the states of a linear model may "
                "reach back into the data."
            )

    def _series(self, name: str, steps: np.ndarray, pick: _Pick) -> LinearForm:
        """A variable at some increasing steps, in the model's units."""
        terms = self.model.terms
        if name in terms.derived:
            return self._derived([SeriesValue(name, x) for x in steps.tolist()], pick)
        parts = [self._in_data(name, step, pick) for step in steps[steps < 1]]
        dates = steps[steps >= 1] - 1
        if name in terms.exogenous:
            assert self.outlook is not None
            given = self.outlook.exogenous[name].to_numpy()[dates]
            parts.append(_known(terms.to_model(name, given), pick))
        else:
            weights = pick(self.variables.index(name), dates)
            parts.append(LinearForm(weights, np.zeros(len(dates))))
        return joined(parts)

    def _derived(self, wanted: Sequence[SeriesValue], pick: _Pick) -> LinearForm:
        """Some values of a derived series, from whatever they are made of."""
        derivation = self.derivation
        drawn = self.outlook.cells if self.outlook else ()
        start, computed = derivation.unfold(wanted, lambda x: self.cell_of(x) in drawn)
        forms = {}
        for value in start:
            name, step = value
            if name not in self.model.terms.derived:
                forms[value] = self._input(value, pick)
            elif np.isnan(known := derivation.known(value)):
                _, constant = derivation.weights(value)
                unobserved = self._in_data(name, step, pick)
                forms[value] = unobserved._replace(constant=np.array([constant]))
            else:
                forms[value] = _known(np.array([known]), pick)
        for value in computed:
            inputs = joined([forms[each] for each in derivation.inputs(value)])
            forms[value] = self._computed(value, inputs)
        return joined([forms[value] for value in wanted])

    def _input(self, value: SeriesValue, pick: _Pick) -> LinearForm:
        """What a derived series reads. Any gap in the data may be smoothed over."""
        name, step = value
        if step >= 1:
            return self._series(name, np.array([step]), pick)
        return self._in_data(name, step, pick, smooths_gaps=True)

    def _computed(self, value: SeriesValue, inputs: LinearForm) -> LinearForm:
        """One value of a derived series."""
        name, step = value
        series = self.model.terms.derived[name]
        if series.function is None:
            weights, constant = inputs.scaled(np.array(series.weights)).total()
            return LinearForm(weights, constant + series.constant)
        if inputs.weights.dtype == object:
            raise NotLinearError(repr(name))
        if namespace(inputs.weights) is jnp:
            return LinearForm(series.function(inputs.draws().T)[None], np.zeros(1))
        with computing():
            draws = np.asarray(series.function(inputs.draws().T))
        if not (self.lenient or np.isfinite(draws).all()):
            (date,) = self.timeline.dates_at(np.array([step]))
            raise ScenarioError(
                f"{name!r} is NaN or infinite at {date}. Guard its function, as with "
                "jnp.maximum. If it reads its own lag, which starts from zero, give it "
                "a value with known=."
            )
        return LinearForm(draws[None], np.zeros(1))

    def _in_data(
        self, name: str, step: int, pick: _Pick, *, smooths_gaps: bool = False
    ) -> LinearForm:
        """A variable at a date of the data: its value, or else its draws."""
        row = self.timeline.row(step)
        has_row = name in self.table and row >= 0
        value = self.table[name].iloc[row] if has_row else np.nan
        cell = self.cell_of(SeriesValue(name, step))
        column = None
        if self.outlook is not None and cell in self.outlook.cells:
            column = self.first_cell + self.outlook.cells.index(cell)
        elif cell and self.smoothed and (smooths_gaps or name not in self.table):
            column = self.shape[1] + cell.row * len(self.sources) + cell.column
        if column is not None:
            return LinearForm(pick(column, np.zeros(1, int)), np.zeros(1))
        if not np.isnan(value) or self.lenient:
            return _known(self.model.terms.to_model(name, np.array([value])), pick)

        (date,) = self.timeline.dates_at(np.array([step]))
        if row < 0:
            raise ScenarioError(
                f"{name!r} is needed at {date}, before the data start at "
                f"{self.table.index[0]}."
            )
        if name not in self.table and cell is None:
            self._check_in_future(repr(name), np.array([step]))
        span = self.model.terms.spans.get(name, 1)
        if not self.timeline.ends_span(np.array(step), span):
            raise ScenarioError(
                f"{name!r} has a value only every {span} periods, and none at {date}. "
                "Give the quantity dates of the series' own frequency."
            )
        raise ScenarioError(
            f"{name!r} is missing at {date}, and the forecast did not draw it. It "
            "draws a few recent missing values, and whatever its scenario names."
        )


class OnDemand(Mapping[str, Array]):
    """Series that are computed only if they are read."""

    def __init__(self, names: Sequence[str], compute: Callable[[str], Array]) -> None:
        self._names = dict.fromkeys(names)
        self._compute = compute

    def __getitem__(self, name: str) -> Array:
        return self._compute(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _known(values: np.ndarray, pick: _Pick) -> LinearForm:
    """Numbers that the future does not move."""
    no_weights = pick(0, np.zeros(len(values), int)) * 0.0
    return LinearForm(no_weights, np.asarray(values, float))


def _find(kind: str, name: str, names: tuple[str, ...]) -> int:
    """The place of `name`. Its case is ignored if that leaves no doubt."""
    if name in names:
        return names.index(name)
    folded = [known.casefold() for known in names]
    if folded.count(name.casefold()) != 1:
        raise ScenarioError(unknown(kind, name, names))
    return folded.index(name.casefold())
