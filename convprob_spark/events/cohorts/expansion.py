"""From cohorts to events: a weighted event for each lag with conversions, and one for the rest of the cohort."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats, Integers
from convprob_spark.events.cohorts.downloads import Downloads
from convprob_spark.events.cohorts.entries import ROUNDING, CohortBatch, Entries
from convprob_spark.events.cohorts.lags import LagTable
from convprob_spark.events.cohorts.reporting import COUNTS, LAST_SEEN, REPORTED_CLICKS
from convprob_spark.events.cohorts.survey import Survey
from convprob_spark.events.cohorts.timeline import BEYOND, WHOLE_DAY, Timeline
from convprob_spark.events.columns.amounts import COST, VALUE
from convprob_spark.events.columns.covariates import WEIGHT
from convprob_spark.events.columns.text import only_where
from convprob_spark.events.reader import EventReader, whole_micros
from convprob_spark.events.times.rules import NONE

_LEAST_SHARE = 1e-4
"""A lag with a smaller share of its range's conversions gets no event."""
_USUAL = 0.2
"""The mean of a whole series counts for this many days in the mean of its last week."""
_ALL_DATES = 1 << 20
_PRIOR_CONVERSIONS, _SWEEPS = 5.0, 5


@dataclass(frozen=True)
class Expansion:
    """The functions that the workers call on each batch of a layout's shuffled rows."""

    layout: LagTable | Downloads
    timeline: Timeline
    shares: Floats | None = None
    """How the conversions of a range are shared among its lags. None for evenly."""
    scale: float = 1.0
    """The weight of a unit of size."""
    wait: int = 0
    """The days that are added to each delay."""
    longest: float = np.inf
    """The model's window in days, which no conversion that counts may be moved beyond."""

    def survey(self, reader: EventReader, batch: pa.RecordBatch) -> Survey:
        return Survey.of(self.layout.read(reader, batch), self.timeline)

    def events(self, reader: EventReader, batch: pa.RecordBatch) -> pa.RecordBatch:
        cohorts = self.layout.read(reader, batch)
        entries, size = self._by_lag(cohorts), len(cohorts.day)
        weight = np.where(cohorts.is_sound, self._sizes(cohorts, entries) * self.scale, 1.0)
        others = weight - cohorts.total(entries)
        others[others <= ROUNDING * weight] = 0
        if isinstance(self.layout, LagTable):  # The fit reports a weight that is unusable.
            others = np.where(cohorts.is_sound | (cohorts.clicks == 0), others, cohorts.clicks)

        taken = np.append(entries.cohort, np.arange(size))
        is_rest = np.arange(len(taken)) >= len(entries)
        arrays = {name: values.take(taken) for name, values in cohorts.columns.items()}
        arrays[WEIGHT] = pa.array(np.append(entries.count, others))
        if reader.conversion_value is not None:
            arrays[VALUE] = pa.array(np.append(entries.value / entries.count, np.zeros(size)))
        if COST in arrays:  # The cost is the whole cohort's, so only one of the cohort's events carries it.
            arrays[COST] = only_where(is_rest, arrays[COST])
        if self.timeline.is_restated:
            arrays[REPORTED_CLICKS] = pa.array(np.where(is_rest, cohorts.clicks[taken], 0.0))
        arrays[LAST_SEEN] = whole_micros((cohorts.last_seen[taken] + self.wait + 1) * WHOLE_DAY - 1)
        lag = entries.first + self.wait * (entries.first >= 0)
        lag = np.minimum(lag, self.longest, out=lag, where=(lag < BEYOND) & bool(self.timeline.known))
        written = pc.fill_null(cohorts.written.take(np.append(entries.row, np.zeros(size, np.int64))), "")
        return reader.with_delays(arrays, np.append(np.rint(lag * WHOLE_DAY), np.full(size, NONE)), written)

    def _sizes(self, cohorts: CohortBatch, entries: Entries) -> Floats:
        """With counts alone, a cohort's size is the mean final count that its series' last week of cohorts imply."""
        if not isinstance(self.layout, Downloads) or self.layout.measure != COUNTS or self.shares is None:
            return cohorts.size
        assert cohorts.series is not None
        maturity = self.shares.cumsum()[self._index(self._ages(cohorts))] * cohorts.is_sound
        place = cohorts.series * _ALL_DATES + cohorts.day
        order = np.argsort(place)
        start, end = (np.searchsorted(place[order], place + days, side="right") for days in (-7, 0))
        seen, due = (np.append(0, each[order].cumsum()) for each in (cohorts.total(entries), maturity))
        return np.asarray((seen[end] - seen[start] + _USUAL * cohorts.size) / (due[end] - due[start] + _USUAL))

    def _ages(self, cohorts: CohortBatch) -> Floats:
        return np.asarray(np.minimum(self.timeline.today - self.timeline.wait - cohorts.day, cohorts.last_seen))

    def _by_lag(self, cohorts: CohortBatch) -> Entries:
        """Each cohort's net conversions at single lags. A withdrawal after the as-of is not known."""
        entries = self.timeline.ranges(cohorts.entries, cohorts.day)
        is_later = cohorts.day[entries.cohort] + entries.first >= self.timeline.today + 1
        entries = self.timeline.inside_window(entries.take(~is_later | (entries.count > 0)).in_order().net())
        entries = entries.take(entries.count > 0)
        days = np.subtract(entries.last, entries.first, out=np.zeros(len(entries)), where=np.isfinite(entries.first))
        parts = np.rint(days).astype(np.int64) + 1
        if not (parts > 1).any():
            return entries
        lags, offset = entries.split(parts)
        lags, source = replace(lags, first=lags.first + offset), np.repeat(np.arange(len(parts)), parts)
        share = np.ones(len(lags))
        if self.shares is not None:
            by_then, lag = np.append(0, self.shares.cumsum()), self._index(lags.first)
            power = self._slowness(cohorts, entries, by_then)[source]
            share = by_then[lag + 1] ** power - by_then[lag] ** power + 1e-12
            share = share * (share >= _LEAST_SHARE * np.bincount(source, share)[source])
        return lags.times(share / np.bincount(source, share)[source]).take(share > 0)

    def _index(self, lags: Floats) -> Integers:
        assert self.shares is not None
        return np.clip(lags, 0, len(self.shares) - 1).astype(np.int64)

    def _slowness(self, cohorts: CohortBatch, entries: Entries, by_then: Floats) -> Floats:
        """For each entry, the power of the common curve that fits its series: proportional reverse-time hazards."""
        if cohorts.series is None or self.timeline.has_period_lags:
            return np.ones(len(entries))
        age = self._ages(cohorts)[entries.cohort]
        start, end = by_then[self._index(entries.first)], by_then[self._index(entries.last) + 1]
        series, is_event = cohorts.series[entries.cohort], start > 0
        width = np.log(end / np.where(is_event, start, end))
        after = np.maximum(np.log(by_then[self._index(age) + 1] / end), 0)
        power = np.ones(series.max() + 1)
        for _ in range(_SWEEPS):
            hazard = np.maximum(power[series] * width, 1e-6)
            inside = width * (1 / hazard - 1 / np.expm1(np.minimum(hazard, 50)))
            events, exposure = (np.bincount(series, entries.count * each) for each in (is_event, after + inside))
            power = (_PRIOR_CONVERSIONS + events) / (_PRIOR_CONVERSIONS + exposure)
        return np.asarray(power[series])
