"""The fit of repeat orders and refunds, which reads only the converters.

Each rate is a curve of the time since the order, times a factor for the click. The curves are fitted without the
factors, the factors by quasi-Poisson regressions, and then the curves again.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats
from convprob_spark.backends.blocks import Blocks
from convprob_spark.backends.passes import ChecksummedBlocks
from convprob_spark.durations import DAY, MICROS
from convprob_spark.estimator.checks.orders import OrderTotals
from convprob_spark.estimator.delay.piecewise import capped_exp
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods import failures
from convprob_spark.estimator.likelihoods.value import TERM_SPREAD, ValueModel
from convprob_spark.estimator.orders.buyers import Buyers
from convprob_spark.estimator.orders.curve import Curve, Extrapolation, band_edges
from convprob_spark.estimator.orders.model import OrderModel, Rate, Refunds, Regression, Repeats
from convprob_spark.estimator.orders.sums import (
    BandSums,
    PeriodSums,
    SizeSums,
    SpreadSums,
    expected_so_far,
    returns_so_far,
)
from convprob_spark.estimator.solvers.objective import L2Objective, Rows
from convprob_spark.estimator.solvers.passes import run
from convprob_spark.estimator.solvers.solve import maximise
from convprob_spark.estimator.steps.outages import Gaps
from convprob_spark.estimator.steps.snapshot import Log, encode_block
from convprob_spark.estimator.steps.steps import Steps
from convprob_spark.events.blocks.raw import RawBlock
from convprob_spark.events.orders.ledger import Ledger

_STAGE = "Fitting the repeat orders and refunds"
REPEAT_TAIL = Extrapolation(decay=0.3, decay_spread=0.3, lifetime=np.inf, spread=0.3)
"""A new customer's rate of orders falls slowly, as on the real shops of docs/orders.md."""
REFUND_TAIL = Extrapolation(decay=0.0, decay_spread=0.0, lifetime=10.0 * DAY, spread=0.7)
"""Refunds rise and then stop, so their trend says nothing. A judgement: most return periods are 14 to 30 days."""


@dataclass(frozen=True)
class _BuyerBlock:
    clicks: Block
    buyers: Buyers
    totals: OrderTotals
    fingerprint: int


@dataclass(frozen=True)
class _FirstSums(Additive):
    repeats: BandSums
    refunds: BandSums
    sizes: SizeSums
    refund_squares: float
    refund_products: float
    totals: OrderTotals


@dataclass(frozen=True)
class _LastSums(Additive):
    repeats: tuple[BandSums, PeriodSums, SpreadSums] | None
    refunds: tuple[BandSums, PeriodSums] | None


def fit_orders(log: Log, steps: Steps, value: ValueModel | None) -> tuple[OrderModel | None, OrderTotals | None]:
    """Also return the totals that the warnings need. The model is None if no repeat order or refund has come."""
    snapshot, window = steps.snapshot, steps.settings.window
    if not snapshot.input_stats.ledger_entries:
        return None, None
    edges, step = band_edges(window, snapshot.step), snapshot.step
    with ExitStack() as cleanup:
        reading = partial(_buyer_blocks, snapshot.covariates, snapshot.gaps, step, snapshot.as_of, window, value)
        kept = log.blocks.derive(reading)
        cleanup.callback(kept.release)
        blocks = steps.tracker.track(ChecksummedBlocks(kept, snapshot.input_stats.fingerprint), _STAGE)
        first = blocks.sum(partial(_first_sums, edges, step), 4096)
        model = _pooled_model(edges, step, first, steps.layout.width)
        if model.regressions:
            model = _with_factors(model, kept, steps, cleanup) if steps.layout.width > 1 else model
            model = _refitted(model, blocks.sum(partial(_last_sums, model), 4096))
    return model if model.regressions else None, first.totals


def _buyer_blocks(
    covariates: Covariates,
    gaps: Gaps,
    step: float,
    as_of: int,
    window: float,
    value: ValueModel | None,
    blocks: Iterator[RawBlock],
) -> Iterator[_BuyerBlock]:
    """As in the other fits, a click is observed only up to its first outage."""
    for whole in blocks:
        raw = whole.take(whole.delay <= np.minimum(as_of - whole.click, round(window * MICROS)))
        ledger, block = raw.ledger or Ledger.empty(), encode_block(covariates, as_of, window, raw)
        totals = OrderTotals.of(ledger, block, window)
        age = gaps.ages(step, encode_block(gaps.segments.covariates, as_of, window, raw) if gaps.outages else block)
        is_kept = block.delay <= age
        block, ledger = replace(block, age=age, until=None).take(is_kept), ledger.of_clicks(is_kept)
        buyers = Buyers.of(value, block.matrix(), block.weight, block.age, block.delay, block.amounts, ledger)
        yield _BuyerBlock(block, buyers, totals, whole.fingerprint)


def _first_sums(edges: Floats, step: float, block: _BuyerBlock) -> _FirstSums:
    buyers, refunds = block.buyers, block.buyers.refunds
    bands = (BandSums.of(edges, step, buyers, each, np.ones(len(buyers))) for each in (buyers.repeats, refunds))
    back = buyers.weight[refunds.buyer] * refunds.so_far
    moments = float(back @ refunds.so_far), float(back @ np.maximum(refunds.size, refunds.so_far))
    return _FirstSums(next(bands), next(bands), SizeSums.of(buyers), *moments, block.totals)


def _pooled_model(edges: Floats, step: float, sums: _FirstSums, width: int) -> OrderModel:
    """The model without covariates, and without differences between buyers."""
    repeats = refunds = None
    intercept, totals = np.arange(width) == 0, sums.totals

    def rate(bands: BandSums, beyond: Extrapolation) -> Rate:
        return Rate(
            np.zeros(width), bands.unit, Curve.fit(edges, step, bands.events, bands.exposure, bands.unit, beyond), 0.0
        )

    if sums.repeats.events.any() and sums.repeats.exposure.any():
        size = Regression(intercept * np.log(sums.sizes.mean), sums.sizes.unit)
        repeats = Repeats(rate(sums.repeats, REPEAT_TAIL), 0.0, size, sums.sizes.first_order(), 0.0, 0.0)
    if sums.refunds.events.any() and sums.refunds.exposure.any():
        refunds = Refunds(rate(sums.refunds, REFUND_TAIL), sums.refund_squares / sums.refund_products)
    return OrderModel(repeats, refunds, totals.repeat_orders, totals.repeat_value, totals.refunded)


@dataclass(frozen=True)
class _Poisson:
    """The row objective ``yη - m e^η``. A block's ``amounts`` has ``y`` and ``m`` for each regression in turn."""

    index: int

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        assert block.amounts is not None
        (observed, expected), eta = block.amounts[2 * self.index : 2 * self.index + 2], matrix.times(theta)
        mean = expected * capped_exp(eta)
        return Rows(observed * eta - mean, observed - mean, mean)


def _regression_rows(model: OrderModel, block: _BuyerBlock) -> Block:
    buyers, pairs = block.buyers, []
    if model.repeats is not None:
        count = buyers.repeats.so_far
        pairs += [(count, expected_so_far(model.repeats.rate.curve, buyers, buyers.repeats))]
        pairs += [(buyers.repeat_sizes + 1e-9 * count, count)]  # Repeat orders may all be worth nothing.
    if model.refunds is not None:
        back = buyers.total(buyers.refunds, buyers.refunds.so_far)
        pairs += [(back, expected_so_far(model.refunds.rate.curve, buyers, buyers.refunds))]
    rows = [values / each.unit for pair, each in zip(pairs, model.regressions, strict=True) for values in pair]
    return replace(block.clicks, amounts=np.array(rows), fingerprint=block.fingerprint)


def _with_factors(model: OrderModel, buyers: Blocks[_BuyerBlock], steps: Steps, cleanup: ExitStack) -> OrderModel:
    rows = buyers.derive(partial(map, partial(_regression_rows, model)))
    cleanup.callback(rows.release)
    searches = (
        maximise(
            L2Objective(_Poisson(index), steps.layout, TERM_SPREAD**-2, centred=True), each.coefficients, tolerance=1e-4
        )
        for index, each in enumerate(model.regressions)
    )
    blocks = steps.tracker.track(ChecksummedBlocks(rows, steps.snapshot.input_stats.fingerprint), _STAGE)
    with failures.explained(steps.snapshot.covariates, "fit of repeat orders and refunds", "Use fewer covariates."):
        found = [solution.theta for solution in run(blocks, *searches)]
    repeats, refunds = model.repeats, model.refunds
    if repeats is not None:
        rate, size = replace(repeats.rate, coefficients=found[0]), replace(repeats.size, coefficients=found[1])
        repeats = replace(repeats, rate=rate, size=size)
    refunds = refunds and replace(refunds, rate=replace(refunds.rate, coefficients=found[-1]))
    return replace(model, repeats=repeats, refunds=refunds)


def _last_sums(model: OrderModel, block: _BuyerBlock) -> _LastSums:
    buyers, matrix, elapsed = block.buyers, block.clicks.matrix(), block.clicks.elapsed / MICROS
    factors = [each.factor(matrix.times(each.coefficients)) for each in model.regressions]
    repeats = refunds = None
    if model.repeats is not None:
        curve, process = model.repeats.rate.curve, buyers.repeats
        factors[0] *= model.repeats.first.rate_factor(buyers.first_size)
        expected = returns_so_far(curve, buyers, factors[0])
        repeats = (
            BandSums.of(curve.edges, curve.step, buyers, process, factors[0]),
            PeriodSums.of(curve, buyers, process, factors[0], elapsed),
            SpreadSums.of(buyers, expected, factors[1], model.repeats.first.mean),
        )
    if model.refunds is not None:
        curve, process = model.refunds.rate.curve, buyers.refunds
        bands = BandSums.of(curve.edges, curve.step, buyers, process, factors[-1])
        refunds = bands, PeriodSums.of(curve, buyers, process, factors[-1], elapsed)
    return _LastSums(repeats, refunds)


def _refitted(model: OrderModel, sums: _LastSums) -> OrderModel:
    def refit(rate: Rate, bands: BandSums, drift: float, beyond: Extrapolation) -> Rate:
        curve = Curve.fit(rate.curve.edges, rate.curve.step, bands.events, bands.exposure, rate.unit, beyond)
        return replace(rate, curve=curve, drift=drift)

    repeats, refunds = model.repeats, model.refunds
    if repeats is not None and sums.repeats is not None:
        bands, periods, spread = sums.repeats
        rate, (between, within) = (
            refit(repeats.rate, bands, periods.drift(spread.frailty), REPEAT_TAIL),
            spread.size_variances(),
        )
        repeats = replace(repeats, rate=rate, frailty=spread.frailty, between=between, within=within)
    if refunds is not None and sums.refunds is not None:
        refunds = replace(refunds, rate=refit(refunds.rate, sums.refunds[0], sums.refunds[1].drift(0.0), REFUND_TAIL))
    return replace(model, repeats=repeats, refunds=refunds)
