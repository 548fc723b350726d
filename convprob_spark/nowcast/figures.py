"""The figures that several columns of a nowcast share, and the verdict."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.model.fitted import FittedModel
from convprob_spark.nowcast.changes.feed import Kind
from convprob_spark.nowcast.changes.findings import extent
from convprob_spark.nowcast.changes.notices import Caveats
from convprob_spark.nowcast.comparison import Comparison
from convprob_spark.nowcast.distributions import Estimate, NetValue, PendingCount, PendingValue
from convprob_spark.nowcast.factors import Adjusted
from convprob_spark.nowcast.forecast import Forecast, Unseen, untried
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.nowcast.orders.profit import Profit
from convprob_spark.nowcast.triangle import Sparse, ratio, row_sums
from convprob_spark.nowcast.verdicts import Verdict, decide
from convprob_spark.nowcast.withdrawals import with_withdrawals

_Distribution = PendingCount | PendingValue | NetValue
_NOTABLE = 0.01
"""A change gets a caveat in a row if it bears on this share of the row's expected conversions."""


@dataclass(frozen=True)
class Figures:
    """Each array has an entry for each group, which is NaN where there is no answer."""

    model: FittedModel
    adjusted: Adjusted
    forecast: Forecast
    options: NowcastOptions
    is_outcome: bool
    """Whether one of the grouping columns is filled in after the conversion."""
    baselines: Integers | None = None
    """Under ``--baseline``, each group's."""

    @cached_property
    def lift(self) -> Comparison:
        assert self.baselines is not None
        return Comparison(self, self.baselines)

    def total(self, column: str) -> Floats:
        """Add up one of the triangle's columns."""
        return self.forecast.by_click.total(getattr(self.adjusted.triangle, column))

    @cached_property
    def clicks(self) -> Floats:
        return self.total("clicks")

    @cached_property
    def real_clicks(self) -> Floats:
        return self.total("real_clicks")

    @property
    def pending(self) -> Floats:
        """The conversions that are to come, less those that will be withdrawn."""
        return self._net.pending.mean - (self.forecast.conversions - self._net.conversions)

    @cached_property
    def _net(self) -> Forecast:
        return self.forecast if self.options.arrivals else with_withdrawals(self.forecast)

    @property
    def cost(self) -> Floats:
        return self.forecast.by_click.cost

    @property
    def as_of(self) -> Integers:
        return np.full(len(self.forecast.series), self.adjusted.triangle.calendar.as_of)

    def _unseen(self, cells: Sparse | None) -> Unseen:
        by_row = np.zeros(len(self.adjusted.triangle)) if cells is None else row_sums(cells)
        return Unseen.of(self.model, self.adjusted, self.forecast.by_click, by_row)

    @cached_property
    def lost(self) -> Unseen:
        """In declared outages."""
        return self._unseen(self.adjusted.findings and self.adjusted.findings.lost)

    @cached_property
    def missing(self) -> Unseen:
        """In gaps and lags that nobody declared."""
        return self._unseen(self.adjusted.findings and self.adjusted.findings.missing)

    @cached_property
    def outlooks(self) -> tuple[Forecast, Forecast]:
        """The forecast with what was lost, and with what may be missing too. A table of arrivals has neither."""
        findings = self.adjusted.findings
        if self.options.arrivals or findings is None or not (findings.lost.nnz or findings.missing.nnz):
            return self._net, self._net
        with_lost = self._net.plus(self.lost)
        return with_lost, with_lost.plus(self.missing)

    def _estimate(self, seen: Floats, settled: Floats, known: _Distribution, most: _Distribution) -> Estimate:
        """``settled`` is the part of ``seen`` that will not be withdrawn."""
        lower, upper = known.bounds()
        upper = upper if most is known else np.maximum(upper, most.bounds()[1])
        return Estimate(
            seen,
            settled + known.mean,
            settled + np.where(self.forecast.is_stalled, np.minimum(lower, 0), lower),
            settled + upper,
        )

    @cached_property
    def counts(self) -> Estimate:
        return self._estimate(
            self.forecast.conversions, self._net.conversions, *(each.count_distribution for each in self.outlooks)
        )

    @cached_property
    def values(self) -> Estimate:
        return self._estimate(
            self.forecast.value, self._net.value, *(each.value_distribution for each in self.outlooks)
        )

    @cached_property
    def orders(self) -> Estimate:
        seen = self.forecast.conversions + self.forecast.repeats
        return self._estimate(seen, seen, *(each.order_distribution for each in self.outlooks))

    @property
    def refunded(self) -> Floats:
        return np.zeros(len(self.forecast.series)) + self.forecast.refunded

    @cached_property
    def profit(self) -> Profit:
        assert isinstance(self.options.margin, float)
        return Profit(self.adjusted, self.forecast, self.values, self.options.margin)

    def _judged(self, forecast: Forecast) -> tuple[dict[str, Floats], Integers]:
        """The chance of meeting each target, and the verdict."""
        cpa, roas, chances, is_met = self.options.target_cpa, self.options.target_roas, {}, []
        if cpa is not None:
            chances["cpa"] = forecast.count_distribution.chance_of(self.cost / cpa - forecast.conversions)
            is_met.append(ratio(self.cost, self.counts.expected) <= cpa)
        if roas is not None:
            seen = forecast.value  # Rounding does not miss a target.
            chances["roas"] = forecast.value_distribution.chance_of(roas * self.cost - seen - 1e-12 * np.abs(seen))
            is_met.append(ratio(self.values.expected, self.cost) >= roas)
        is_judged = ~np.isnan(self.cost) & (self.clicks > 0)
        chances = {measure: np.where(is_judged, chance, np.nan) for measure, chance in chances.items()}
        return chances, decide(np.array(list(chances.values())), np.array(is_met), forecast.is_final)

    @cached_property
    def _verdicts(self) -> tuple[dict[str, Floats], Integers]:
        """A verdict is withheld if it would be another with the conversions that may be missing."""
        known, most = self.outlooks
        chances, verdict = self._judged(known)
        is_withheld = (verdict != Verdict.UNKNOWN) & self.is_outcome
        if most is not known:
            is_withheld |= (self._judged(most)[1] != verdict) & self._is_notable(self.missing.count.mean)
        chances = {measure: np.where(is_withheld, np.nan, chance) for measure, chance in chances.items()}
        return chances, np.where(is_withheld, Verdict.WITHHELD, verdict)

    def chance(self, measure: str) -> Floats:
        return self._verdicts[0][measure]

    @property
    def verdict_texts(self) -> pa.Array:
        return pa.array([verdict.text for verdict in Verdict]).take(self._verdicts[1])

    def _is_notable(self, conversions: Floats) -> Mask:
        return np.asarray(conversions > _NOTABLE * np.maximum(self.counts.expected, 1))

    @property
    def caveats(self) -> Caveats:
        adjusted, groups, findings = self.adjusted, self.forecast.by_click, self.adjusted.findings
        missing, pending, size = self.missing.count.mean, adjusted.pending[0], len(groups.series)

        def span(kind: Kind, by_row: Floats | None = None) -> tuple[Integers, Integers]:
            if findings is None:
                return np.full(size, -1), np.full(size, -1)
            first, last = findings.spans(kind)
            is_notable = self._is_notable(missing if by_row is None else groups.total(by_row * (last >= 0)))
            return extent(groups.group, first, np.where(is_notable[groups.group], last, -1), size)

        shift = np.ones(len(pending)) if findings is None else findings.shift
        moved = groups.total(pending * (shift != 1))
        is_moved = self._is_notable(moved) & (moved > self.forecast.pending.mean / 4)
        return Caveats(
            span(Kind.GAP),
            span(Kind.LAG),
            span(Kind.SURGE, pending),
            missing,
            self.lost.count.mean,
            np.where(is_moved, ratio(groups.total(pending * (shift != 1) * shift), moved), np.nan),
            (untried(adjusted, groups) > 0.5) & self._is_notable(self.forecast.pending.mean) & (findings is not None),
            self.total("giant_value"),
            self.is_outcome,
        )
