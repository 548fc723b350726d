"""Which clicks get the credit for a conversion, among those that share its key.

Every rule is a sort and some binary searches, so a key with a million rows costs no more than a million keys.
"""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.ingest.time_columns import TimeColumn
from convprob_spark.ingest.time_rules import HOUR, NONE, UNREADABLE


@dataclass(frozen=True)
class Keyed:
    """Clicks or conversions: the number of each one's key, and its time in the terms of ``time_rules``."""

    key: Integers
    time: Floats


@dataclass(frozen=True)
class Credit:
    """An entry for each click."""

    delay: Floats
    source: Integers
    """The position of its conversion, or -1."""
    preceded: Mask
    """Whether its key has a conversion from before it, which may be a sign of a wrong time zone."""


class _Timeline:
    """Rows in the order of their keys, and then of their times. Searches give positions in that order."""

    def __init__(self, rows: Keyed) -> None:
        self._times, rank = np.unique(rows.time, return_inverse=True)
        self._size = len(self._times) + 1
        places = rows.key * self._size + rank
        self.order = np.argsort(places, kind="stable")
        self.places = places[self.order]

    def start(self, key: Integers) -> Integers:
        return np.searchsorted(self.places, key * self._size)

    def first_from(self, key: Integers, moment: Floats) -> Integers:
        return np.searchsorted(self.places, key * self._size + np.searchsorted(self._times, moment))


def credit_every(clicks: Keyed, conversions: Keyed, column: TimeColumn) -> Credit:
    """Give each click the first conversion at or after it."""
    count = len(clicks.time)
    delay, source, preceded = np.full(count, NONE), np.full(count, -1), np.zeros(count, bool)
    for which, conversion in _candidates(clicks, conversions, column):
        found = column.delays(clicks.time[which], conversions.time[conversion])
        early = (found < 0) & (found > UNREADABLE)
        preceded[which[early]] = True
        better = ~early & (found < delay[which])  # An unreadable conversion wins: it may have been the earliest.
        delay[which[better]], source[which[better]] = found[better], conversion[better]
    return Credit(delay, source, preceded)


def _candidates(clicks: Keyed, conversions: Keyed, column: TimeColumn) -> list[tuple[Integers, Integers]]:
    """Pairs of clicks and conversions that decide the join. A click is in five at most, however common its key is.

    They are the key's first conversion, and those next to each time at which ``TimeColumn.delays`` changes its rule.
    """
    line = _Timeline(conversions)
    start, end = line.start(clicks.key), line.start(clicks.key + 1)
    which = np.flatnonzero(end > start)
    key, start, end = clicks.key[which], start[which], end[which]
    pivot = np.zeros(len(which)) if column.is_delay else clicks.time[which]
    at_click, in_grain = line.first_from(key, pivot), line.first_from(key, pivot - column.form.grain * 1e6 + 1)
    positions = start, in_grain - 1, line.first_from(key, pivot - HOUR), at_click - 1, at_click
    return [(which, line.order[np.clip(position, start, end - 1)]) for position in positions]
