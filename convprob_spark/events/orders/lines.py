"""Add up the rows of a table of conversions into orders, and tie each refund to its order.

Rows with one key and one time are the lines of an order, and so are those with one key and one ``--order-id``. If
their total is negative, they are a refund.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.events.columns.amounts import as_counted
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.keys.columns import number_keys
from convprob_spark.events.orders.columns import CONTENT, LINE_MARGIN, LINE_VALUE, ORDER_ID, REFUND_TIME, REFUND_VALUE
from convprob_spark.events.times.rules import NONE, UNREADABLE

_ORDERS_SEARCHED = 32
"""A refund without an id is compared with this many of its key's latest orders."""
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Entries:
    """Orders or refunds, in the order of their keys and then of their times."""

    key: Integers
    time: Floats
    """As ``times.rules`` encodes it."""
    arrival: Floats
    """When it reached the log."""
    amount: Floats
    margin: Floats
    id: Integers
    """-1 where there is none."""
    row: Integers
    """The position of one of its lines in the batch."""

    def take(self, chosen: Mask | Integers) -> "Entries":
        return Entries(*(values[chosen] for values in vars(self).values()))


@dataclass(frozen=True)
class Repeats(Additive):
    """Rows that repeat another row's key, order id and value."""

    dropped: int = 0
    """The copies that an order id showed, which count once."""
    kept: int = 0
    """Those that count as lines of their order."""
    kept_value: float = 0.0


@dataclass(frozen=True)
class Book:
    """All the orders and refunds of some keys."""

    orders: Entries
    refunds: Entries
    refunded: Integers
    """The order of each refund, or -1 if its key has no earlier one."""
    faulty: Integers
    """For each order, the position in the batch of a line whose own refund is unusable, or -1."""
    repeats: Repeats

    @classmethod
    def of(cls, batch: pa.RecordBatch, rows: Integers, key: Integers, time: Floats, arrival: Floats) -> "Book":
        """``rows`` are the positions of the conversions in the batch. The other arrays have an item for each."""

        def read(name: str, otherwise: float = np.nan) -> Floats:
            return numbers(batch[name].take(rows)) if name in batch.schema.names else np.full(len(rows), otherwise)

        has_ids = ORDER_ID in batch.schema.names
        ids = number_keys(batch[ORDER_ID].take(rows)) if has_ids else np.full(len(rows), -1)
        lines, wait = (
            Entries(key, time, arrival, read(LINE_VALUE), read(LINE_MARGIN), ids, rows),
            read(REFUND_TIME, NONE),
        )
        kept, dated = np.arange(len(rows)), time
        if has_ids:
            kept, dated = _without_copies(lines, np.asarray(batch[CONTENT].take(rows)), wait == NONE)
        lines, wait, back = replace(lines, time=dated).take(kept), wait[kept], read(REFUND_VALUE)[kept]
        group, entries = _add_up(lines)
        is_refund = (entries.amount < 0) & (entries.time > UNREADABLE)
        orders, refunds, number = entries.take(~is_refund), entries.take(is_refund), np.cumsum(~is_refund) - 1
        refunded, faulty = _tie(orders, refunds), np.full(len(orders.key), -1)

        is_sale = ~is_refund[group]
        is_faulty, own = is_sale & (wait == UNREADABLE), np.flatnonzero(is_sale & np.isfinite(wait))
        faulty[number[group[is_faulty]]] = lines.row[is_faulty]
        when = time[kept][own] + wait[own]
        in_row = replace(lines.take(own), time=when, arrival=np.maximum(when, lines.arrival[own]), amount=-back[own])
        refunds = Entries(*map(np.append, vars(refunds).values(), vars(in_row).values()))
        repeats = replace(_repeated_lines(lines, group), dropped=len(rows) - len(kept))
        return cls(orders, refunds, np.append(refunded, number[group[own]]), faulty, repeats)


def _runs(*columns: Floats | Integers, within: tuple[Floats | Integers, ...] = ()) -> tuple[Integers, Integers]:
    """Number the distinct rows of the columns in sorted order. Return each row's number, and each number's first row.

    The columns ``within`` decide which row is first.
    """
    order = np.lexsort([*within[::-1], *columns[::-1]])
    starts = np.zeros(len(order), bool)
    starts[:1] = True
    for column in columns:
        ordered = column[order]
        starts[1:] |= ordered[1:] != ordered[:-1]
    group = np.empty(len(order), np.int64)
    group[order] = np.cumsum(starts) - 1
    return group, order[starts]


def _without_copies(lines: Entries, content: Integers, lacks_refund: Mask) -> tuple[Integers, Floats]:
    """Return the lines that are not copies, and for every line the time of its order.

    A line of a sale is a copy if its order had that value at an earlier time, or at the same time with the same
    ``content``. Two refunds of equal value on different days are not copies.
    """
    has_id, amount = (lines.id >= 0) & np.isfinite(lines.time), np.where(np.isnan(lines.amount), -np.inf, lines.amount)
    moment = _runs(lines.key, lines.id, lines.time)[0]
    is_sale = has_id & (np.bincount(moment, ~(lines.amount < 0)) > 0)[moment]  # A discount is a line of its sale.
    order, first = _runs(lines.key, lines.id, is_sale, within=(lines.time,))
    alike, earliest = _runs(order, amount, within=(lines.time,))
    when = np.where(is_sale, lines.time[earliest][alike], lines.time)
    is_new = lines.time == when
    # Of the copies of a line, one that records a refund is the most complete.
    chosen = _runs(
        alike, when, np.where(is_new, content, content[earliest][alike]), within=(lacks_refund, lines.arrival)
    )[1]
    return np.union1d(chosen, np.flatnonzero(~has_id)), np.where(is_sale, lines.time[first][order], lines.time)


def _add_up(lines: Entries) -> tuple[Integers, Entries]:
    """Return each line's entry, and the entries. A total is unreadable if any line is, and missing if all are."""
    has_ids = bool((lines.id >= 0).any())
    group, first = _runs(lines.key, lines.time, *[lines.id] * has_ids, within=(lines.arrival,))
    if len(first) == len(group):
        entries = lines.take(first)
    else:
        counted, has_margin = as_counted(lines.amount), ~np.isnan(lines.margin)
        total = np.bincount(group, counted)
        total[np.abs(total) < _ROUNDING * np.bincount(group, np.abs(counted))] = 0
        amount = np.where(np.bincount(group, ~np.isnan(lines.amount)) > 0, total, np.nan)
        amount[np.bincount(group, np.isinf(lines.amount)) > 0] = np.inf
        with np.errstate(invalid="ignore", divide="ignore"):
            priced = np.bincount(group, counted * has_margin)
            margin = np.bincount(group, np.where(has_margin, counted * lines.margin, 0)) / np.where(
                priced, priced, np.nan
            )
        entries = replace(lines.take(first), amount=amount, margin=margin)
    if not has_ids:
        return group, entries
    # The ids' numbers depend on the batch, so the larger of two orders at one time comes first.
    order = np.lexsort([-as_counted(entries.amount), entries.time, entries.key])
    return np.argsort(order)[group], entries.take(order)


def _repeated_lines(lines: Entries, group: Integers) -> Repeats:
    some = np.flatnonzero((np.bincount(group)[group] > 1) & (as_counted(lines.amount) != 0))
    first = some[_runs(group[some], lines.amount[some])[1]]
    sizes = np.abs(lines.amount)
    return Repeats(0, len(some) - len(first), float(sizes[some].sum() - sizes[first].sum()))


def _tie(orders: Entries, refunds: Entries) -> Integers:
    """Return each refund's order: the one with its id, or else the likeliest of its key's earlier orders.

    That is the latest order of exactly its value, or else the latest that is large enough, or else the latest.
    """
    count = len(orders.key)
    if not count or not len(refunds.key):
        return np.full(len(refunds.key), -1)
    place = _runs(np.append(orders.key, refunds.key), np.append(orders.time, refunds.time))[0]
    latest, size = np.searchsorted(place[:count], place[count:], side="right") - 1, -refunds.amount
    best, rank, some = np.full(len(size), -1), np.zeros(len(size)), np.arange(len(size))
    for back in range(_ORDERS_SEARCHED):
        some = some[(latest[some] >= back) & (rank[some] < 3)]
        some = some[orders.key[latest[some] - back] == refunds.key[some]]
        spare = orders.amount[latest[some] - back] / size[some] - 1
        own = 1 + (spare > -_ROUNDING) + (np.abs(spare) < _ROUNDING)
        better = own > rank[some]
        best[some[better]], rank[some[better]] = latest[some[better]] - back, own[better]
    if (refunds.id >= 0).any():
        same, first = _runs(np.append(orders.key, refunds.key), np.append(orders.id, refunds.id))
        by_id = first[same[count:]]
        best = np.where((refunds.id >= 0) & (by_id < count), by_id, best)
    return best
