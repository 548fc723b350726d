"""When a restated report was downloaded, and which dates each download lists. Finding that costs a pass."""

from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property

import numpy as np

from convprob_spark.additive import Additive, Greatest, Least
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.events.cohorts.timeline import WHOLE_DAY, date_of, end_of
from convprob_spark.events.times.zones import to_wall_clock

_USUAL_HOURS = 6
"""A judgement: a download that is this much later in the day has a good deal more of the day's conversions."""


@dataclass(frozen=True)
class Download(Additive):
    """All the rows that were downloaded on one date. The dates are those of their cohorts."""

    first_time: Least[float]
    last_time: Greatest[float]
    first_date: Least[int]
    last_date: Greatest[int]


def list_downloads(time: Floats, date: Integers, zone: tzinfo) -> dict[int, Download]:
    """Summarise usable rows, which were downloaded at ``time``, by the date of their download."""
    day, found = date_of(time, zone), {}
    order = np.argsort(day, kind="stable")
    for rows in filter(len, np.split(order, np.flatnonzero(np.diff(day[order])) + 1)):
        times, dates = time[rows], date[rows]
        ends = Least(times.min()), Greatest(times.max()), Least(int(dates.min())), Greatest(int(dates.max()))
        found[int(day[rows[0]])] = Download(*ends)
    return found


@dataclass(frozen=True)
class Schedule:
    every: dict[int, Download]
    zone: tzinfo
    as_of: int | None

    @cached_property
    def shift(self) -> int:
        """1 if the downloads stop at the day before, and so stand for its end. -1 if their clock is a day behind."""
        leads = [day - self.every[day].last_date.value for day in sorted(self.every)]
        return int(np.clip(min(leads[-1], np.ceil(np.median(leads))), -1, 1))

    def is_known(self, time: Floats) -> Mask:
        """Whether a download had been made by the as-of, or stands for a date that had ended by then."""
        if self.as_of is None:
            return np.ones(len(time), bool)
        last_whole = date_of(np.array([self.as_of + 1.0]), self.zone)[0] - 1
        return np.asarray((time <= self.as_of) | (date_of(time, self.zone) - self.shift <= last_whole))

    @cached_property
    def _known(self) -> dict[int, Download]:
        days = sorted(self.every)
        is_known = self.is_known(np.array([self.every[day].first_time.value for day in days]))
        return {day - self.shift: self.every[day] for day, known in zip(days, is_known, strict=True) if known}

    @cached_property
    def dates(self) -> Integers:
        """The date that each download stands for, in order."""
        return np.array(list(self._known), np.int64)

    @cached_property
    def first_dates(self) -> Integers:
        """The earliest cohort in each."""
        return np.array([each.first_date.value for each in self._known.values()], np.int64)

    @cached_property
    def reach(self) -> int:
        """The age of the oldest cohort in a usual recent download."""
        return int(np.median((self.dates - self.first_dates)[-7:])) if len(self.dates) else 0

    @property
    def is_rolling(self) -> bool:
        """Whether cohorts drop out of the downloads."""
        return bool(self.first_dates[-1] > self.first_dates.min())

    @cached_property
    def noon(self) -> float:
        """The microseconds from midnight in UTC to about noon. Clicks are put there, whatever the clocks do."""
        moment = np.array([float(end_of(min(self.every), self.zone))])
        return float(WHOLE_DAY / 2 - (to_wall_clock(moment, self.zone) - moment)[0])

    @property
    def is_last_at_odd_hour(self) -> bool:
        times = np.array([each.last_time.value for each in self._known.values()])
        hours = to_wall_clock(times, self.zone) % WHOLE_DAY / WHOLE_DAY * 24
        return len(hours) > 2 and abs(hours[-1] - np.median(hours[:-1])) > _USUAL_HOURS
