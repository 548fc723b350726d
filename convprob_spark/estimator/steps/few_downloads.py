"""Restated reports that have too few downloads to show how conversions arrive."""

from collections.abc import Iterator

import numpy as np

from convprob_spark.durations import describe_duration
from convprob_spark.errors import InputError
from convprob_spark.estimator.delay.fit import DelayFit
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.estimator.steps.warm_start import reencode_delay
from convprob_spark.events.cohorts.reporting import ONE_DOWNLOAD
from convprob_spark.model.fitted import FittedModel

_FEWEST, _FEW = 5, 50
"""Of the conversions that came between downloads. With few, a ``--delay-prior`` is taken in their place."""


def _arrivals(snapshot: Snapshot) -> float:
    reporting = snapshot.calendar.reporting
    if not reporting.is_restated:
        return np.inf
    return float(snapshot.stats.histogram.sum()) * (len(reporting.known) > 1)


def borrowed_delay(snapshot: Snapshot, prior: FittedModel | None, has_covariance: bool) -> DelayFit | None:
    """Return the delay of ``prior`` if the reports need it, and raise if they need one that is not given.

    It is taken as exact. With so few downloads the nowcast has no past misses, and its bounds are wide for that.
    """
    arrivals, window = _arrivals(snapshot), snapshot.calendar.window
    if prior is None or prior.delay is None or arrivals >= _FEW:
        if arrivals >= _FEWEST:
            return None
        downloads = len(snapshot.calendar.reporting.known)
        cause = f"Only {arrivals:.0f} conversions came between the {downloads} downloads, which is no better than one."
        raise InputError(
            f"{cause if downloads > 1 else 'The reports were all downloaded on one day.'} {ONE_DOWNLOAD}",
            reason="There are too few downloads",
        )
    if prior.metadata.window != window:
        raise InputError(
            f"These reports take all their delays from the model in --delay-prior, whose window is "
            f"{describe_duration(prior.metadata.window)}, and not {describe_duration(window)}. Give both one --window."
        )
    delay = reencode_delay(prior.delay, prior.covariates, snapshot.covariates)
    exact = tuple(np.zeros((len(band.theta),) * 2) for band in delay.bands)
    return DelayFit(delay, exact if has_covariance else None)


def download_warnings(snapshot: Snapshot, has_prior: bool) -> Iterator[str]:
    if (arrivals := _arrivals(snapshot)) < _FEW:
        yield (
            "The downloads show too little of how conversions arrive, so the delays are those of --delay-prior."
            if has_prior
            else f"Only {arrivals:.0f} conversions came between the downloads, so the delays are rough. Keep adding "
            "downloads, or pass --delay-prior."
        )
