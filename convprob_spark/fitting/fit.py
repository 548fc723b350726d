"""The bias-adjusted estimator of Safari, Altman and Loughin, from a log to a model."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace

from convprob_spark.arrays import Floats
from convprob_spark.engine.meter import Meter
from convprob_spark.fitting.advice import advise
from convprob_spark.fitting.profile import choose_periods, profile_of
from convprob_spark.fitting.selection import select_terms
from convprob_spark.fitting.snapshot import Log, take_snapshot
from convprob_spark.fitting.steps import Steps
from convprob_spark.model.fitted import Facts, FittedModel
from convprob_spark.settings import Settings
from convprob_spark.stats.delay.model import Delay
from convprob_spark.stats.inference import Estimate


def solve(steps: Steps) -> tuple[Floats | None, Estimate, Delay | None]:
    """The naive coefficients, the estimator's own fit, and its delay model."""
    if steps.settings.estimator == "naive":
        return *steps.fit_logistic(None), None
    # The delay comes first so that the naive and the adjusted fit can share their passes.
    delay = steps.fit_delay()
    if steps.settings.estimator == "dfm":
        return steps.fit_joint(delay)
    return *steps.fit_logistic(delay), delay.model


def fit(log: Log, settings: Settings, meter: Meter | None = None, previous: FittedModel | None = None) -> FittedModel:
    """Fit the log, and release its blocks whether or not that succeeds. ``previous`` is a warm start."""
    meter, started = meter or Meter(), time.perf_counter()
    with ExitStack() as cleanup:
        cleanup.callback(log.blocks.release)
        snapshot = take_snapshot(log, settings, meter, cleanup)
        if settings.select is not None:
            snapshot = select_terms(snapshot, settings.select, meter, cleanup)
        periods = choose_periods(snapshot, settings.window)
        steps = Steps(snapshot, settings, meter, previous, periods=periods)
        naive, adjusted, delay_model = solve(steps)

    assert naive is not None and adjusted.closing.tally is not None
    census = snapshot.census
    facts = Facts(
        estimator=settings.estimator,
        as_of=snapshot.as_of,
        window=settings.window,
        clicks=census.clicks,
        conversions=census.conversions,
        expected_conversions=census.conversions + adjusted.closing.pending,
        adjusted_rate=adjusted.closing.predicted / census.clicks,
        median_delay=steps.median_delay(adjusted.beta, delay_model) if delay_model else None,
        passes=meter.passes,
        set_aside=snapshot.survey.set_aside.counts(),
        warnings=list(advise(log, snapshot, delay_model, settings)),
        half_life=settings.half_life,
    )
    model = FittedModel(
        snapshot.covariates,
        adjusted.beta,
        adjusted.covariance,
        naive,
        delay_model,
        facts,
        adjusted.delay_covariance,
        adjusted.cross_covariance,
    )
    profile = profile_of(model, snapshot, periods, adjusted.closing.tally, settings, meter.stages)
    logging.getLogger(__name__).info("Fitted in %.2f s", time.perf_counter() - started)
    return replace(model, profile=profile)
