"""Add up what a model keeps of its closed clicks. The sums share the passes of the probability's fit."""

from dataclasses import replace
from functools import partial

import numpy as np

from convprob_spark.additive import add
from convprob_spark.arrays import Floats
from convprob_spark.durations import MICROS
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.closed import MAX_TERMS, Closed, ClosedValue
from convprob_spark.estimator.likelihoods.inference import Estimate
from convprob_spark.estimator.likelihoods.value import QuasiPoisson, ValueModel, ValueStats, spread_sums
from convprob_spark.estimator.solvers.objective import Likelihood, total
from convprob_spark.estimator.solvers.passes import Request, Search
from convprob_spark.estimator.solvers.quadratic import Quadratic
from convprob_spark.estimator.steps.closed_counts import columns_of_segment
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.events.columns.amounts import as_counted
from convprob_spark.settings import ALL, Settings

OfConverters = tuple[tuple[Quadratic, ...], ClosedValue | None]


def why_no_sums(settings: Settings, width: int, has_orders: bool) -> str | None:
    """What keeps a fit from being updated, or None."""
    causes = {
        f"it has over {MAX_TERMS:,} coefficients": width > min(MAX_TERMS, settings.max_exact_terms),
        "it was fitted with --estimator dfm": settings.estimator == "dfm",
        "it was fitted with --delay-sample open": settings.delay_sample == "open",
        "it has repeat orders or refunds": has_orders or settings.orders == ALL,
    }
    return next(filter(causes.get, causes), None)


def converter_sums(window: float, delay: Delay | None, value: ValueModel | None, width: int) -> Search[OfConverters]:
    fits = (len(delay.bands) if delay else 0) + (value is not None)
    return (yield Request(partial(_converter_sums, window, delay, value), 8 * fits * width**2))


def _converter_sums(
    window: float, delay: Delay | None, value: ValueModel | None, block: Block, matrix: Matrix
) -> OfConverters:
    rows = np.flatnonzero(block.converted & block.is_closed(window))
    block, matrix, bands = block.take(rows), matrix.take(rows), []
    for band in delay.bands if delay else ():
        informs = getattr(band.family, "informs", None)
        some = np.arange(len(block)) if informs is None else np.flatnonzero(informs(block))
        bands.append(_expansion(band.family, band.theta, block.take(some), matrix.take(some)))
    return tuple(bands), None if value is None else _value_sums(value, block, matrix)


def _value_sums(value: ValueModel, block: Block, matrix: Matrix) -> ClosedValue:
    assert block.amounts is not None
    amounts = as_counted(block.amounts)
    rows = np.flatnonzero(value.ordinary(amounts, value.mean(matrix, block.delay)) == amounts)
    whole, block, matrix = float(block.weight @ amounts), block.take(rows), matrix.take(rows)
    assert block.amounts is not None
    theta = np.append(value.coefficients, value.band_effects[1:])
    likelihood, stats = (
        _expansion(QuasiPoisson(value.ends, 1.0), theta, block, matrix),
        ValueStats.of(block.amounts, block.weight),
    )
    return ClosedValue(likelihood, stats, whole, spread_sums(value, block, matrix))


def _expansion(likelihood: Likelihood, theta: Floats, block: Block, matrix: Matrix) -> Quadratic:
    sums = total(likelihood.rows(block, matrix, theta), block.weight, matrix, matrix)
    assert sums.curvature is not None
    return Quadratic(theta, sums.gradient, sums.curvature)


def closed_of(snapshot: Snapshot, probability: Estimate, of_converters: OfConverters) -> Closed:
    """The clicks that have closed by this as-of, together with those that an updated model had."""
    counts, clicks, of_clicks = snapshot.closed_counts, snapshot.seen[0], probability.closed
    assert counts is not None and of_clicks is not None
    now = Closed(
        until=snapshot.as_of - round(snapshot.calendar.window * MICROS),
        first_click=snapshot.calendar.first_click,
        last_click=snapshot.span.last,
        open_clicks=snapshot.seen[0] - counts.clicks,
        counts=counts,
        lags=columns_of_segment(snapshot.calendar),
        fitted_clicks=snapshot.stats.closed_clicks,
        probability=of_clicks,
        delay=of_converters[0],
        value=of_converters[1],
        outcomes=snapshot.outcomes,
        whole_as_of=snapshot.as_of,
        whole_clicks=clicks,
    )
    if snapshot.update is None:
        return now
    before = snapshot.update.closed
    return replace(
        before,
        until=now.until,
        last_click=now.last_click,
        open_clicks=now.open_clicks,
        counts=before.counts + counts,
        fitted_clicks=before.fitted_clicks + now.fitted_clicks,
        probability=before.probability + of_clicks,
        delay=add(before.delay, now.delay),
        value=add(before.value, now.value),
        updates=before.updates + (now.until > before.until),
    )
