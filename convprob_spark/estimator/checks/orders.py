"""Warnings about repeat orders and refunds that the figures leave out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.durations import MICROS, describe_duration
from convprob_spark.errors import quote
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.orders.buyers import is_seen
from convprob_spark.events.columns.amounts import SignCounts, as_counted
from convprob_spark.events.orders.ledger import Ledger

_NOTABLE, _FEW = 0.1, 5
_OVERWRITTEN_GAP, _OVERWRITTEN_ERRORS = 0.02, 4
"""Older orders must be worthless this much more often than the newest, and by this many standard errors."""


@dataclass(frozen=True)
class OrderTotals(Additive):
    """Weighted totals over the ledger of the clicks that have converted."""

    repeat_orders: float
    repeat_value: float
    repeat_signs: SignCounts
    refunded: float
    closed_refunded: float
    """Of the clicks whose window has closed."""
    late_refunded: float
    late_refunds: int
    """These two came by the as-of, but beyond the window."""
    after_as_of: float
    """The entries that are within the window, but after the as-of."""

    @classmethod
    def of(cls, ledger: Ledger, clicks: Block, window: float) -> "OrderTotals":
        weight, seen, is_refund = clicks.weight[ledger.click], is_seen(ledger, clicks.age), ledger.is_refund
        amount, has_come = weight * np.abs(as_counted(ledger.amount)), ledger.delay <= clicks.elapsed[ledger.click]
        is_repeat, is_late = seen & ~is_refund, is_refund & has_come & ~seen
        return cls(
            float(weight @ is_repeat),
            float(amount @ is_repeat),
            SignCounts.of(ledger.amount[is_repeat]),
            float(amount @ (seen & is_refund)),
            float(amount @ (seen & is_refund & (clicks.age >= window)[ledger.click])),
            float(amount @ is_late),
            int(is_late.sum()),
            float(weight @ (~has_come & (ledger.delay <= window * MICROS))),
        )

    def warnings(self, value: str | None, window: float, is_default_as_of: bool) -> Iterator[str]:
        if value is not None:
            yield from self.repeat_signs.warnings(value, "repeat orders")
        share = self.late_refunded / (self.late_refunded + self.closed_refunded or 1)
        if share > _NOTABLE and self.late_refunds > _FEW:
            yield (
                f"A refund counts only within the window of its click, which is {describe_duration(window)}. Of the "
                f"refunds on clicks that are older than that, {share:.0%} by value came later, so the revenue is too "
                f"high by {self.late_refunded:,.2f} or more. To count them, use a longer --window."
            )
        if is_default_as_of and self.after_as_of > max(_NOTABLE * self.repeat_orders, _FEW) and self.repeat_orders:
            yield (
                f"{self.after_as_of:,.0f} repeat orders and refunds come after the latest click, which is the as-of, "
                "so they are forecast and not counted. If the orders are complete up to a later time, pass --as-of."
            )


def overwritten_warnings(column: str, converters: Block) -> Iterator[str]:
    """Detect values that refunds have overwritten: an order is worth nothing more often, the older it is."""
    assert converters.amounts is not None
    age, is_worthless = converters.elapsed / MICROS - converters.delay, as_counted(converters.amounts) <= 0
    by_age = is_worthless[np.argsort(age, kind="stable")]
    older = by_age[len(by_age) // 2 :]
    for newest in by_age[: len(by_age) // 20], by_age[: len(by_age) // 5]:
        if not len(newest):
            continue
        share, gap = older.mean(), older.mean() - newest.mean()
        if gap > max(
            _OVERWRITTEN_GAP,
            _OVERWRITTEN_ERRORS * np.sqrt(by_age.mean() * (1 - by_age.mean()) * (1 / len(newest) + 1 / len(older))),
        ):
            yield (
                f"Column {quote(column)} is 0, negative or empty for {share:.0%} of the older conversions, and "
                f"for {newest.mean():.0%} of the newest. So later refunds seem to overwrite it, and recent clicks look "
                "too good. Export each order's first value, and give its refund in --refund-time or as a negative row "
                "of --conversions."
            )
            return
