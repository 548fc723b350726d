"""Warnings about rows that may be copies, and refunds that have no order."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.events.orders.lines import Book, Repeats


@dataclass(frozen=True)
class OrderCounts(Additive):
    has_several: int
    """The orders that are not their key's first."""
    refunds: int
    lone_refunds: int
    repeats: Repeats

    @classmethod
    def of(cls, book: Book) -> "OrderCounts":
        later = int(np.count_nonzero(np.diff(book.orders.key) == 0))
        return cls(later, len(book.refunded), int(np.count_nonzero(book.refunded < 0)), book.repeats)

    def warnings(self, has_ids: bool) -> Iterator[str]:
        repeats = self.repeats
        if repeats.dropped:
            yield (
                f"By --order-id, {repeats.dropped:,} of the conversions' rows are copies of another, and count once. "
                "If they are equal lines of one order, add a column that numbers the lines."
            )
        if repeats.kept and has_ids:
            yield (
                f"{repeats.kept:,} rows, worth {repeats.kept_value:,.2f}, have the --order-id and the value of another "
                "row, but differ from it in some column or lack an id. They count as lines of their order. If they are "
                "copies, remove them, or the columns in which they differ."
            )
        elif repeats.kept:
            yield (
                f"{repeats.kept:,} rows, worth {repeats.kept_value:,.2f}, are identical to another in their key, time "
                "and value. They count as lines of one order. If an order was delivered twice, pass --order-id."
            )
        if self.lone_refunds:
            yield (
                f"{self.lone_refunds:,} of the {self.refunds:,} refunds have no earlier order with their key. Each "
                "lowers the value of a click whose window it is in, and is no conversion. If their orders are older "
                "than the log, leave them out with --conversion-where."
            )
