"""From a log to a model: take the snapshot, run the estimator, and record the results."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace

from convprob_spark.backends.passes import PassTracker
from convprob_spark.errors import NeedsWholeFitError
from convprob_spark.estimator.checks.orders import OrderTotals
from convprob_spark.estimator.checks.warnings import fit_warnings
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.estimator.steps.closing import closed_of, why_no_sums
from convprob_spark.estimator.steps.estimators import Estimates, approximate_covariance, run_estimator
from convprob_spark.estimator.steps.few_downloads import download_warnings
from convprob_spark.estimator.steps.orders import fit_orders
from convprob_spark.estimator.steps.outcomes import leave_out_outcomes
from convprob_spark.estimator.steps.profile import choose_periods, profile_of
from convprob_spark.estimator.steps.snapshot import Log, Snapshot, take_snapshot
from convprob_spark.estimator.steps.steps import Steps
from convprob_spark.estimator.steps.value import fit_value
from convprob_spark.estimator.steps.young_log import check_prior
from convprob_spark.estimator.terms.shaping import select_terms, shape_terms
from convprob_spark.model.fitted import FitMetadata, FittedModel
from convprob_spark.settings import Settings


def fit(
    log: Log,
    settings: Settings,
    tracker: PassTracker | None = None,
    previous: FittedModel | None = None,
    prior: FittedModel | None = None,
) -> FittedModel:
    """Fit the log, and release its blocks whether or not that succeeds.

    ``previous`` is a warm start, and ``prior`` gives its delay's tail to a log that is younger than its window.
    """
    tracker, started = tracker or PassTracker(), time.perf_counter()
    with ExitStack() as cleanup:
        cleanup.callback(log.blocks.release)
        if prior is not None:
            check_prior(prior, settings)
        snapshot = take_snapshot(log, settings, tracker, cleanup, finds_outages=True)
        if snapshot.update is None:
            snapshot = _with_chosen_terms(snapshot, settings, tracker, cleanup)
        elif snapshot.input_stats.ledger_entries:
            raise NeedsWholeFitError("the new clicks have refunds, and it knows of none")
        periods = choose_periods(snapshot, settings.window)
        steps = Steps(snapshot, settings, tracker, previous, periods=periods, prior=prior)
        value = None if log.value is None else fit_value(steps, log.value, log.is_cohorts)
        orders, totals = fit_orders(log, steps, value)
        is_renewable = log.is_renewable and not why_no_sums(settings, snapshot.covariates.width, orders is not None)
        steps.is_closing, steps.value = is_renewable, value
        estimates = run_estimator(steps)
        in_play = steps.fit_in_play(estimates.probability.beta, estimates.delay)
        wide = approximate_covariance(steps, estimates) if estimates.probability.covariance is None else None

    probability, counts = estimates.probability, estimates.probability.final_sums.tally
    assert estimates.naive_coefficients is not None and counts is not None
    model = FittedModel(
        covariates=snapshot.covariates,
        coefficients=probability.beta,
        covariance=probability.covariance,
        naive_coefficients=estimates.naive_coefficients,
        delay=estimates.delay,
        metadata=_metadata(log, steps, estimates, value, totals),
        delay_covariance=probability.delay_covariance,
        cross_covariance=probability.cross_covariance,
        in_play=in_play,
        wide_covariance=wide,
        value=value,
        orders=orders,
        span=snapshot.span,
    )
    # An outage can leave a log young although some of its clicks have closed. The tail of such a log cannot be updated.
    if steps.of_converters is not None and not (
        steps.tail and snapshot.closed_counts and snapshot.closed_counts.clicks
    ):
        model = replace(model, closed=closed_of(snapshot, probability, steps.of_converters))
    profile = profile_of(model, snapshot, periods, counts, settings, tracker.stages)
    logging.getLogger(__name__).info("Fitted in %.2f s", time.perf_counter() - started)
    return replace(model, profile=profile)


def _with_chosen_terms(snapshot: Snapshot, settings: Settings, tracker: PassTracker, cleanup: ExitStack) -> Snapshot:
    if settings.estimator != "naive":
        snapshot = leave_out_outcomes(snapshot, cleanup)
    snapshot = shape_terms(snapshot, settings, tracker, cleanup)
    return snapshot if settings.select is None else select_terms(snapshot, settings.select, tracker, cleanup)


def _metadata(
    log: Log, steps: Steps, estimates: Estimates, value: ValueModel | None, totals: OrderTotals | None
) -> FitMetadata:
    snapshot, settings, delay, sums = steps.snapshot, steps.settings, estimates.delay, estimates.probability.final_sums
    (clicks, conversions), rate = snapshot.seen, sums.predicted / snapshot.stats.clicks
    expected = snapshot.stats.conversions + sums.pending + rate * (clicks - snapshot.stats.clicks)
    if snapshot.update is not None:
        closed, counts = snapshot.update.closed, snapshot.update.closed.counts
        predicted = sums.predicted + closed.probability.predicted_at(estimates.probability.beta)
        clicks, conversions = clicks + counts.clicks, conversions + counts.conversions
        rate, expected = predicted / (snapshot.stats.clicks + closed.fitted_clicks), expected + counts.conversions
    return FitMetadata(
        estimator=settings.estimator,
        as_of=snapshot.as_of,
        window=settings.window,
        clicks=clicks,
        conversions=conversions,
        expected_conversions=max(expected, conversions),
        adjusted_rate=rate,
        median_delay=steps.median_delay(estimates.probability.beta, delay) if delay else None,
        passes=steps.tracker.passes,
        set_aside=snapshot.input_stats.set_aside.counts(),
        warnings=[
            *fit_warnings(log, snapshot, delay, steps.tail, settings, value, totals),
            *(download_warnings(snapshot, steps.prior is not None) if delay else ()),
        ],
        half_life=settings.half_life,
        tail=steps.tail,
        limits=steps.limits,
        outages=log.outages + snapshot.found,
        exposure=log.reporting.exposure if log.is_cohorts else None,
    )
