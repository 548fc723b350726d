"""The clicks of each day in UTC, which show whether the first or the last few lie far from the rest."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Integers
from convprob_spark.durations import DAY, MICROS

_STRAY_SHARE = 0.02
_LEAST_ROWS = 50
_LEAST_GAP = 3 * DAY * MICROS


@dataclass(frozen=True)
class ClickDays:
    """Each array has an entry for each day with clicks, in order."""

    first: Integers
    last: Integers
    rows: Integers

    @classmethod
    def of(cls, clicks: Integers) -> "ClickDays":
        times = np.sort(clicks)
        return cls._by_day(times, times, np.ones(len(times), np.int64))

    @classmethod
    def _by_day(cls, first: Integers, last: Integers, rows: Integers) -> "ClickDays":
        starts = np.append(0, np.flatnonzero(np.diff(first // (DAY * MICROS))) + 1)
        return cls(first[starts], np.maximum.reduceat(last, starts), np.add.reduceat(rows, starts))

    def __add__(self, other: "ClickDays") -> "ClickDays":
        first, last, rows = map(np.append, (self.first, self.last, self.rows), (other.first, other.last, other.rows))
        order = np.argsort(first)
        return self._by_day(first[order], last[order], rows[order])

    def bulk(self, as_of: int) -> tuple[int, int, int] | None:
        """Return the first and the last click that is no stray, and the last of all, on the days up to the as-of."""
        first, last, rows = (each[self.first <= as_of] for each in (self.first, self.last, self.rows))
        if (total := rows.sum()) < _LEAST_ROWS:
            return None
        few, before = 1 + int(_STRAY_SHARE * total), np.cumsum(rows)
        start, end = np.searchsorted(before, [few + 1, total - few])
        gaps, least = first[1:] - last[:-1], max(_LEAST_GAP, (last[end] - first[start]) / 5)
        early, late = np.flatnonzero(gaps[:start] > 5 * least), np.flatnonzero(gaps[end:] > least)
        start, end = early[-1] + 1 if len(early) else 0, end + late[0] if len(late) else -1
        return int(first[start]), int(last[end]), int(last[-1])
