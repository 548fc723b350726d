"""Collect a fit's warnings."""

from collections.abc import Iterator

import numpy as np

from convprob_spark.durations import MICROS
from convprob_spark.errors import listing, quote
from convprob_spark.estimator.checks.covariates import covariate_warnings
from convprob_spark.estimator.checks.orders import OrderTotals, overwritten_warnings
from convprob_spark.estimator.checks.times import time_warnings
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.delay.tail import Tail
from convprob_spark.estimator.likelihoods.giants import Order
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.estimator.steps.snapshot import Log, Snapshot
from convprob_spark.estimator.terms.named import named_terms
from convprob_spark.events.blocks.input_stats import InputStats
from convprob_spark.events.columns.amounts import Sign, SignCounts
from convprob_spark.events.faults import Fault
from convprob_spark.model.summary import describe_moment
from convprob_spark.settings import ALL, Settings

_MIN_CONVERSIONS = 30


def fit_warnings(
    log: Log,
    snapshot: Snapshot,
    delay: Delay | None,
    tail: Tail | None,
    settings: Settings,
    value: ValueModel | None = None,
    orders: OrderTotals | None = None,
) -> Iterator[str]:
    yield from input_warnings(log, snapshot.input_stats)
    yield from covariate_warnings(snapshot)
    yield from _term_warnings(snapshot, settings)
    if snapshot.stats.conversions < _MIN_CONVERSIONS:
        yield (
            f"Only {snapshot.stats.conversions:g} conversions have been seen, so the estimates are rough and "
            "their intervals may be too narrow. Use a longer log."
        )
    elif snapshot.stats.decayed_conversions < _MIN_CONVERSIONS:
        yield (
            f"Under --half-life, the {snapshot.stats.conversions:,.0f} conversions weigh only as much as "
            f"{snapshot.stats.decayed_conversions:.0f} new ones, so the estimates are rough. Use a longer --half-life."
        )
    if delay is not None and settings.delay_sample == "open":
        yield (
            "--delay-sample open is the paper's printed approximation. It counts every open click as a late "
            "converter, so delays come out far too long and probabilities far too high. Use it only to "
            "reproduce the paper."
        )
    yield from time_warnings(snapshot, delay, tail, settings.window, log.unit_guessed)
    if log.value is not None and snapshot.stats.values is not None:
        signs = snapshot.stats.values.signs
        if log.reporting.is_restated:  # The values are changes in a running total, which may well be 0 or less.
            signs = SignCounts(signs.rows * (np.arange(len(Sign)) == Sign.UNREADABLE))
        yield from signs.warnings(log.value, "conversions")
    if log.value is not None and value is not None and value.giants:
        yield _giant_warning(log.value, value.giants, snapshot.as_of)
    if log.value is not None and not log.is_cohorts:
        yield from overwritten_warnings(log.value, snapshot.delay_sample.take(snapshot.delay_sample.converted))
    if orders is not None:
        if log.value is not None:
            orders.repeat_signs.check("--value", log.value, "repeat orders", settings.max_bad_share)
        yield from orders.warnings(log.value, settings.window, log.as_of is None)
    for flag, is_missing, what in (
        ("--orders all", settings.orders == ALL and not (orders and orders.repeat_orders), "repeat order"),
        ("--refund-time", log.has_refund_column and not (orders and orders.refunded), "refund"),
    ):
        if is_missing:
            yield (
                f"{flag} is given, but no {what} has come within the window and by the as-of, so none is forecast. "
                "If the log is too young to show any, the expected figures and their bounds are wrong."
            )


def _giant_warning(column: str, giants: tuple[Order, ...], as_of: int) -> str:
    named = "; ".join(
        f"{giant.value:,.2f} at {describe_moment(as_of - round(giant.age * MICROS))}"
        + (f" ({giant.count:g} times)" if giant.count > 1 else "")
        for giant in sorted(giants, key=lambda giant: (-abs(giant.value), -giant.age))
    )
    count = sum(giant.count for giant in giants)
    return (
        f"Column {quote(column)} has {count:g} giant {'value' if count == 1 else 'values'}, far beyond all the "
        f"others: {named}. A giant stays in the revenue seen, but the model does not learn from it, and expects no "
        "more like it. If it is a mistake, correct it in the log."
    )


def input_warnings(log: Log, input_stats: InputStats) -> Iterator[str]:
    yield from log.warnings()
    for fault in Fault:
        if fault in input_stats.set_aside.rows:
            yield f"Set aside: {input_stats.set_aside.describe(fault, log.sources)}"
    if input_stats.preceded:
        yield (
            f"For {input_stats.preceded:,} of the clicks, the key has a conversion from before the click. Those "
            "conversions do not count for them. If that is unexpected, check the two tables' time zones."
        )


def _term_warnings(snapshot: Snapshot, settings: Settings) -> Iterator[str]:
    covariates, width = snapshot.candidates, snapshot.covariates.width
    constant = [numeric.name for numeric in covariates.numerics if numeric.scale == 0 and not numeric.has_missing]
    constant += [column.name for column in covariates.categoricals if column.levels and column.width == 0]
    if constant:
        yield f"These columns do not vary, and have no coefficient: {listing(constant)}."
    if all_rare := [column.name for column in covariates.categoricals if not column.levels]:
        yield (
            f"No level of {listing(all_rare)} has {settings.min_count} clicks, so there is no coefficient. "
            "Lower --min-count, or leave out a column that is an identifier."
        )
    named = named_terms(settings, covariates.columns)
    if straight := [covariates.numerics[j].name for j in named.curves if not covariates.numerics[j].ramps]:
        yield f"--smooth: a curve needs three values or more, so there is none for {listing(straight)}."
    if empty := [pairs.name for pairs in covariates.interactions if not pairs.width]:
        yield (
            f"No pair of {listing(empty)} has {settings.min_count} clicks, so only the main effects are fitted. "
            "Lower --min-count, or leave it out of --interactions."
        )
    if width < covariates.width:
        yield (
            f"The LASSO kept {width - 1:,} of {covariates.width - 1:,} terms. The intervals ignore that selection, so "
            "they are too narrow, and the kept effects tend to be overstated. Leave out --select for honest ones."
        )
    if width > settings.max_exact_terms:
        yield (
            f"With {width:,} coefficients (over {settings.max_exact_terms:,}), standard errors and "
            "intervals are approximate, and the delay fit has its ridge but not Firth's penalty. For exact ones, "
            "raise --min-count."
        )
