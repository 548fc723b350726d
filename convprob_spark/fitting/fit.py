"""The bias-adjusted estimator of Safari, Altman and Loughin, from a log to a model."""

import logging
import time
from contextlib import ExitStack

from convprob_spark.engine.meter import Meter
from convprob_spark.fitting.advice import advise
from convprob_spark.fitting.snapshot import Log, take_snapshot
from convprob_spark.fitting.steps import Steps
from convprob_spark.model.fitted import Facts, FittedModel
from convprob_spark.settings import Settings


def fit(log: Log, settings: Settings, meter: Meter | None = None, previous: FittedModel | None = None) -> FittedModel:
    """Fit the log, and release its blocks whether or not that succeeds. ``previous`` is a warm start."""
    meter, started = meter or Meter(), time.perf_counter()
    with ExitStack() as cleanup:
        cleanup.callback(log.blocks.release)
        snapshot = take_snapshot(log, settings, meter, cleanup)
        steps = Steps(snapshot, settings, meter, previous)

        # The delay comes first so that the naive and the adjusted fit can share their passes.
        delay = None if settings.estimator == "naive" else steps.fit_delay()
        naive, adjusted = steps.fit_logistic(delay)

    census, delay_model = snapshot.census, delay.model if delay else None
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
        set_aside=snapshot.set_aside.counts(),
        warnings=list(advise(log, snapshot, delay_model, settings)),
    )
    logging.getLogger(__name__).info("Fitted in %.2f s", time.perf_counter() - started)
    return FittedModel(snapshot.covariates, adjusted.beta, adjusted.covariance, naive, delay_model, facts)
