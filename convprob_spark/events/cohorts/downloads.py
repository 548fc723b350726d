"""Restated reports: each row gives a cohort's running totals, as of the download that it is from.

The differences between a cohort's downloads are its conversions by range of lags.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.table import Table, columns_of, map_batches
from convprob_spark.events.cohorts import reporting
from convprob_spark.events.cohorts.entries import CohortBatch, Entries
from convprob_spark.events.cohorts.lags import COUNT, LagRows
from convprob_spark.events.cohorts.schedule import Download, Schedule, list_downloads
from convprob_spark.events.cohorts.timeline import WHOLE_DAY, date_of, period_start
from convprob_spark.events.columns.amounts import COST, VALUE, as_counted
from convprob_spark.events.columns.covariates import WEIGHT, number_column
from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.events.columns.text import as_text, matching, only_where
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.faults import BARE_TOTAL, Fault, mark_faults
from convprob_spark.events.keys.columns import KEY, Key, key_parts, number_keys, readable_keys
from convprob_spark.events.keys.join import KeyedTable
from convprob_spark.events.reader import CLICK, CONVERSION, EventReader
from convprob_spark.events.times.rules import click_of_moment

_TIME, _TOTAL_VALUE, _UNNAMED = "download_time", "total_value", "unnamed"


@dataclass(frozen=True)
class Listed(Additive):
    downloads: dict[int, Download]
    dates: dict[int, int]
    """The cohorts' dates. Only the keys matter."""


@dataclass(frozen=True)
class Downloads:
    """A shuffle brings together each series: the cohorts whose keys differ only in their date."""

    count: pa.Field
    measure: str
    """As in ``Exposure``."""
    schedule: Schedule | None = None
    period: float = 1.0
    lists_only_changes: bool = False
    """Whether a download leaves out the cohorts that have not changed."""
    sized_at: int | None = None
    """For a backtest's truth: a cohort that was still getting clicks on this date counts only for those it had."""

    def rows(self, clicks: KeyedTable, conversions: KeyedTable, reader: EventReader) -> Table:
        return self.unshuffled(clicks, reader).shuffle(HASH)

    def unshuffled(self, clicks: KeyedTable, reader: EventReader) -> Table:
        key = replace(clicks.key, fields=tuple(f for f in clicks.key.fields if f.name != reader.click.field.name))
        inputs = {**reader.click_inputs, **key.inputs, **LagRows(self.count, False).inputs(reader)}
        return map_batches(clicks.table.select(inputs), partial(self._read_rows, reader, key))

    def _read_rows(self, reader: EventReader, key: Key, batch: pa.RecordBatch) -> pa.RecordBatch:
        """An empty count or number of clicks is 0. A date that has not begun is left out, unless it has either."""
        arrays, rows, zone = reader.read_clicks(batch), batch.num_rows, reader.click.zone
        # Two downloads may encode an accent differently.
        arrays[KEY] = pc.utf8_normalize(key.read(batch)[KEY], "NFD") if key.fields else pa.repeat("", rows)
        arrays[HASH] = pa.array(hash_rows([arrays[KEY]], rows))
        count = np.nan_to_num(numbers(number_column(batch[COUNT], self.count)), posinf=np.inf)
        clicks = np.nan_to_num(numbers(arrays[WEIGHT]), posinf=np.inf) if WEIGHT in arrays else np.zeros(rows)
        time, click = click_of_moment(reader.conversion.read(batch[CONVERSION])[0]), np.asarray(arrays[CLICK])
        lag, is_blank = date_of(time, zone) - date_of(click, zone), (count == 0) & (clicks == 0)
        parts, written = key_parts(arrays[KEY]), as_text(batch[CONVERSION])
        is_total = np.logical_or.reduce([matching(part, BARE_TOTAL) for part in parts])
        faults = [
            (Fault.TOTALS, is_total, None),
            (Fault.DAY_MONTH, reader.conversion.lacks_order(only_where(~np.isfinite(time), written)), written),
            (Fault.SNAPSHOT, ~np.isfinite(time) | (lag < -1), written),
            (Fault.RUNNING_TOTAL, ~np.isfinite(count) | (count < 0), batch[COUNT]),
            (Fault.WEIGHT, ~np.isfinite(clicks) | (clicks < 0), arrays.get(WEIGHT)),
        ]
        is_early = is_blank & (lag < 0) & np.isfinite(time) & np.asarray(arrays["fault"].is_null())
        arrays["fault"] = mark_faults(faults, rows, arrays["fault"])
        value = np.zeros(rows) if reader.conversion_value is None else reader.conversion_value.read(batch[VALUE])
        is_unnamed = np.logical_or.reduce([np.asarray(pc.equal(part, "")) for part in parts]) & bool(key.fields)
        arrays |= {_TIME: time, COUNT: count, WEIGHT: clicks, _TOTAL_VALUE: value, _UNNAMED: is_unnamed}
        return pa.RecordBatch.from_pydict(arrays).filter(pa.array(~is_early))

    def listed(self, reader: EventReader, batch: pa.RecordBatch) -> Listed:
        """Summarise a batch of ``unshuffled`` rows."""
        usable = batch.filter(batch["fault"].is_null())
        date = date_of(np.asarray(usable[CLICK]), reader.click.zone)
        downloads = list_downloads(np.asarray(usable[_TIME]), date, reader.click.zone)
        return Listed(downloads, dict.fromkeys(np.unique(date).tolist(), 0))

    def count_repeats(self, reader: EventReader, batch: pa.RecordBatch) -> Floats:
        """Count the rows that list a cohort again, and those of them that change nothing."""
        seen = self._sightings(reader, batch)[0]
        is_same = np.diff(self._figures(batch)[seen.row], prepend=0) == 0
        return np.array([(~seen.is_first).sum(), (~seen.is_first & is_same).sum()])

    def _figures(self, batch: pa.RecordBatch) -> Integers:
        names = [name for name in (COUNT, WEIGHT, _TOTAL_VALUE, COST) if name in batch.schema.names]
        return hash_rows([batch[name] for name in names], batch.num_rows)

    def _sightings(self, reader: EventReader, batch: pa.RecordBatch) -> tuple[Entries, Mask, Integers]:
        """Return each cohort's running totals on each date of download, from the last download of that date.

        Also return whether each cohort has two different rows in one download, and the faulty rows.
        """
        assert self.schedule is not None
        time, click, zone = np.asarray(batch[_TIME]), np.asarray(batch[CLICK]), reader.click.zone
        is_faulty = np.asarray(batch["fault"].is_valid())
        is_known = self.schedule.is_known(np.where(np.isfinite(time), time, 0))
        lag = date_of(time, zone) - self.schedule.shift - date_of(click, zone)
        rows = np.flatnonzero(~is_faulty & is_known & (lag >= 0))
        series, figures = number_keys(batch[KEY]), self._figures(batch)
        rows = rows[np.lexsort([figures[rows], time[rows], click[rows], series[rows]])]
        is_new = (np.diff(series[rows], prepend=-1) != 0) | (np.diff(click[rows], prepend=np.nan) != 0)
        cohort = is_new.cumsum() - 1
        clashes = ~is_new & (np.diff(time[rows], prepend=0) == 0) & (np.diff(figures[rows], prepend=0) != 0)
        is_last = np.roll(is_new | (np.diff(lag[rows], prepend=0) != 0), -1)
        rows, lags = rows[is_last], lag[rows[is_last]].astype(float)
        count, value = np.asarray(batch[COUNT])[rows], np.asarray(batch[_TOTAL_VALUE])[rows]
        seen = Entries(cohort[is_last], lags, lags, count, value, rows)
        return seen, np.bincount(cohort, clashes) > 0, np.flatnonzero(is_faulty & is_known)

    def read(self, reader: EventReader, batch: pa.RecordBatch) -> CohortBatch:
        assert self.schedule is not None
        seen, disagrees, faulty = self._sightings(reader, batch)
        latest = np.roll(seen.is_first, -1)
        rows = np.append(seen.row[latest], faulty)
        columns = columns_of(batch.take(rows))
        click, is_sound = np.asarray(columns[CLICK]), np.append(~disagrees, np.zeros(len(faulty), bool))
        day, names = date_of(click, reader.click.zone), readable_keys(columns[KEY])
        columns["fault"] = mark_faults([(Fault.COHORT, ~is_sound, names)], len(rows), columns["fault"])
        columns[CLICK] = pa.array(np.where(np.isfinite(click), day * WHOLE_DAY + self.schedule.noon, click))
        clicks, is_unnamed = np.asarray(columns[WEIGHT]), np.asarray(columns[_UNNAMED])

        sizes = self._sizes(batch, seen.row[latest])
        size = sizes[rows]
        last_seen = np.append(self._last_seen(seen.last[latest], day[: len(disagrees)]), np.full(len(faulty), np.inf))
        seen, share = self._for_all_clicks(seen, sizes[seen.row], size, day)
        value = np.where(np.isinf(seen.value), np.inf, seen.changes(as_counted(seen.value)))
        entries = replace(seen, first=self._first_lags(seen, day), count=seen.changes(seen.count), value=value)
        entries = entries.times(share[seen.cohort]).take(is_sound[seen.cohort] & ((entries.count != 0) | (value != 0)))
        own = {
            name: values
            for name, values in columns.items()
            if name not in (KEY, HASH, COUNT, _TIME, _TOTAL_VALUE, _UNNAMED)
        }
        written = pa.nulls(batch.num_rows, pa.string())
        return CohortBatch(
            own, day, clicks, size * share, is_sound, last_seen, entries, written, is_unnamed, number_keys(columns[KEY])
        )

    def _sizes(self, batch: pa.RecordBatch, latest: Integers) -> Floats:
        """``CohortBatch.size`` as each row gives it. ``latest`` has the latest row of each cohort."""
        if self.measure != reporting.COUNTS:
            return np.maximum(as_counted(numbers(batch[WEIGHT if self.measure == reporting.CLICKS else COST])), 0)
        series, count = number_keys(batch[KEY]), np.asarray(batch[COUNT])
        totals, cohorts = (np.bincount(series[latest], each, batch.num_rows) for each in (count[latest], None))
        return np.asarray(((totals + 1) / np.maximum(cohorts, 1))[series])

    def _for_all_clicks(self, seen: Entries, then: Floats, size: Floats, day: Integers) -> tuple[Entries, Floats]:
        """Scale up each total that was downloaded while its cohort was still getting clicks.

        The model then learns what share had come of the conversions of the clicks so far, which is what the latest
        cohort needs. Also return the share of each cohort that ``sized_at`` leaves.
        """
        start, now, share = day[seen.cohort], size[seen.cohort], np.ones(len(size))
        is_partial = (start + seen.last < period_start(start, 1, self.period)) & (then < now)
        is_sized = is_partial & (start + seen.last == self.sized_at)
        share[seen.cohort[is_sized]] = then[is_sized] / now[is_sized]
        has_clicks = ~is_partial | (then > 0)
        seen, is_partial, then, now = seen.take(has_clicks), is_partial[has_clicks], then[has_clicks], now[has_clicks]
        scaled = seen.count * np.divide(now, then, out=np.ones(len(now)), where=is_partial)
        count = np.where(is_partial, seen.least_from_here(scaled), seen.count)
        return seen.times(np.divide(count, seen.count, out=np.ones(len(count)), where=seen.count > 0)), share

    def _first_lags(self, seen: Entries, day: Integers) -> Floats:
        """Each range starts after the last download that showed the cohort's total, or implied it by leaving it out."""
        assert self.schedule is not None
        start, dates = day[seen.cohort], self.schedule.dates
        first = np.where(seen.is_first, 0, np.roll(seen.last, 1) + 1)
        before = np.searchsorted(dates, start + seen.last) - 1
        is_implied = np.full(len(seen), self.lists_only_changes)
        if self.measure == reporting.COUNTS:  # A report without clicks has no row for a cohort without conversions.
            is_implied |= seen.is_first & (self.schedule.first_dates[before] <= start)
        return np.where(is_implied & (before >= 0), np.maximum(first, dates[before] + 1 - start), first)

    def _last_seen(self, lag: Floats, day: Integers) -> Floats:
        """A cohort is missed if the next download went without it, although such a download reaches that far back."""
        assert self.schedule is not None
        dates = self.schedule.dates
        following = np.append(dates, np.inf)[np.searchsorted(dates, day + lag, side="right")]
        return np.where((following - day <= self.schedule.reach) & (not self.lists_only_changes), lag, np.inf)
