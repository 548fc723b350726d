"""One moment's nowcast beside its rivals and beside what came, graded without collecting any group.

The log and the nowcast both become rows of one table: a group, a number of days, and the ``_FIGURES`` that belong to
that age or lag. A shuffle brings each group's rows into one batch, which fits the rivals and returns sums over cells.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Integers
from convprob_spark.backends.table import Table
from convprob_spark.backtest.moments import Moment, open_ages
from convprob_spark.backtest.nowcast.grades import CAPE_COD, CHAIN_LADDER, NOWCAST, UNCORRECTED, grade_cells
from convprob_spark.backtest.nowcast.reserving import arrived_share, cape_cod, chain_ladder
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.blocks.raw import block_rows, rebatch, screen
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.amounts import as_counted
from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.columns.text import as_text
from convprob_spark.nowcast.grouping import CLICK_DAY, Grouping, day_of, number_groups
VALUE_COLUMNS = ("value", "expected_value", "value_lower", "value_upper")

_FIGURES = ("clicks", "seen", "seen_by_lag", "actual", "pending", "lower", "upper", "conversions")
"""All but ``seen_by_lag`` go by the click day's age. The last five are of what was still to come."""
_COUNT_COLUMNS = ("conversions", "expected_conversions", "expected_lower", "expected_upper")
_MAX_DENSE_ENTRIES = 1_000_000


def grade_moment(
    log: ClickLog, grouping: Grouping, window: int, moment: Moment, nowcast: Table, of_value: bool = False
) -> Floats:
    """Return the sums of ``grade_cells``. The nowcast is by the click's day and by the grouping, which has no day."""
    cells = _Cells(log.columns, grouping, window, moment, of_value)
    history = log.events(grouping.carried).map(cells.of_events, cells.schema)
    names = {alias: key.name for alias, key in grouping.keys.items()} | {CLICK_DAY: CLICK_DAY, "conversions": "pending"}
    names |= zip(("seen", "expected", "lower", "upper"), VALUE_COLUMNS if of_value else _COUNT_COLUMNS, strict=True)
    estimates = nowcast.select(names).map(partial(map, cells.of_nowcast), cells.schema)
    sums = history.union(estimates).shuffle(HASH).sum(cells.grade)
    assert sums is not None  # The moment's own day has clicks.
    return sums


@dataclass(frozen=True)
class _Cells:
    columns: Columns
    grouping: Grouping
    window: int
    moment: Moment
    of_value: bool
    """Whether a conversion counts for its value, and not for 1."""

    @property
    def schema(self) -> pa.Schema:
        keys = [(alias, pa.string()) for alias in self.grouping.keys]
        return pa.schema([*keys, (HASH, pa.int64()), ("days", pa.int64()), *((n, pa.float64()) for n in _FIGURES)])

    @property
    def width(self) -> int:
        """Count the lags that may have been seen. A change of the clocks can put one more midnight in a window."""
        return min(-(-self.window // (DAY * MICROS)) + 2, self.moment.log_days)

    def of_events(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for events in rebatch(batches, block_rows(self.columns)):
            block, usable, _ = screen(events, self.columns, self.moment.as_of)
            if not usable.any():
                continue
            click, delay = block.click[usable], block.delay[usable]
            weight = np.ones(len(click)) if block.weight is None else block.weight[usable]
            worth = (
                weight * as_counted(block.amounts[usable]) if self.of_value and block.amounts is not None else weight
            )
            converts = delay <= self.window
            seen = converts & (delay <= self.moment.as_of - click)
            day = day_of(click, self.grouping.zone)
            lag = day_of(click[seen] + delay[seen], self.grouping.zone) - day[seen]

            keys = self.grouping.read(events.filter(pa.array(usable)))
            by_age = {"clicks": weight, "seen": worth * seen, "actual": worth * (converts & ~seen)}
            yield self._added_up(keys, self.moment.day - day, by_age)
            if seen.any():
                yield self._added_up([key.filter(pa.array(seen)) for key in keys], lag, {"seen_by_lag": worth[seen]})

    def of_nowcast(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        def read(name: str) -> Floats:
            return np.asarray(batch[name].cast(pa.float64()).fill_null(np.nan))

        age = self.moment.day - np.asarray(batch[CLICK_DAY].cast(pa.int32()).fill_null(0))
        graded = np.asarray(batch[CLICK_DAY].is_valid()) & (age >= 0) & (age < open_ages(self.window))
        columns = {"pending": "expected", "lower": "lower", "upper": "upper"}
        figures = {name: (read(column) - read("seen"))[graded] for name, column in columns.items()}
        figures["conversions"] = read("conversions")[graded]
        return self._rows([batch[alias].filter(pa.array(graded)) for alias in self.grouping.keys], age[graded], figures)

    def _added_up(self, keys: Sequence[pa.Array], days: Integers, figures: Mapping[str, Floats]) -> pa.RecordBatch:
        days = np.clip(days, 0, self.width - 1)
        row, first = number_groups([*keys, pa.array(days)], len(days))
        totals = {name: np.bincount(row, values) for name, values in figures.items()}
        return self._rows([key.take(first) for key in keys], days[first], totals)

    def _rows(self, keys: Sequence[pa.Array], days: Integers, figures: Mapping[str, Floats]) -> pa.RecordBatch:
        texts, zeros = [as_text(key) for key in keys], np.zeros(len(days))
        numbers = [hash_rows(texts, len(days)), days.astype(np.int64), *(figures.get(n, zeros) for n in _FIGURES)]
        return pa.RecordBatch.from_arrays([*texts, *map(pa.array, numbers)], schema=self.schema)

    def grade(self, batch: pa.RecordBatch) -> Floats | None:
        """Grade a batch that has all the rows of its groups, a slice of the groups at a time."""
        if not batch.num_rows:
            return None
        group, first = number_groups([batch[alias] for alias in self.grouping.keys], batch.num_rows)
        days, step, sums = np.asarray(batch["days"]), max(_MAX_DENSE_ENTRIES // self.width, 1), []
        for start in range(0, len(first), step):
            groups = min(step, len(first) - start)
            rows = (group >= start) & (group < start + groups)
            places = (group[rows] - start) * self.width + days[rows]
            totals = {n: np.bincount(places, np.asarray(batch[n])[rows], groups * self.width) for n in _FIGURES}
            sums.append(self._grade_groups({name: total.reshape(groups, -1) for name, total in totals.items()}))
        return np.sum(sums, axis=0)

    def _grade_groups(self, figures: Mapping[str, Floats]) -> Floats:
        clicks, seen, ages = figures["clicks"], figures["seen"], open_ages(self.window)
        share = arrived_share(figures["seen_by_lag"], seen)
        cells = np.nonzero(clicks[:, :ages])
        predicted = {
            NOWCAST: figures["pending"][cells],
            UNCORRECTED: np.zeros(len(cells[0])),
            CHAIN_LADDER: chain_ladder(seen, share)[cells],
            CAPE_COD: cape_cod(seen, clicks, share)[cells],
        }
        actual, *others = (figures[name][cells] for name in ("actual", "lower", "upper", "conversions"))
        return grade_cells(cells[1], ages, actual, predicted, *others)
