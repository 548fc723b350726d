"""The clicks that have converted, with the orders and refunds that the log shows of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.durations import MICROS
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.events.columns.amounts import as_counted
from convprob_spark.events.orders.ledger import FIRST_ORDER, NO_ORDER, Ledger


@dataclass(frozen=True)
class Process:
    """Events that follow *anchors*: repeat orders follow a first order, and refunds follow any order."""

    buyer: Integers
    start: Floats
    """Seconds from the click."""
    size: Floats
    """These three have an item for each anchor. The events' amounts are in proportion to its size."""
    anchor: Integers
    wait: Floats
    """Seconds from the anchor."""
    amount: Floats
    """These three have an item for each event."""

    @cached_property
    def so_far(self) -> Floats:
        """The total amount of each anchor's events."""
        return np.bincount(self.anchor, self.amount, len(self.buyer)).astype(np.float64)


@dataclass(frozen=True)
class Buyers:
    weight: Floats
    age: Floats
    """The seconds for which each click has been observed."""
    usual: Floats
    """The value model's mean for each buyer's first order. All sizes and amounts are multiples of it."""
    repeats: Process
    refunds: Process
    """Its anchors are the first orders, in the buyers' order, and then the repeat orders."""

    def __len__(self) -> int:
        return len(self.age)

    def total(self, process: Process, by_anchor: Floats) -> Floats:
        """Add up each buyer's anchors."""
        return np.bincount(process.buyer, by_anchor, len(self)).astype(np.float64)

    @property
    def first_size(self) -> Floats:
        return self.refunds.size[: len(self)]

    @cached_property
    def repeat_sizes(self) -> Floats:
        """The total size of each buyer's repeat orders."""
        return np.bincount(self.repeats.anchor, self.refunds.size[len(self) :], len(self)).astype(np.float64)

    @classmethod
    def of(
        cls,
        value: ValueModel | None,
        matrix: Matrix,
        weight: Floats,
        age: Floats,
        delay: Floats,
        amounts: Floats | None,
        ledger: Ledger,
    ) -> "Buyers":
        """The arguments have only the converted clicks. A giant order, and its refund, shrink to the usual size."""
        count, usual = len(age), np.ones(len(age)) if value is None else value.mean(matrix, delay)
        ledger = ledger.entries(is_seen(ledger, age) & (ledger.order != NO_ORDER))
        repeats, refunds = ledger.entries(~ledger.is_refund), ledger.entries(ledger.is_refund)
        buyer, start = np.append(np.arange(count), repeats.click), np.append(delay, repeats.delay / MICROS)
        whole = np.maximum(as_counted(np.append(np.zeros(count) if amounts is None else amounts, repeats.amount)), 0)

        def ordinary(amounts: Floats, buyer: Integers) -> Floats:
            return (amounts if value is None else value.ordinary(amounts, usual[buyer])) / usual[buyer]

        anchor, size = refunded_orders(count, repeats, refunds), ordinary(whole, buyer)
        shrunk = np.divide(size * usual[buyer], whole, out=np.ones(len(size)), where=whole > 0)
        back = ordinary(-refunds.amount * shrunk[anchor], refunds.click)
        ones, wait = np.ones(len(repeats)), start[count:] - delay[repeats.click]
        return cls(
            weight,
            age,
            usual,
            Process(buyer[:count], delay, np.ones(count), repeats.click, np.maximum(wait, 0), ones),
            Process(buyer, start, size, anchor, np.maximum(refunds.delay / MICROS - start[anchor], 0), back),
        )


def is_seen(ledger: Ledger, age: Floats) -> Mask:
    """Mark the entries that have come by their clicks' ages, which are in seconds."""
    return np.asarray(ledger.delay <= np.rint(age * MICROS)[ledger.click])


def refunded_orders(clicks: int, repeats: Ledger, refunds: Ledger) -> Integers:
    """Return each refund's order, where the clicks' first orders are numbered before the repeat orders."""
    order, later = refunds.click.copy(), np.flatnonzero(refunds.order > FIRST_ORDER)
    if len(later):
        width = int(repeats.order.max()) + 1
        places = repeats.click * width + repeats.order.astype(np.int64)
        by_place = np.argsort(places)
        wanted = refunds.click[later] * width + refunds.order[later].astype(np.int64)
        order[later] = clicks + by_place[np.searchsorted(places[by_place], wanted)]
    return order
