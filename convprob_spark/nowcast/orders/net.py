"""What repeat orders and refunds add to each group's forecast, and the distributions of its orders and net value."""

from dataclasses import dataclass, replace

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.orders.model import OrderModel
from convprob_spark.nowcast.distributions import NetValue, Pending, PendingCount, PendingValue
from convprob_spark.nowcast.grouping import number_groups
from convprob_spark.nowcast.orders.later import LaterRows
from convprob_spark.nowcast.orders.sums import RATE, REFUND, SIZE
from convprob_spark.nowcast.triangle import Triangle, ratio, totals


@dataclass(frozen=True)
class Later:
    """Each array has an entry for each group."""

    orders: Pending
    value: Pending
    """These two are the repeat orders to come, for a known number of first orders."""
    new_share: Floats
    """The share of them that follows first orders which are pending."""
    count_spread: Floats
    value_spread: Floats
    """The relative variances of the pending first orders and of their value, which pass on to their repeat orders."""
    refunds: Pending
    """The refunds that may take the revenue below what has been seen."""
    refund_count: Floats
    refundable: Floats
    """The greatest that ``refunds`` can be."""
    returned: Floats
    """The other refunds, which only lower the pending orders' value."""
    returned_error: Floats
    fraction: float

    @classmethod
    def of(
        cls,
        model: OrderModel,
        triangle: Triangle,
        later: LaterRows,
        group: Integers,
        counts: PendingCount,
        first: Pending | None,
        first_variance: Floats,
    ) -> "Later":
        """``group`` is each row's. ``counts`` and ``first`` are the pending first orders and their value."""
        size, sums, rows = len(counts.mean), triangle.order_sums, later.rows
        zeros, repeats, refunds = np.zeros(size), model.repeats, model.refunds
        part, firsts = number_groups([group[rows], triangle.segment[rows]], len(rows))

        def total(by_row: Floats) -> Floats:
            return totals(group[rows], by_row if by_row.ndim == 1 else by_row.sum(axis=1), size)

        def moved(now: Floats, modelled: Floats) -> Floats:
            return ratio(now, total(modelled[rows]), 0.0)

        def level_variance(by_row: Floats, variance: Floats, curve_error: Floats) -> Floats:
            """All the rows of a group share one part of their errors, and those of a segment share the rest."""
            shared, own = by_row.sum(axis=1) * np.sqrt([variance[0], np.maximum(variance[1] - variance[0], 0)])
            return total(shared) ** 2 + totals(group[rows[firsts]], totals(part, own) ** 2, size) + curve_error**2

        orders = value = Pending(zeros, zeros, zeros, zeros)
        new_share = value_spread = zeros
        if repeats is not None:
            due, new, due_value, new_value = map(
                total, (later.due_orders, later.new_orders, later.due_value, later.new_value)
            )
            count, worth, rate = due + new, due_value + new_value, later.variance[:, RATE] + repeats.rate.drift
            more, larger = moved(due, sums.due_orders), moved(due_value, sums.due_value)
            curve = ratio(total(later.curve_errors[RATE]), worth, 0.0)
            of_buyers = more**2 * total(sums.buyer_count_variance[rows]) + repeats.frailty * ratio(
                new**2, counts.mean, 0.0
            )
            variance = of_buyers + level_variance(later.by_lag[0], rate, curve * count)
            orders, new_share = Pending(count, count, zeros, ratio(variance, count**2, 0.0)), ratio(new, count, 0.0)
            if first is not None:
                spread = 1 + repeats.between + repeats.within
                mean_squares = np.maximum(ratio(first.moment * counts.mean, first.mean**2, 0.0), spread)
                moment = (
                    ratio(larger**2, more, 0.0) * total(sums.due_moment[rows])
                    + ratio(new_value**2, new, 0.0) * mean_squares
                )
                of_new = (
                    repeats.frailty
                    * (1 + repeats.between)
                    * ratio(new_value**2, counts.mean, 0.0)
                    * mean_squares
                    / spread
                )
                variance = larger**2 * total(sums.buyer_variance[rows]) + of_new
                variance += level_variance(later.by_lag[1], rate + later.variance[:, SIZE], curve * worth)
                value, new_share = (
                    Pending(worth, moment, zeros, ratio(variance, worth**2, 0.0)),
                    ratio(new_value, worth, 0.0),
                )
                value_spread = ratio(
                    np.maximum(first_variance - first.moment * repeats.within / spread, 0), first.mean**2, 0.0
                )

        back, returned = total(later.due_refunds), total(later.new_refunds)
        variance = later.variance[:, REFUND] + (0.0 if refunds is None else refunds.rate.drift)
        error = ratio(
            np.sqrt(level_variance(later.by_lag[2], variance, total(later.curve_errors[REFUND]))), back + returned, 0.0
        )
        more = moved(back, sums.due_refunds)
        # The two kinds of refund share the error of their level. The covariance is counted with the due ones.
        due_refunds = Pending(
            back, more * total(sums.refund_variance[rows]), zeros, error**2 * (1 + 2 * ratio(returned, back, 0.0))
        )
        return cls(
            orders,
            value,
            new_share,
            ratio(counts.variance, counts.mean**2, 0.0),
            value_spread,
            due_refunds,
            more * total(sums.refund_count[rows]),
            total(sums.refundable[rows]),
            returned,
            error,
            1.0 if refunds is None else refunds.fraction,
        )

    def part(self, index: Integers, means: Floats, first: Pending | None) -> "Later":
        """The parts of the groups at ``index`` that arrive in some periods, and have these ``LaterRows.by_lag``.

        Within a period, a refund is taken to be of an order from an earlier one. ``first`` is each whole group's.
        """
        refunds, gross = self.refunds.mean + self.returned, self.value if first is None else self.value + first
        moment = self.refunds.moment + self.fraction * gross.moment * ratio(self.returned, gross.mean, 0.0)
        whole = Pending(refunds, moment, np.zeros(len(refunds)), self.returned_error**2)
        orders, value, back = (
            each.part(index, mean, ratio(mean, each.mean[index], 0.0))
            for each, mean in zip((self.orders, self.value, whole), means, strict=True)
        )
        zeros = np.zeros(len(index))
        return replace(
            self,
            orders=orders,
            value=value,
            new_share=self.new_share[index],
            count_spread=self.count_spread[index],
            value_spread=self.value_spread[index],
            refunds=back,
            refund_count=ratio(back.mean**2, back.moment, 0.0),
            refundable=zeros + np.inf,
            returned=zeros,
            returned_error=zeros,
        )

    def order_distribution(self, first: PendingCount) -> PendingCount:
        """Of all the orders to come, first and repeat."""
        new = self.orders.mean * self.new_share
        variance = first.variance + self.count_spread * new * (2 * first.mean + new) + self.orders.variance
        return PendingCount(first.mean + self.orders.mean, variance, np.where(self.orders.mean > 0, np.inf, first.most))

    def value_distribution(self, first: PendingValue, first_moment: Floats) -> NetValue:
        """``first_moment`` is the sum of the expected squares of the pending first orders' values."""
        gross, new = first.mean + self.value.mean, self.value.mean * self.new_share
        variance = first.variance + self.value_spread * new * (2 * first.mean + new) + self.value.variance
        share = np.minimum(ratio(self.returned, gross, 0.0), 1)
        variance = variance * (1 - share) ** 2 + (self.returned_error * self.returned) ** 2
        variance += (first_moment + self.value.moment) * share * np.maximum(self.fraction - share, 0)
        due = self.orders.mean * (1 - self.new_share)
        no_repeat = PendingCount(due, due + self.orders.uncertainty * due**2, due).chance_of_none(1.0)
        # Where few orders are pending, all of them may be refunded. The chance of that is of the first order alone.
        nothing = (first.nothing * no_repeat) ** (1 - share * (self.fraction > 0.9))
        count = self.refund_count
        no_refund = PendingCount(count, count + self.refunds.uncertainty * count**2, count).chance_of_none(1.0)
        gains = PendingValue(gross * (1 - share), variance, nothing)
        return NetValue(gains, PendingValue(self.refunds.mean, self.refunds.variance, no_refund), self.refundable)
