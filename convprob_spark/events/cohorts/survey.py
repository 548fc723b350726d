"""One pass over the cohorts: the sums from which the rules for reading them are chosen."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers
from convprob_spark.events.cohorts.entries import CohortBatch, Entries
from convprob_spark.events.cohorts.timeline import BEYOND, Timeline
from convprob_spark.events.columns.amounts import as_counted

LAGS = 4096
"""The sums by lag have this many. Longer lags count as the last."""
_DATES = 1 << 17


@dataclass(frozen=True)
class Survey(Additive):
    sizes: dict[int, float]
    """By the cohorts' date."""
    cells: sparse.csr_matrix
    """The size of the changes in the conversions, by the cohorts' date and by lag."""
    ranges: sparse.csr_matrix
    """The net conversions, by the first and the last lag at which they may have come."""
    by_age: Floats
    """The same, by the last lag at which their cohort has been seen."""
    restated: Floats
    """For the open and the closed cohorts, and for the count and the value: the change at each lag in what was
    reported, and in the part of that which was withdrawn later."""
    falls: Floats
    """The total fall in the counts, and the total of the squares of the falls."""
    steps: Floats
    """How often a cohort's count rises from one lag to the next, and how often it falls."""
    conversions: float
    above_size: float
    """The conversions of the cohorts that have more of them than their size."""
    late: float
    """The conversions that came after the window."""
    unnamed: Floats
    """The size and the conversions of the cohorts that have an empty part in their key."""
    stranded_value: float
    """The value of the cohorts that have no conversion."""
    stale: int
    """The cohorts that the table stops showing before their window has closed."""

    @classmethod
    def of(cls, batch: CohortBatch, timeline: Timeline) -> "Survey":
        entries = timeline.ranges(batch.entries, batch.day)
        entries = entries.take((entries.first >= 0) & (entries.first < BEYOND)).in_order()
        day, sound = np.clip(batch.day, 0, _DATES - 1), batch.is_sound
        lag = _index(entries.last if timeline.is_restated else entries.first)
        cells = sparse.csr_matrix((np.abs(entries.count), (day[entries.cohort], lag)), (_DATES, LAGS))
        steps = np.diff(entries.count)[~entries.is_first[1:] & (np.diff(entries.first) > 0)]
        dates, date = np.unique(day[sound], return_inverse=True)

        entries = entries.take(day[entries.cohort] + entries.first <= timeline.today)
        late = entries.count[entries.first > timeline.longest].sum()
        entries = timeline.inside_window(entries)
        net, age = entries.net(), np.minimum(timeline.today - timeline.wait - day, batch.last_seen)
        total, falls = batch.total(net), np.minimum(entries.count, 0)
        is_unnamed = sound & (False if batch.is_unnamed is None else batch.is_unnamed)
        first, last = _index(net.first), _index(np.minimum(net.last, np.maximum(age[net.cohort], net.first)))
        return cls(
            dict(zip(dates.tolist(), np.bincount(date, batch.size[sound]).tolist(), strict=True)),
            cells,
            sparse.csr_matrix((net.count, (first, last)), (LAGS, LAGS)),
            np.bincount(np.maximum(_index(age)[net.cohort], last), net.count, LAGS),
            _restated(entries, net, age, timeline.longest),
            np.array([-falls.sum(), falls @ falls]),
            np.array([(steps > 0).sum(), (steps < 0).sum()]),
            float(total.sum()),
            float(total[total > batch.size].sum()),
            float(late),
            np.array([batch.size[is_unnamed].sum(), total[is_unnamed].sum()]),
            float(as_counted(net.value)[net.count == 0].sum()),
            int((sound & (batch.last_seen < timeline.longest)).sum()),
        )

    @property
    def dates(self) -> Integers:
        return np.array(sorted(self.sizes), np.int64)

    @property
    def size(self) -> float:
        return sum(self.sizes.values())

    def arrivals(self, dates: Integers) -> Floats:
        """The size of the changes on each of these dates."""
        cells = self.cells.tocoo()
        return np.bincount(cells.row + cells.col, cells.data, dates.max(initial=0) + 1)[dates]


def _index(lags: Floats) -> Integers:
    return np.clip(lags, 0, LAGS - 1).astype(np.int64)


def _restated(entries: Entries, net: Entries, age: Floats, longest: int) -> Floats:
    """A cohort counts up to the day before its age, since nothing is known of what will become of its latest total."""
    lag, age = _index(entries.last), age[entries.cohort]
    sums, offset = np.zeros((2, 2, 2 * LAGS)), (age >= longest) * LAGS
    for measure, (raw, kept) in enumerate([(entries.count, net.count), (entries.value, net.value)]):
        for part, changes in enumerate([as_counted(raw), as_counted(raw) - as_counted(kept)]):
            sums[measure, part] = np.bincount(offset + lag, changes, 2 * LAGS)
            sums[measure, part] -= np.bincount(offset + np.maximum(_index(age), lag), changes, 2 * LAGS)
    return np.moveaxis(sums.reshape(2, 2, 2, LAGS), 2, 0)
