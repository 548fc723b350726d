"""Grade one moment's nowcast and its rivals against what came, without collecting any group.

The log and the nowcast both become rows of one table: a group, a number of days, and the ``_FIGURES`` for that number.
A shuffle brings each group's rows into one batch, which fits the rivals and returns sums over its cells.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pandas as pd
import pyarrow as pa

from convprob_spark.additive import add
from convprob_spark.arrays import Floats, Integers
from convprob_spark.backends.table import Table
from convprob_spark.backtest.moments import Moment
from convprob_spark.backtest.nowcast.grades import grade_cells, sums_frame
from convprob_spark.backtest.nowcast.reserving import arrived_share, cape_cod, cape_cod_arrivals, chain_ladder
from convprob_spark.backtest.nowcast.targets import CONVERSIONS, NOWCAST, VALUE, Layout, Quantity
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.blocks.raw import RawBlock, block_rows, rebatch, screen
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.amounts import as_counted
from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.columns.text import as_text
from convprob_spark.nowcast.grouping import CLICK_DAY, Grouping, day_of, number_groups

_FIGURES = ("clicks", "seen", "seen_by_lag", "actual", "expected", "lower", "upper", "conversions", "reported")
"""The first two go by the click day's age, and the third by lag. The others go by offset, and are of what was still to
come. ``conversions`` is the expected count, whatever the quantity. ``reported`` is what the nowcast had seen."""
_MAX_DENSE_ENTRIES = 1_000_000


@dataclass(frozen=True)
class Cells:
    columns: Columns
    grouping: Grouping
    """The groups, without the day."""
    window: int
    moment: Moment
    layout: Layout
    quantity: Quantity
    is_restated: bool = False
    """If so, the log has only the conversions that stayed. The estimates are moved to count from those."""

    def grade(self, log: ClickLog, nowcast: Table) -> pd.DataFrame:
        """Return the rows of ``sums_frame``. The nowcast is by day and group, and a missing row counts as 0."""
        names = {alias: key.name for alias, key in self.grouping.keys.items()}
        names |= zip(("seen", "expected", "lower", "upper"), self.quantity.columns, strict=True)
        estimates = nowcast.select(names | {CLICK_DAY: CLICK_DAY, "conversions": "pending"})
        rows = log.events(self.grouping.carried).map(self._of_events, self._schema)
        rows = rows.union(estimates.map(partial(map, self._of_nowcast), self._schema))
        sums = rows.shuffle(HASH).sum(self._grade_batch)
        assert sums is not None  # The moment's own day has clicks.
        return sums_frame(sums, self.layout.offset)

    @property
    def _schema(self) -> pa.Schema:
        keys = [(alias, pa.string()) for alias in self.grouping.keys]
        return pa.schema([*keys, (HASH, pa.int64()), ("days", pa.int64()), *((n, pa.float64()) for n in _FIGURES)])

    @property
    def _offsets(self) -> range:
        return self.layout.offsets(self.window)

    @property
    def _window_days(self) -> int:
        return -(-self.window // (DAY * MICROS))

    @property
    def _width(self) -> int:
        """Room for every lag and offset. A change of the clocks can put one more midnight in a window."""
        return max(min(self._window_days + 2, self.moment.log_days), self._offsets.stop)

    def _outcomes(self, block: RawBlock) -> tuple[Integers, Integers, Floats]:
        """Return the click, the delay and the amount of each conversion, repeat order and refund that counts."""
        click, is_value = np.flatnonzero(block.delay <= self.window), self.quantity == VALUE
        amount = as_counted(block.amounts[click]) if is_value and block.amounts is not None else np.ones(len(click))
        if self.quantity == CONVERSIONS or block.ledger is None:
            return click, block.delay[click], amount
        ledger = block.ledger.entries(block.ledger.delay <= self.window)
        delay = np.append(block.delay[click], ledger.delay.astype(np.int64))
        return (
            np.append(click, ledger.click),
            delay,
            np.append(amount, as_counted(ledger.amount) if is_value else ~ledger.is_refund),
        )

    def _of_events(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for events in rebatch(batches, block_rows(self.columns)):
            block, usable, _ = screen(events, self.columns, self.moment.as_of)
            if not usable.any():
                continue
            block, keys = block.take(usable), self.grouping.read(events.filter(pa.array(usable)))
            weight = np.ones(len(block.click)) if block.weight is None else block.weight
            click, delay, amount = self._outcomes(block)
            amount, seen = weight[click] * amount, delay <= self.moment.as_of - block.click[click]
            click_day = day_of(block.click, self.grouping.zone)
            arrival_day, age = day_of(block.click[click] + delay, self.grouping.zone), self.moment.day - click_day
            offset = arrival_day - self.moment.day if self.layout.is_arrivals else age[click]

            yield self._added_up(keys, age, {"clicks": weight, "seen": np.bincount(click, amount * seen, len(age))})
            graded = ~seen & (offset < self._offsets.stop)
            for name, days, rows in ("seen_by_lag", arrival_day - click_day[click], seen), ("actual", offset, graded):
                if rows.any():
                    yield self._added_up([key.take(click[rows]) for key in keys], days[rows], {name: amount[rows]})

    def _of_nowcast(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        def read(name: str, null: float = np.nan) -> Floats:
            return np.asarray(batch[name].cast(pa.float64()).fill_null(null))

        offset = self.layout.direction * (np.asarray(batch[CLICK_DAY].cast(pa.int32()).fill_null(0)) - self.moment.day)
        graded = np.asarray(batch[CLICK_DAY].is_valid()) & np.isin(offset, self._offsets)
        figures = {name: (read(name) - read("seen", 0))[graded] for name in ("expected", "lower", "upper")}
        keys = [batch[alias].filter(pa.array(graded)) for alias in self.grouping.keys]
        return self._rows(
            keys,
            offset[graded],
            figures | {"conversions": read("conversions")[graded], "reported": read("seen", 0)[graded]},
        )

    def _added_up(self, keys: Sequence[pa.Array], days: Integers, figures: Mapping[str, Floats]) -> pa.RecordBatch:
        days = np.clip(days, 0, self._width - 1)
        row, first = number_groups([*keys, pa.array(days)], len(days))
        totals = {name: np.bincount(row, values) for name, values in figures.items()}
        return self._rows([key.take(first) for key in keys], days[first], totals)

    def _rows(self, keys: Sequence[pa.Array], days: Integers, figures: Mapping[str, Floats]) -> pa.RecordBatch:
        texts, zeros = [as_text(key) for key in keys], np.zeros(len(days))
        numbers = [hash_rows(texts, len(days)), days.astype(np.int64), *(figures.get(n, zeros) for n in _FIGURES)]
        return pa.RecordBatch.from_arrays([*texts, *map(pa.array, numbers)], schema=self._schema)

    def _grade_batch(self, batch: pa.RecordBatch) -> dict[str, Floats] | None:
        """Grade a batch that has all the rows of its groups, a slice of the groups at a time."""
        if not batch.num_rows:
            return None
        group, first = number_groups([batch[alias] for alias in self.grouping.keys], batch.num_rows)
        days, step, sums = np.asarray(batch["days"]), max(_MAX_DENSE_ENTRIES // self._width, 1), []
        for start in range(0, len(first), step):
            groups = min(step, len(first) - start)
            rows = (group >= start) & (group < start + groups)
            places = (group[rows] - start) * self._width + days[rows]
            totals = {n: np.bincount(places, np.asarray(batch[n])[rows], groups * self._width) for n in _FIGURES}
            sums.append(self._grade_groups({name: total.reshape(groups, -1) for name, total in totals.items()}))
        return reduce(add, sums)

    def _grade_groups(self, figures: Mapping[str, Floats]) -> dict[str, Floats]:
        """Each figure has a row for each group, and a column for each number of days."""
        clicks, seen, days = figures["clicks"], figures["seen"], np.arange(self._width)
        share = arrived_share(figures["seen_by_lag"], seen)
        if self.layout.is_arrivals:
            # A day that no click's window reaches is sure to get nothing, and would only flatter the coverage.
            youngest = (clicks > 0).argmax(axis=1)
            is_cell = (youngest[:, None] + days <= self._window_days) | (figures["actual"] != 0)
            is_cell |= figures["expected"] != 0
            rivals = [cape_cod_arrivals(seen, clicks, share, self._offsets)]
        else:
            if self.is_restated:
                withdrawn = figures["reported"] - seen
                figures = {**figures, **{name: figures[name] + withdrawn for name in ("expected", "lower", "upper")}}
            is_cell, rivals = clicks > 0, [0 * seen, chain_ladder(seen, share), cape_cod(seen, clicks, share)]
        cells = np.nonzero(is_cell & np.isin(days, self._offsets))
        estimates = zip((NOWCAST, *self.layout.rivals), (figures["expected"], *rivals), strict=True)
        predicted = {method: estimate[cells] for method, estimate in estimates}
        actual, *others = (figures[name][cells] for name in ("actual", "lower", "upper", "conversions"))
        return grade_cells(cells[1], self._offsets.stop, actual, predicted, *others)
