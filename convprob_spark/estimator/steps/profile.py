"""The report's aggregates, from the final pass's counts and the two samples. It makes no pass of its own."""

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY, MICROS
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.estimator.likelihoods.inference import Periods, Tally
from convprob_spark.estimator.likelihoods.logistic import odds_parts
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.model.effects import MAX_EFFECTS
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.outlook import Outlook, fit_variance, pending_gradient
from convprob_spark.model.profile import Calibration, DelayCurve, Profile, Timeline
from convprob_spark.model.saved.fit_json import fields_of
from convprob_spark.nowcast.distributions import PendingCount
from convprob_spark.settings import Settings

MAX_PERIODS = 200
_MAX_BANDS = 10
_CURVE_POINTS = 80
_CURVE_CLICKS = 4000
_BAND_CLICKS = 30_000
_A_MONDAY = 4 * DAY * MICROS


def choose_periods(snapshot: Snapshot, window: float) -> Periods:
    """UTC days; or minutes, hours or weeks where days would be too few or too many."""
    first, last = snapshot.span.first, snapshot.span.last
    # A few placeholder times must not stretch the periods.
    bulk = (np.quantile(snapshot.click_sample.elapsed, 0.99) - (snapshot.as_of - last)) / MICROS
    seconds = 60 if bulk < 3 * 3600 else 3600 if bulk < 3 * DAY else DAY if bulk < 0.95 * MAX_PERIODS * DAY else 7 * DAY
    length = seconds * MICROS
    end = last - (last - _A_MONDAY) % length + length
    count = min(-((first - end) // length), MAX_PERIODS)
    return Periods(int(end - count * length), length, int(count), snapshot.as_of, window)


def profile_of(
    model: FittedModel, snapshot: Snapshot, periods: Periods, tally: Tally, settings: Settings, stages: dict[str, int]
) -> Profile:
    timeline, calibration = _timeline(model, snapshot, periods, tally), _calibration(tally.by_logit)
    curves = _delay_curves(model, snapshot)
    leading = _leading_terms(model, snapshot.click_sample) if model.covariance is None else []
    stored = fields_of(settings, "smooth", "interactions")
    return Profile(periods.length / MICROS, timeline, calibration, *curves, leading, dict(stages), stored)


def _timeline(model: FittedModel, snapshot: Snapshot, periods: Periods, tally: Tally) -> Timeline:
    clicks, seen, predicted, pending, chance = tally.by_period
    variance = chance + pending**2 * _relative_fit_variance(model, snapshot, periods)
    lower, upper = PendingCount(pending, variance, np.maximum(clicks - seen, pending)).bounds()
    start = (periods.start + periods.length * np.arange(periods.count)) / MICROS
    columns = np.array([start, clicks, seen, predicted, seen + pending, seen + lower, seen + upper])
    return Timeline(*columns[:, clicks > 0])


def _relative_fit_variance(model: FittedModel, snapshot: Snapshot, periods: Periods) -> Floats:
    """What the two fits add to the variance of each period's pending conversions, over their square."""
    sample = snapshot.click_sample.take(np.arange(min(len(snapshot.click_sample), _BAND_CLICKS)))
    unsampled = max(1 - sample.weight.sum() / snapshot.stats.clicks, 0)
    sample = sample.take(~sample.converted & (sample.age < periods.window))
    if model.delay_covariance is None or len(sample) == 0:
        return np.zeros(periods.count)
    halves = 2 * periods.of(sample) + np.arange(len(sample)) % 2
    outlook = Outlook.of(model, sample.matrix(), sample.age, sample.converted)
    gradients = pending_gradient(model, outlook, sample.weight, halves, 2 * periods.count + 2)
    both, gap = gradients[2::2] + gradients[3::2], gradients[2::2] - gradients[3::2]
    # A sampled gradient's noise adds to its quadratic form. The gap between the two halves measures that noise.
    variance = fit_variance(model, both) - unsampled * fit_variance(model, gap)
    square = np.bincount(halves // 2, sample.weight * outlook.q, periods.count + 1)[1:] ** 2
    return np.divide(np.fmax(variance, 0), square, out=np.zeros(periods.count), where=square > 1e-100)


def _calibration(by_logit: Floats) -> Calibration:
    """Neighbouring bins are joined into bands that each expect a like share of the conversions, and 10 or more."""
    least = max(0.95 * by_logit[2].sum() / _MAX_BANDS, 10)
    bands: list[Floats] = []
    for sums in by_logit.T[by_logit[0] > 0]:
        bands.append(bands.pop() + sums if bands and bands[-1][2] < least else sums)
    if len(bands) > 1 and bands[-1][2] < least / 2:
        bands.append(bands.pop() + bands.pop())
    return Calibration(*np.reshape(bands, (-1, 3)).T)


def _leading_terms(model: FittedModel, sample: Block) -> list[int]:
    """Rank the terms by how far each moves the log-odds: its coefficient times its standard deviation."""
    share = np.clip(sample.matrix().transpose_times(sample.weight) / sample.weight.sum(), 0, 1)
    spread = np.sqrt(share * (1 - share))
    spread[model.covariates.is_kind(Kind.SLOPE)] = 1
    spread[model.covariates.in_curves()] = 0
    return (1 + np.argsort(-np.abs(model.coefficients * spread)[1:], kind="stable")[:MAX_EFFECTS]).tolist()


def _delay_curves(model: FittedModel, snapshot: Snapshot) -> tuple[DelayCurve, DelayCurve]:
    """The fitted curve, and Lynden-Bell's nonparametric one."""
    window, seen = model.metadata.window, snapshot.delay_sample.take(snapshot.delay_sample.converted)
    fitted = observed = DelayCurve(np.empty(0), np.empty(0))
    if len(seen) == 0:
        return fitted, observed
    shortest = min(max(float(np.quantile(seen.delay, 0.005)), snapshot.floor), window / 10)
    seconds, horizon = np.geomspace(shortest, window, _CURVE_POINTS), min(snapshot.oldest_age, window)
    if horizon > shortest:
        known = np.append(seconds[seconds < horizon], horizon)
        observed = DelayCurve(known, lynden_bell(seen.delay, seen.age, seen.weight, known))
    if model.delay is not None:
        sample = snapshot.click_sample.take(np.arange(min(len(snapshot.click_sample), _CURVE_CLICKS)))
        matrix = sample.matrix()
        arrived = model.delay.arrivals(matrix, sample.weight * odds_parts(matrix.times(model.coefficients))[0])
        fitted = DelayCurve(seconds, np.array([arrived(age) for age in seconds]) / arrived(window))
    return fitted, observed


def lynden_bell(delay: Floats, age: Floats, weight: Floats, at: Floats) -> Floats:
    """Estimate ``cdf(at) / cdf(oldest age)`` from delays that are truncated by ``delay <= age``.

    This is the Kaplan-Meier product in reverse time: ``Π (1 - n(d) / R(d))`` over the delays ``d > at``, where ``n(d)``
    counts the delays equal to ``d``, and ``R(d)`` the converters with ``delay <= d <= age``.
    """
    delays, which = np.unique(delay, return_inverse=True)
    events = np.bincount(which, weight, len(delays))
    too_young = np.bincount(np.searchsorted(delays, age, side="right"), weight, len(delays) + 1)[:-1]
    at_risk = np.maximum(np.cumsum(events - too_young), events)
    beyond = np.append(np.cumprod((1 - events / at_risk)[::-1])[::-1], 1.0)
    return beyond[np.searchsorted(delays, at, side="right")]
