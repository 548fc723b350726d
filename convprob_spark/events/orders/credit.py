"""Which repeat orders and refunds count for each click. A refund goes wherever its order goes."""

from dataclasses import dataclass, replace

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.errors import InputError
from convprob_spark.events.keys.attribution import Credit, Keyed, TieBreakers, Timeline, credit_one
from convprob_spark.events.known_times import KnownTimes
from convprob_spark.events.orders.ledger import FIRST_ORDER, NO_ORDER, Ledger
from convprob_spark.events.orders.lines import Book, Entries
from convprob_spark.events.spec import Attribution
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.settings import LAST_CLICK

_MAX_SHARED = 20_000_000
"""The most entries that clicks with one key may add to a batch by sharing their orders. They take about 2 GB."""


@dataclass(frozen=True)
class Crediting:
    """The clicks of some keys, and the first order that each has been given."""

    clicks: Keyed
    book: Book
    credit: Credit
    column: TimeColumn
    rule: Attribution
    tie_breakers: TieBreakers

    def orders(self) -> tuple[Integers, Integers]:
        """Return the pairs of a click and an order that counts for it: first the first orders, then any others."""
        credit, orders = self.credit, self.book.orders
        click = np.flatnonzero((credit.delay >= 0) & (credit.delay <= self.rule.window) & np.isfinite(self.clicks.time))
        first = credit.source[click]
        if not self.rule.counts_all_orders:
            return click, first
        if credit.timely is not None:
            later, owner = credit.timely
        else:
            line, key = Timeline(Keyed(orders.key, orders.time)), orders.key[first]
            last = self.rule.window + (0 if self.column.is_delay else self.clicks.time[click])
            until = line.first_from(key, np.broadcast_to(last + 1.0, key.shape))
            which, later = self._expand(line.first_from(key, orders.time[first]), until)
            owner = click[which]
        is_later = (later != credit.source[owner]) & (credit.delay[owner] >= 0)
        return np.append(click, owner[is_later]), np.append(first, later[is_later])

    def ledger(self, first_delay: Floats, known: KnownTimes | None) -> Ledger:
        """``first_delay`` is the delay that each click's event has. No entry comes before it."""
        (click, order), book = self.orders(), self.book
        is_later = order != self.credit.source[click]
        number = np.where(is_later, order + 1, FIRST_ORDER).astype(np.float64)

        def part(click: Integers, entries: Entries, number: Floats, least: Floats) -> Ledger:
            time = self.clicks.time[click]
            delay = np.maximum(self.column.delays(time, entries.time), 0)
            delay = delay if known is None else known.delays(time, delay, entries.arrival)
            return Ledger(click, np.maximum(delay, least), entries.amount, number, entries.margin)

        delay = first_delay[click]
        repeats = part(click[is_later], book.orders.take(order[is_later]), number[is_later], delay[is_later])
        delay[is_later] = repeats.delay

        by_order = np.argsort(book.refunded, kind="stable")
        starts = np.searchsorted(book.refunded[by_order], np.arange(len(book.orders.key) + 1))
        which, place = self._expand(starts[order], starts[order + 1])
        refunds = book.refunds.take(by_order[place])
        margin = np.where(np.isnan(book.orders.margin[order[which]]), refunds.margin, book.orders.margin[order[which]])
        tied = part(click[which], replace(refunds, margin=margin), number[which], delay[which])

        owner, lone = self.lone_refunds()
        alone = part(owner, book.refunds.take(lone), np.full(len(lone), float(NO_ORDER)), np.zeros(len(lone)))
        whole = Ledger.joined(repeats, tied, alone)
        return whole.entries(np.isfinite(whole.delay))

    def lone_refunds(self) -> tuple[Integers, Integers]:
        """Return the pairs of a click and a refund whose key has no earlier order. It is credited as an order is."""
        lone = np.flatnonzero(self.book.refunded < 0)
        if not len(lone):
            return lone, lone
        refunds = Keyed(self.book.refunds.key[lone], self.book.refunds.time[lone])
        rule = self.rule if self.rule.is_exclusive else replace(self.rule, name=LAST_CLICK)
        timely = credit_one(self.clicks, refunds, self.column, rule, self.tie_breakers).timely
        assert timely is not None
        return timely[1], lone[timely[0]]

    def _expand(self, start: Integers, until: Integers) -> tuple[Integers, Integers]:
        """Return every number in each range, after the position of its range."""
        sizes = np.maximum(until - start, 0)
        if sizes.sum() > _MAX_SHARED + len(self.book.orders.key) + len(self.book.refunds.key):
            raise InputError(
                f"So many clicks share a key that its orders and refunds would count {sizes.sum():,} times. If the key "
                "is a visitor's, pass --attribution last-click or first-click. If it stands for an unknown visitor, "
                "leave it out with --where."
            )
        which = np.repeat(np.arange(len(sizes)), sizes)
        return which, np.arange(len(which)) + (start - (np.cumsum(sizes) - sizes))[which]
