"""Which clicks get the credit for a conversion, among those that share its key.

Every rule is a sort and some binary searches, so a key with a million rows costs no more than a million keys.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.events.spec import Attribution
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.rules import EARLIEST, HOUR, NONE, UNREADABLE
from convprob_spark.settings import FIRST_CLICK, LAST_CLICK

TieBreakers = Callable[[Integers], list[Integers]]
"""Gives hashes of the values of some clicks. A later hash decides only where the earlier ones are equal."""


@dataclass(frozen=True)
class Keyed:
    """Clicks or conversions: each one's key as an integer, and its time as ``times.rules`` encodes it."""

    key: Integers
    time: Floats


@dataclass(frozen=True)
class Credit:
    """The conversion that each click is credited with. Each array has an entry for each click."""

    delay: Floats
    source: Integers
    """The position of the click's conversion, or -1."""
    preceded: Mask
    """Whether the click's key has an earlier conversion, which may be a sign of a wrong time zone."""
    followed: Floats | None = None
    """Under last-click attribution, the time until the key's next click."""
    timely: tuple[Integers, Integers] | None = None
    """Under an exclusive rule: every conversion that is within its click's window, and that click."""


class Timeline:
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
        candidate = column.delays(clicks.time[which], conversions.time[conversion])
        early = (candidate < 0) & (candidate > UNREADABLE)
        preceded[which[early]] = True
        better = ~early & (candidate < delay[which])  # An unreadable conversion wins: it may have been the earliest.
        delay[which[better]], source[which[better]] = candidate[better], conversion[better]
    return Credit(delay, source, preceded)


def first_conversions(clicks: Keyed, conversions: Keyed, column: TimeColumn, arrival: Floats) -> Floats:
    """Return the first ``arrival`` of a conversion of each click's key, whichever click gets it, even if none does."""
    # The last entry is that of the key -1.
    first_click, first = np.full((2, max(clicks.key.max(initial=0), conversions.key.max(initial=0)) + 2), NONE)
    np.minimum.at(first_click, clicks.key, np.where(np.isfinite(clicks.time), clicks.time, NONE))
    is_real = np.isfinite(column.delays(first_click[conversions.key], conversions.time))  # Not a placeholder.
    is_real &= np.isfinite(arrival)
    np.minimum.at(first, conversions.key[is_real], arrival[is_real])
    return np.asarray(first[clicks.key])


def _candidates(clicks: Keyed, conversions: Keyed, column: TimeColumn) -> list[tuple[Integers, Integers]]:
    """Return the pairs of a click and a conversion that could decide the join: at most five for each click.

    They are the key's first conversion, and the conversions next to each time at which ``TimeColumn.delays`` changes
    its rule.
    """
    line = Timeline(conversions)
    start, end = line.start(clicks.key), line.start(clicks.key + 1)
    which = np.flatnonzero(end > start)
    key, start, end = clicks.key[which], start[which], end[which]
    pivot = np.zeros(len(which)) if column.is_delay else clicks.time[which]
    at_click, in_grain = line.first_from(key, pivot), line.first_from(key, pivot - column.form.grain * 1e6 + 1)
    positions = start, in_grain - 1, line.first_from(key, pivot - HOUR), at_click - 1, at_click
    return [(which, line.order[np.clip(position, start, end - 1)]) for position in positions]


def credit_one(
    clicks: Keyed, conversions: Keyed, column: TimeColumn, rule: Attribution, tie_breakers: TieBreakers
) -> Credit:
    """Give each conversion to the last or the first click in the window before it. A click keeps its first.

    A click whose key is -1, or whose time is not finite, takes no part.
    """
    count = len(clicks.time)
    delay, source, preceded = np.full(count, NONE), np.full(count, -1), np.zeros(count, bool)
    rows = np.flatnonzero((clicks.key >= 0) & np.isfinite(clicks.time))
    line = Timeline(Keyed(clicks.key[rows], clicks.time[rows]))
    order, is_winner = _break_ties(rows[line.order], line.places, tie_breakers)
    line.places, winners = line.places[is_winner], order[is_winner]

    which, position = _owners(line, conversions, column, rule)
    owner = winners[position]
    delays = column.delays(clicks.time[owner], conversions.time[which])
    preceded[owner[(delays < 0) & (delays > UNREADABLE)]] = True
    timely = np.flatnonzero((delays >= 0) & (delays < NONE))
    timely = timely[np.argsort(delays[timely], kind="stable")]
    first = timely[np.unique(owner[timely], return_index=True)[1]]
    delay[owner[first]], source[owner[first]] = delays[first], which[first]

    # An unreadable conversion could belong to any click of its key.
    if len(unread := np.flatnonzero(conversions.time < EARLIEST)):
        shared = credit_every(clicks, Keyed(conversions.key[unread], conversions.time[unread]), column)
        unreadable = shared.delay == UNREADABLE
        delay[unreadable], source[unreadable] = UNREADABLE, unread[shared.source[unreadable]]
    timely = timely[delays[timely] <= rule.window]
    if rule.name != LAST_CLICK:
        return Credit(delay, source, preceded, timely=(which[timely], owner[timely]))
    followed, has_next = np.full(count, NONE), np.diff(clicks.key[winners]) == 0
    followed[winners[:-1][has_next]] = np.diff(clicks.time[winners])[has_next]
    followed[order[~is_winner]] = 0
    return Credit(delay, source, preceded, followed, (which[timely], owner[timely]))


def first_known(clicks: Keyed, conversions: Keyed, arrival: Floats, credit: Credit, window: int) -> Integers:
    """Return the position of each click's conversion that reached the log first, or -1. It may be a later order."""
    by_arrival = np.argsort(arrival, kind="stable")
    rank, size = np.argsort(by_arrival), len(arrival)
    first, rows = np.append(rank, size)[credit.source], np.flatnonzero(credit.source >= 0)
    if credit.timely is not None:
        np.minimum.at(first, credit.timely[1], rank[credit.timely[0]])
    else:
        line, source = Timeline(conversions), credit.source[rows]
        from_here = np.minimum.accumulate((conversions.key * size + rank)[line.order][::-1])[::-1] % max(size, 1)
        least = from_here[line.first_from(conversions.key[source], conversions.time[source])]
        is_timely = conversions.time[by_arrival[least]] <= clicks.time[rows] + window
        first[rows[is_timely]] = least[is_timely]
    return np.asarray(np.append(by_arrival, -1)[first])


def _break_ties(order: Integers, places: Integers, tie_breakers: TieBreakers) -> tuple[Integers, Mask]:
    """Order clicks with equal keys and times by their values alone. The last of each tie wins."""
    is_last = np.diff(places, append=places[-1:] + 1) != 0
    tied = np.flatnonzero(~is_last | np.roll(~is_last, 1))
    if len(tied):
        order[tied] = order[tied][np.lexsort([*reversed(tie_breakers(order[tied])), places[tied]])]
    return order, is_last


def _owners(line: Timeline, conversions: Keyed, column: TimeColumn, rule: Attribution) -> tuple[Integers, Integers]:
    """Return the conversions whose key has a click, and the position in ``line`` of the click that each goes to.

    A conversion before all of its key's clicks goes to the first, and ``TimeColumn.delays`` judges it. One that is more
    than the window after them all goes to the last, and is late.
    """
    start = line.start(conversions.key)
    which = np.flatnonzero((line.start(conversions.key + 1) > start) & (conversions.time >= EARLIEST))
    key, time = conversions.key[which], conversions.time[which]
    # A time that is rounded to the day or the minute covers that whole period, up to the as-of.
    until = time + max(column.form.grain * 1e6, 1)
    if rule.as_of is not None:
        until = np.where(time <= rule.as_of, np.minimum(until, rule.as_of + 1), until)
    position = np.maximum(line.first_from(key, until) - 1, start[which])
    if rule.name == FIRST_CLICK:
        position = np.minimum(position, line.first_from(key, time - rule.window))
    return which, position
