"""Cohort tables: counts of clicks, and of their conversions by lag.

A shuffle brings each cohort's rows together. The cohort becomes one weighted event for each lag, and one for the clicks
that have not converted.
"""

import re
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.table import Table, columns_of, map_batches
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.columns.amounts import COST, VALUE
from convprob_spark.events.columns.covariates import WEIGHT, number_column, number_field
from convprob_spark.events.columns.fields import BAD_LINE
from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.events.columns.text import as_text, only_where
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.faults import Fault, mark_faults
from convprob_spark.events.keys.columns import KEY, Key, number_keys, readable_keys
from convprob_spark.events.keys.join import KeyedTable, click_rows
from convprob_spark.events.reader import CLICK, CONVERSION, EventReader
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.rules import HOUR, NONE, UNREADABLE, click_of_moment

_WORDS = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen"
_EDGES = dict(enumerate(_WORDS.split())) | {21: "twentyone", 30: "thirty", 45: "fortyfive", 60: "sixty", 90: "ninety"}
_BUCKETS = {"lessthanoneday": (0, 1), "lessthan1day": (0, 1), "<1day": (0, 1)} | {
    name: (start, end)
    for start, end in pairwise(_EDGES)
    for name in (f"{_EDGES[start]}to{_EDGES[end]}days", f"{start}to{end}days", f"{start}-{end}days")
}
"""Google Ads' names for ranges of lag. Other names are not read: they may or may not include their last day."""
WIDE_BUCKETS = tuple(float(days * DAY) for days in _EDGES if days >= 14)
"""The edges of the buckets that are wider than a day, in seconds."""
COUNT = "count"
_MIN_RISES, _RISES_PER_FALL = 10, 50
_DAYS, _WRITTEN, _MEAN_VALUE = "days", "written", "mean_value"
_DAY = float(DAY * MICROS)


def read_buckets(values: pa.Array) -> tuple[Floats, Floats]:
    """Return the day on which each bucket starts, and the day before which it ends. Both are NaN for other text."""
    encoded = pc.dictionary_encode(as_text(values).fill_null(""))
    names = (re.sub(r"[\s_]", "", name.lower()).replace("–", "-") for name in encoded.dictionary.to_pylist())
    days = np.array([_BUCKETS.get(name, (np.nan, np.nan)) for name in names], float).reshape(-1, 2)
    start, end = days[np.asarray(encoded.indices)].T
    return start, end


def _count_steps(batch: pa.RecordBatch) -> tuple[int, int]:
    key, lag, count = number_keys(batch[KEY]), numbers(batch[CONVERSION]), numbers(batch[COUNT])
    rows = np.flatnonzero(np.isfinite(lag) & np.isfinite(count))
    rows = rows[np.lexsort([count[rows], lag[rows], key[rows]])]
    steps = np.diff(count[rows])[(np.diff(key[rows]) == 0) & (np.diff(lag[rows]) > 0)]
    return int((steps > 0).sum()), int((steps < 0).sum())


@dataclass(frozen=True)
class Cohorts:
    count: pa.Field
    """The column of ``--conversion-count``."""
    is_one_table: bool
    last_click: float | None
    """The time of the last click if the lags are buckets, and otherwise None."""

    @classmethod
    def of(cls, clicks: Table, conversions: Table | None, count: str, reader: EventReader) -> "Cohorts":
        table, column = conversions or clicks, reader.conversion
        counts = number_field(table.schema, count, "--conversion-count", "the data")
        last_click = None
        is_text = column.is_delay and column.field.type == pa.string()
        if is_text and table.select({CONVERSION: column.field.name}).sum(_count_buckets):
            times = clicks.select({CLICK: reader.click.field.name}).sum(partial(_latest_click, reader.click))
            last_click = max(times or [0.0])
        return cls(counts, conversions is None, last_click)

    @property
    def buckets(self) -> tuple[float, ...]:
        """The edges of the wide buckets, inside which the delay fit knows only the interval."""
        return () if self.last_click is None else WIDE_BUCKETS

    def events(self, clicks: KeyedTable, conversions: KeyedTable, reader: EventReader) -> Table:
        lags = self._lags(conversions, reader)
        return map_batches(click_rows(clicks, reader).union(lags).shuffle(HASH), partial(self._expand, reader))

    def warnings(self, conversions: KeyedTable, reader: EventReader) -> tuple[str, ...]:
        """Warn if the counts look like running totals. This costs a pass."""
        rises, falls = self._lags(conversions, reader).shuffle(HASH).sum(_count_steps) or (0, 0)
        if rises < _MIN_RISES + _RISES_PER_FALL * falls:
            return ()
        return (
            f"From one lag to the next, a cohort's conversions rise {rises:,} times and fall {falls:,} times, so "
            "--conversion-count seems to be a running total. If it is, the rates are far too high. Export the "
            "conversions at each lag, and not those up to it.",
        )

    def _lags(self, conversions: KeyedTable, reader: EventReader) -> Table:
        inputs = {**conversions.key.inputs, COUNT: self.count.name, CONVERSION: reader.conversion.field.name}
        inputs |= {BAD_LINE: BAD_LINE} if BAD_LINE in conversions.table.schema.names else {}
        inputs |= {} if reader.conversion_value is None else {VALUE: reader.conversion_value.field.name}
        return map_batches(conversions.table.select(inputs), partial(self._read_lags, reader, conversions.key))

    def _read_lags(self, reader: EventReader, key: Key, batch: pa.RecordBatch) -> pa.RecordBatch:
        """The rows that count any conversions. Malformed lines are reported with the clicks, or with the keys."""
        batch = batch.filter(batch[BAD_LINE].is_null()) if BAD_LINE in batch.schema.names else batch
        count = numbers(number_column(batch[COUNT], self.count))
        value, days = reader.conversion.read(batch[CONVERSION])[0], np.ones(len(count))
        if self.last_click is not None:
            start, end = read_buckets(batch[CONVERSION])
            value, days = np.where(np.isnan(start), value, start * _DAY), np.fmax(end - start, 1)
        arrays = {CONVERSION: value, _DAYS: days, COUNT: count, _WRITTEN: as_text(batch[CONVERSION])}
        if reader.conversion_value is not None:
            arrays[_MEAN_VALUE] = reader.conversion_value.read(batch[VALUE]) / np.where(
                np.isfinite(count) & (count > 0), count, 1
            )
        return pa.RecordBatch.from_pydict(arrays | key.read(batch)).filter(pa.array(np.nan_to_num(count) != 0))

    def _expand(self, reader: EventReader, batch: pa.RecordBatch) -> pa.RecordBatch:
        codes, is_lag = number_keys(batch[KEY]), np.asarray(batch[CONVERSION].is_valid())
        own = [
            name for name in batch.schema.names if name not in (HASH, CONVERSION, _DAYS, COUNT, _WRITTEN, _MEAN_VALUE)
        ]
        rows = batch.select(own).filter(pa.array(~is_lag))
        # A faulty row is a cohort of its own, so that it is set aside under its own fault.
        key = np.where(np.asarray(rows["fault"].is_valid()), len(codes) + np.arange(len(rows)), codes[~is_lag])
        first, clicks, disagrees = self._merge_rows(reader, rows, key)
        cohorts = columns_of(rows.take(first))

        position = np.full(2 * len(codes), -1)
        position[key[first]] = np.arange(len(first))
        lags = np.flatnonzero(is_lag & (position[codes] >= 0))
        cohort, count = position[codes[lags]], numbers(batch[COUNT].take(lags))
        total = np.bincount(cohort, np.where(count > 0, count, np.inf), len(first))
        miscounted = (total > clicks * (1 + 1e-9)) & (clicks >= 0)
        names = readable_keys(cohorts.pop(KEY))
        faults = [(Fault.COHORT, disagrees, names), (Fault.COUNT, miscounted, names)]
        cohorts["fault"] = mark_faults(faults, len(first), cohorts["fault"])
        is_sound = ~disagrees & ~miscounted & np.isfinite(clicks) & (clicks >= 0)
        others = np.where(is_sound, clicks - np.where(is_sound, total, 0), np.where(clicks == 0, 1, clicks))
        others[is_sound & (others <= 1e-9 * clicks)] = 0

        lags, cohort, count = (values[is_sound[cohort]] for values in (lags, cohort, count))
        click = np.asarray(cohorts[CLICK])[cohort]
        delay = reader.conversion.delays(click, numbers(batch[CONVERSION].take(lags)))
        delay = np.where(delay == NONE, UNREADABLE, delay)  # These are conversions, so they need a lag.
        lag, delay, share = self._spread(click, delay, numbers(batch[_DAYS].take(lags)))

        taken = np.append(cohort[lag], np.arange(len(first)))
        arrays = {name: values.take(taken) for name, values in cohorts.items()}
        arrays[WEIGHT] = pa.array(np.append(count[lag] * share, others))
        if reader.conversion_value is not None:
            arrays[VALUE] = pa.array(np.append(numbers(batch[_MEAN_VALUE].take(lags[lag])), np.zeros(len(first))))
        if COST in arrays:  # The cost is the whole cohort's, so only one of the cohort's events carries it.
            arrays[COST] = only_where(np.arange(len(taken)) >= len(lag), arrays[COST])
        written = batch[_WRITTEN].take(np.append(lags[lag], np.zeros(len(first), np.int64)))
        return reader.with_delays(arrays, np.append(delay, np.full(len(first), NONE)), pc.fill_null(written, ""))

    def _merge_rows(self, reader: EventReader, rows: pa.RecordBatch, key: Integers) -> tuple[Integers, Floats, Mask]:
        """Return for each cohort a representative row, its number of clicks, and whether its rows disagree.

        In one table, the clicks are repeated in each of a cohort's rows, or are given once and otherwise empty or 0.
        """
        weight = numbers(rows[WEIGHT]) if WEIGHT in rows.schema.names else np.ones(len(key))
        is_stated = np.nan_to_num(weight) != 0
        order = np.lexsort([np.isnan(weight), ~is_stated, key])
        keys, starts, sizes = np.unique(key[order], return_index=True, return_counts=True)
        first, cohort = order[starts], np.searchsorted(keys, key)
        if not self.is_one_table:
            return first, weight[first], sizes > 1
        shared = CLICK, *reader.covariates.inputs, *reader.groups.inputs, *reader.carried
        aliases = [alias for alias in shared if alias != WEIGHT]
        values = hash_rows([rows[alias] for alias in aliases], len(key))
        differs = (values != values[first[cohort]]) | (is_stated & (weight != weight[first[cohort]]))
        if COST in rows.schema.names:
            cost = np.nan_to_num(numbers(rows[COST]))
            differs |= (cost != 0) & (cost != cost[first[cohort]])
        return first, weight[first], np.bincount(cohort, differs, len(first)) > 0

    def _spread(self, click: Floats, delay: Floats, days: Floats) -> tuple[Integers, Floats, Floats]:
        """Share each bucket evenly among those of its days that had begun by the log's end.

        The shares say how much of a bucket a window or an earlier as-of takes in. The delay fit reads each part as the
        whole bucket. Return the position of each part's lag, the part's delay, and its share.
        """
        if self.last_click is not None:
            begun = np.floor((self.last_click + HOUR - click - delay) / _DAY) + 1
            days = np.where(begun >= 1, np.minimum(days, begun), days)
        sizes = days.astype(np.int64)
        lag = np.repeat(np.arange(len(sizes)), sizes)
        day = np.arange(len(lag)) - (np.cumsum(sizes) - sizes)[lag]
        return lag, delay[lag] + day * _DAY, 1 / days[lag]


def _count_buckets(batch: pa.RecordBatch) -> int:
    return int(np.isfinite(read_buckets(batch[CONVERSION])[0]).sum())


def _latest_click(column: TimeColumn, batch: pa.RecordBatch) -> list[float]:
    clicks = click_of_moment(column.read(batch[CLICK])[0])
    return [float(clicks.max(initial=0, where=np.isfinite(clicks)))]
