"""What one batch of clicks adds to the triangle's sums of repeat orders, refunds and margins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.estimator.orders.buyers import Buyers, Process
from convprob_spark.estimator.orders.curve import Curve
from convprob_spark.estimator.orders.model import OrderModel, Refunds, Repeats
from convprob_spark.estimator.orders.sums import expected_so_far, returns_so_far
from convprob_spark.events.columns.amounts import as_counted
from convprob_spark.events.orders.ledger import NO_ORDER, Ledger
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.orders.sums import RATE, REFUND, SIZE
from convprob_spark.nowcast.triangle import Sparse, ratio, totals

Columns = dict[str, Floats | Sparse]


@dataclass(frozen=True)
class Seen:
    """Orders and refunds that have been seen. Each array has an item for each."""

    calendar: Calendar
    rows: int
    row: Integers
    lag: Integers
    weight: Floats
    amount: Floats

    def by_lag(self, values: Floats) -> Sparse:
        some = np.flatnonzero(values)
        cells = self.row[some], self.lag[some]
        return Sparse(((self.weight * values)[some], cells), (self.rows, self.calendar.lags + 1))

    def margins(self, margin: Floats) -> Columns:
        """A margin must be a share of at most 1. A loss makes it negative."""
        amount, is_bad = as_counted(self.amount), np.abs(margin) > 1
        priced = np.where(np.isnan(margin) | is_bad, 0, amount)
        earned = priced * as_counted(margin)
        sums = {"margin_value": priced, "margin_total": earned}
        columns: Columns = {
            name: totals(self.row, self.weight * each * (amount > 0), self.rows) for name, each in sums.items()
        }
        return columns | {
            "bad_margins": totals(self.row, is_bad.astype(float), self.rows),
            "priced": self.by_lag(priced),
            "earned": self.by_lag(earned),
        }


def giant_value(value: ValueModel, buyers: Buyers, first: Floats, ledger: Ledger) -> tuple[Floats, Floats]:
    """Return what giants add to each buyer's repeat orders and refunds, and the buyer's net value without them."""
    entries = ledger.entries(ledger.order != NO_ORDER)
    later = buyers.usual * (buyers.repeat_sizes - buyers.total(buyers.refunds, buyers.refunds.so_far))
    added = totals(entries.click, as_counted(entries.amount), len(buyers)) - later
    is_giant = np.abs(added) > 1e-6 * (buyers.usual + np.abs(later))
    return added * is_giant, value.ordinary(as_counted(first), buyers.usual) + later


def pending_factors(
    model: OrderModel, matrix: Matrix, count: Floats, value: Floats, total: Callable[[Floats], Floats]
) -> Columns:
    """``count`` and ``value`` are what is pending of some clicks' first orders, and ``total`` adds them up by row."""
    columns: Columns = {}
    if (repeats := model.repeats) is not None:
        rate, size = (each.factor(matrix.times(each.coefficients)) for each in (repeats.rate, repeats.size))
        columns |= {"first_rate": total(count * rate), "first_worth": total(value * rate * size)}
    if (refunds := model.refunds) is not None:
        columns["first_refund"] = total(value * refunds.factor(matrix.times(refunds.rate.coefficients)))
    return columns


@dataclass(frozen=True)
class Due:
    """What the model expects of the buyers of a batch, given what each has bought and returned so far."""

    model: OrderModel
    calendar: Calendar
    buyers: Buyers
    matrix: Matrix
    rows: int
    row: Integers
    time: Floats
    """The share of its day that had passed at each buyer's click."""

    def columns(self) -> Columns:
        by_level = {name: np.zeros((self.rows, 3)) for name in ("observed", "expected", "own_share", "curve_errors")}
        columns: Columns = {}
        if self.model.repeats is not None:
            columns |= self._repeats(self.model.repeats, by_level)
        if self.model.refunds is not None:
            columns |= self._refunds(self.model.refunds, by_level)
        return columns | by_level

    def _total(self, values: Floats, buyer: Integers | slice = slice(None)) -> Floats:
        return totals(self.row[buyer], self.buyers.weight[buyer] * values, self.rows)

    @cached_property
    def _refund_factor(self) -> Floats:
        refunds = self.model.refunds
        return (
            np.zeros(len(self.row)) if refunds is None else refunds.factor(self.matrix.times(refunds.rate.coefficients))
        )

    def _by_band(self, curve: Curve, process: Process, *scales: Floats) -> list[Floats]:
        """For each of the anchors' ``scales``, its total times what the curve has still to bring in each band."""
        calendar, some = self.calendar, np.flatnonzero(self.buyers.age[process.buyer] < self.calendar.horizon)
        buyer, start = process.buyer[some], process.start[some]
        age, time, sums = self.buyers.age[buyer], self.time[buyer], np.zeros((len(scales), self.rows, calendar.bands))
        row, weighted = self.row[buyer], [self.buyers.weight[buyer] * scale[some] for scale in scales]
        before = curve.by(age - start)
        for band, end in enumerate(calendar.band_ends):
            until = np.clip((end - time) * calendar.day_length - 1e-6, age, calendar.horizon)
            now = curve.by((calendar.horizon if band == calendar.bands - 1 else until) - start)
            sums[:, :, band], before = [totals(row, each * (now - before), self.rows) for each in weighted], now
        return list(sums)

    def _to_come(self, curve: Curve, process: Process) -> tuple[Floats, Floats, Floats]:
        """Return for each anchor what the curve has brought, what it will still bring, and the error in that."""
        so_far, final = self.buyers.age[process.buyer] - process.start, self.calendar.horizon - process.start
        seen = curve.by(so_far)
        return seen, curve.by(final) - seen, curve.error_by(final) - curve.error_by(so_far)

    def _repeats(self, model: Repeats, by_level: dict[str, Floats]) -> Columns:
        """A buyer's rate has a gamma prior, and the size of their orders gets a credibility estimate."""
        buyers, count, frailty = self.buyers, self.buyers.repeats.so_far, model.frailty
        factor, size = (each.factor(self.matrix.times(each.coefficients)) for each in (model.rate, model.size))
        _, ahead, error = self._to_come(model.rate.curve, buyers.repeats)
        factor, first = factor * model.first.rate_factor(buyers.first_size), buyers.first_size / model.first.mean
        returns, expected = returns_so_far(model.rate.curve, buyers, factor)
        of_level = 1 / (1 + frailty * expected)
        rate = factor * of_level * (1 + frailty * returns)

        trust = model.trust(count + 1)
        own = (first + buyers.repeat_sizes / size) / (count + 1)
        worth = buyers.usual * size * (1 + trust * (own - 1))
        size_variance = (1 - trust) * model.between / (1 + trust * model.between)
        rate_variance = frailty / (1 + frailty * returns)

        orders, value = rate * ahead, rate * ahead * worth
        for name, of_rate, of_size in (
            ("observed", of_level * returns, buyers.repeat_sizes / model.size.unit),
            ("expected", of_level * expected, count * size * (1 + model.trust(1) * (first - 1)) / model.size.unit),
            ("own_share", value * (1 - of_level), value * trust * count / (count + 1)),
        ):
            by_level[name][:, [RATE, SIZE]] = np.column_stack([self._total(of_rate), self._total(of_size)])
        by_level["curve_errors"][:, RATE] = self._total(rate * error * worth)
        due_orders, due_value = self._by_band(model.rate.curve, buyers.repeats, rate, rate * worth)
        return {
            "due_orders": due_orders,
            "due_value": due_value,
            "due_moment": self._total(value * worth * (1 + size_variance) * (1 + model.within / (1 + model.between))),
            "buyer_variance": self._total(value**2 * ((1 + rate_variance) * (1 + size_variance) - 1)),
            "buyer_count_variance": self._total(orders**2 * rate_variance),
            "due_refund": self._total(value * self._refund_factor),
        }

    def _refunds(self, model: Refunds, by_level: dict[str, Floats]) -> Columns:
        """What is left of an order is refunded as a click converts: the longer it has not been, the less likely."""
        buyers, process, unit = self.buyers, self.buyers.refunds, model.rate.unit
        factor, buyer = self._refund_factor[process.buyer], process.buyer
        seen, ahead, error = self._to_come(model.rate.curve, process)
        left = np.maximum(process.size - process.so_far, 0) * buyers.usual[buyer]
        scale = factor / (1 - factor * seen)
        share = scale * ahead
        expected = self._refund_factor * expected_so_far(model.rate.curve, buyers, process)
        by_level["observed"][:, REFUND] = self._total(process.so_far / unit, buyer)
        by_level["expected"][:, REFUND] = self._total(expected / unit)
        by_level["own_share"][:, REFUND] = self._total(-left * share * scale * seen, buyer)
        by_level["curve_errors"][:, REFUND] = self._total(left * scale * error, buyer)
        return {
            "due_refunds": self._by_band(model.rate.curve, process, left * scale)[0],
            "refund_variance": self._total(left**2 * share * np.maximum(model.fraction - share, 0), buyer),
            "refund_count": self._total(ratio(share * left, left, 0.0) / model.fraction, buyer),
            "refundable": self._total(left * (buyers.age[buyer] < self.calendar.horizon), buyer),
        }
