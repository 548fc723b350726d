"""Cohort tables that have a row for each lag, or a column for each lag."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.table import Table, columns_of, map_batches
from convprob_spark.events.cohorts.entries import ROUNDING, CohortBatch, Entries
from convprob_spark.events.cohorts.names import read_buckets
from convprob_spark.events.cohorts.timeline import WHOLE_DAY, date_of
from convprob_spark.events.columns.amounts import COST, VALUE, AmountColumn
from convprob_spark.events.columns.covariates import WEIGHT, number_column
from convprob_spark.events.columns.fields import BAD_LINE
from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.events.columns.text import as_text
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.faults import Fault, mark_faults
from convprob_spark.events.keys.columns import KEY, Key, key_parts, number_keys, readable_keys
from convprob_spark.events.keys.join import KeyedTable, click_rows
from convprob_spark.events.reader import CLICK, CONVERSION, EventReader
from convprob_spark.events.times.rules import NONE, UNREADABLE

COUNT = "count"
_DAYS, _WRITTEN, _LAG_VALUE = "days", "written", "lag_value"
_OF_LAGS = HASH, CONVERSION, _DAYS, COUNT, _WRITTEN, _LAG_VALUE


@dataclass(frozen=True)
class LagRows:
    """Reads a table whose rows each give a lag and its conversions."""

    count: pa.Field
    has_buckets: bool

    def inputs(self, reader: EventReader) -> dict[str, str]:
        value = {} if reader.conversion_value is None else {VALUE: reader.conversion_value.field.name}
        return {COUNT: self.count.name, CONVERSION: reader.conversion.field.name, **value}

    def read(self, reader: EventReader, batch: pa.RecordBatch) -> tuple[Integers, dict[str, Floats | pa.Array]]:
        """Return the rows that change a count or a value, and their columns."""
        count = numbers(number_column(batch[COUNT], self.count))
        lag, days = reader.conversion.read(batch[CONVERSION])[0], np.ones(len(count))
        if self.has_buckets:
            start, end = read_buckets(batch[CONVERSION])
            lag, days = np.where(np.isnan(start), lag, start * WHOLE_DAY), np.fmax(end - start, 1)
        value = np.zeros(len(count)) if reader.conversion_value is None else reader.conversion_value.read(batch[VALUE])
        count = np.where(np.isnan(count), 0, count)
        rows = np.flatnonzero((count != 0) | (np.isfinite(value) & (value != 0) & np.isfinite(lag)))
        columns = {CONVERSION: lag[rows], _DAYS: days[rows], COUNT: count[rows], _LAG_VALUE: value[rows]}
        return rows, columns | {_WRITTEN: as_text(batch[CONVERSION]).take(rows)}


@dataclass(frozen=True)
class LagColumns:
    """Reads a table that has a column for each lag. A column's range of lags starts after that of the one before."""

    counts: tuple[pa.Field, ...]
    values: tuple[AmountColumn, ...]
    last_lags: tuple[int, ...]
    """These three are in the order of the lags."""
    are_totals: bool = False
    """Whether the counts and the values are running totals."""

    def inputs(self, reader: EventReader) -> dict[str, str]:
        counts = {f"{COUNT}{j}": field.name for j, field in enumerate(self.counts)}
        return counts | {f"{VALUE}{j}": column.field.name for j, column in enumerate(self.values)}

    def _counts(self, batch: pa.RecordBatch) -> Floats:
        return np.column_stack([numbers(number_column(batch[f"{COUNT}{j}"], f)) for j, f in enumerate(self.counts)])

    def count_steps(self, batch: pa.RecordBatch) -> Floats:
        """How often a count rises, stays and falls from one column to the next. Zeros at a row's end are left out."""
        counts = self._counts(batch)
        with np.errstate(invalid="ignore"):
            steps = np.diff(counts, axis=1)[_is_shown(counts)[:, 1:] & (counts[:, :-1] > 0)]
        return np.array([(steps > 0).sum(), (steps == 0).sum(), (steps < 0).sum()])

    def read(self, reader: EventReader, batch: pa.RecordBatch) -> tuple[Integers, dict[str, Floats | pa.Array]]:
        """Return the row of each cell that is filled in, and the cells' columns."""
        counts = self._counts(batch)
        values = np.zeros_like(counts)
        for j, amounts in enumerate(self.values):
            values[:, j] = amounts.read(batch[f"{VALUE}{j}"])
        # A running total does not fall to 0: such cells stand for lags that have not been reached.
        is_filled = ~np.isnan(counts) & (_is_shown(counts) | ~_is_shown(counts)[:, :1] | (not self.are_totals))
        rows, column = np.nonzero(is_filled)
        last = np.array(self.last_lags, float)[column]
        first, count, value = np.append(-1, self.last_lags)[column] + 1.0, counts[is_filled], values[is_filled]
        if self.are_totals:
            cells = Entries(rows, first, last, count, value, rows)
            first = np.where(cells.is_first, 0, np.roll(last, 1) + 1)
            with np.errstate(invalid="ignore"):
                count = np.where(np.isinf(count), np.inf, cells.changes(count))
            value = cells.changes(np.where(np.isfinite(value), value, 0))
        columns = {CONVERSION: first * WHOLE_DAY, _DAYS: last - first + 1, COUNT: count, _LAG_VALUE: value}
        return rows, columns | {_WRITTEN: pa.array([field.name for field in self.counts], pa.string()).take(column)}


def _is_shown(counts: Floats) -> Mask:
    """Mark each row's cells up to its last one that is not 0 or empty."""
    return np.asarray(np.logical_or.accumulate((np.nan_to_num(counts) != 0)[:, ::-1], axis=1)[:, ::-1])


@dataclass(frozen=True)
class LagTable:
    """A shuffle brings each cohort's clicks and its conversions together."""

    lags: LagRows | LagColumns
    repeats_clicks: bool
    """Whether the clicks are in the rows of the lags."""
    end: int | None = None
    """The table's last date, once it is known."""
    shows_open_ranges: bool = True
    """Whether a column is filled in before a cohort has reached the last of its lags."""
    date_part: int | None = None
    """The position of the date in the key. If it is set, the shuffle brings whole series together."""

    def rows(self, clicks: KeyedTable, conversions: KeyedTable, reader: EventReader) -> Table:
        inputs = {**conversions.key.inputs, **self.lags.inputs(reader)}
        inputs |= {BAD_LINE: BAD_LINE} if BAD_LINE in conversions.table.schema.names else {}
        lags = map_batches(conversions.table.select(inputs), partial(self._read_lags, reader, conversions.key))
        rows = click_rows(clicks, reader).union(lags)
        return (rows if self.date_part is None else map_batches(rows, self._hashed_by_series)).shuffle(HASH)

    def _hashed_by_series(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        parts = [part for j, part in enumerate(key_parts(batch[KEY])) if j != self.date_part]
        return pa.RecordBatch.from_pydict(columns_of(batch) | {HASH: pa.array(hash_rows(parts, batch.num_rows))})

    def _read_lags(self, reader: EventReader, key: Key, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Malformed lines are reported with the clicks, or with the keys."""
        batch = batch.filter(batch[BAD_LINE].is_null()) if BAD_LINE in batch.schema.names else batch
        rows, columns = self.lags.read(reader, batch)
        return pa.RecordBatch.from_pydict(columns | {name: keys.take(rows) for name, keys in key.read(batch).items()})

    def read(self, reader: EventReader, batch: pa.RecordBatch) -> CohortBatch:
        codes, is_lag = number_keys(batch[KEY]), np.asarray(batch[CONVERSION].is_valid())
        rows = batch.select([name for name in batch.schema.names if name not in _OF_LAGS]).filter(pa.array(~is_lag))
        key = np.where(np.asarray(rows["fault"].is_valid()), len(codes) + np.arange(len(rows)), codes[~is_lag])
        first, clicks, disagrees = self._merge_rows(reader, rows, key)
        columns = columns_of(rows.take(first))
        click = np.asarray(columns[CLICK])

        position = np.full(2 * len(codes), -1)
        position[key[first]] = np.arange(len(first))
        lags = np.flatnonzero(is_lag & (position[codes] >= 0))
        cohort = position[codes[lags]]
        lag, days, count, value = (numbers(batch[name].take(lags)) for name in (CONVERSION, _DAYS, COUNT, _LAG_VALUE))
        total = np.bincount(cohort, np.where(np.isfinite(count), count, np.inf), len(first))
        miscounted = ((total > clicks * (1 + ROUNDING)) | (total < -ROUNDING)) & (clicks >= 0)
        names = readable_keys(columns.pop(KEY))
        faults = [(Fault.COHORT, disagrees, names), (Fault.COUNT, miscounted, names)]
        columns["fault"] = mark_faults(faults, len(first), columns["fault"])
        is_sound = ~disagrees & ~miscounted & np.isfinite(clicks) & (clicks >= 0) & np.isfinite(click)

        delay = reader.conversion.delays(click[cohort], lag)
        start = np.where(delay == NONE, UNREADABLE, delay) / WHOLE_DAY  # These are conversions, so they need a lag.
        entries = Entries(cohort, start, start + days - 1, count, value, lags).take(is_sound[cohort])
        day = date_of(click, reader.click.zone)
        entries, last_seen = self._up_to_end(entries, day)
        series = None if self.date_part is None else number_keys(batch[HASH].filter(pa.array(~is_lag)).take(first))
        return CohortBatch(columns, day, clicks, clicks, is_sound, last_seen, entries, batch[_WRITTEN], series=series)

    def _up_to_end(self, entries: Entries, day: Integers) -> tuple[Entries, Floats]:
        """Cut each range of lags at the table's end. Also return ``CohortBatch.last_seen``."""
        last_seen = np.full(len(day), np.inf)
        if self.end is not None:
            age = self.end - day[entries.cohort]
            if isinstance(self.lags, LagColumns) and not self.shows_open_ranges:
                ends = np.array(self.lags.last_lags)
                reached = np.append(-1, ends)[np.searchsorted(ends, self.end - day, side="right")]
                last_seen = np.where((reached < self.end - day) & (reached < ends[-1]), reached, np.inf)
            entries = replace(entries, last=np.where(entries.first <= age, np.minimum(entries.last, age), entries.last))
        return entries.take((entries.count != 0) | (np.nan_to_num(entries.value) != 0)), last_seen

    def _merge_rows(self, reader: EventReader, rows: pa.RecordBatch, key: Integers) -> tuple[Integers, Floats, Mask]:
        """Return for each cohort a representative row, its number of clicks, and whether its rows disagree.

        In one table, the clicks are repeated in each of a cohort's rows, or are given once and otherwise empty or 0.
        """
        weight = numbers(rows[WEIGHT]) if WEIGHT in rows.schema.names else np.ones(len(key))
        is_stated = np.nan_to_num(weight) != 0
        order = np.lexsort([np.isnan(weight), ~is_stated, key])
        keys, starts, sizes = np.unique(key[order], return_index=True, return_counts=True)
        first, cohort = order[starts], np.searchsorted(keys, key)
        if not self.repeats_clicks:
            return first, weight[first], sizes > 1
        shared = CLICK, *reader.covariates.inputs, *reader.groups.inputs, *reader.carried
        aliases = [alias for alias in shared if alias != WEIGHT]
        values = hash_rows([rows[alias] for alias in aliases], len(key))
        differs = (values != values[first[cohort]]) | (is_stated & (weight != weight[first[cohort]]))
        if COST in rows.schema.names:
            cost = np.nan_to_num(numbers(rows[COST]))
            differs |= (cost != 0) & (cost != cost[first[cohort]])
        return first, weight[first], np.bincount(cohort, differs, len(first)) > 0
