"""Warnings about times which suggest that the log does not hold every conversion up to its as-of."""

from collections.abc import Iterator

import numpy as np

from convprob_spark.durations import DAY, MICROS, describe_duration
from convprob_spark.estimator.checks.strays import stray_warnings
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.delay.tail import Tail
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.events.outages import Outage
from convprob_spark.model.summary import describe_moment
from convprob_spark.nowcast.changes.notices import as_date, describe_dates, describe_series
from convprob_spark.nowcast.grouping import day_of

_MAX_LATE_SHARE = 0.1
_NAMED = 5
_MIN_EXPECTED_EVENTS = 12
"""An interval with this many expected events is empty by chance once in 160,000."""


def time_warnings(
    snapshot: Snapshot, delay: Delay | None, tail: Tail | None, window: float, unit_guessed: bool
) -> Iterator[str]:
    if delay is not None and tail is not None:
        yield _young_log(snapshot, delay, tail, window, unit_guessed)
    timely, late = snapshot.input_stats.timely, snapshot.input_stats.late
    if late > max(_MAX_LATE_SHARE * (timely + late), 5):
        yield (
            f"{late:,} of the log's {timely + late:,} conversions came more than {describe_duration(window)} after "
            "their click, which is beyond the window, so they count as none. To count them, use a longer --window."
        )
    silence = (snapshot.as_of - snapshot.span.last) / MICROS
    if delay is not None and silence > max(np.ceil(snapshot.calendar.reporting.period) * DAY, snapshot.oldest_age / 10):
        yield (
            f"The as-of is {describe_duration(silence)} after the last "
            "click. The fit takes conversions to be complete up to then; if they are not, use an earlier --as-of."
        )
    yield from _uneven_days(snapshot)
    yield from stray_warnings(snapshot.span, snapshot.as_of)
    if snapshot.found:
        yield _found_outages(snapshot)
    elif not snapshot.is_censored and snapshot.calendar.reporting.has_arrival_dates:
        yield from _lagging_feed(snapshot)


def _found_outages(snapshot: Snapshot) -> str:
    def describe(outage: Outage) -> str:
        first, last = map(as_date, day_of(np.array([outage.start, outage.end - 1]), snapshot.calendar.zone))
        return f"{describe_series(outage.group)} {describe_dates(first, None if outage.end > snapshot.as_of else last)}"

    latest = sorted(snapshot.found, key=lambda outage: -outage.end)
    more = [f"and {len(latest) - _NAMED:,} more"] * (len(latest) > _NAMED)
    consequence = "So the probabilities are too low"
    if snapshot.is_censored:
        left_out = snapshot.seen[0] - snapshot.stats.clicks
        consequence = (
            f"The fit followed each click only up to those days, and left out the {left_out:,.0f} made in them"
        )
    return (
        f"The conversion feed seems to be down or late for {'; '.join([*map(describe, latest[:_NAMED]), *more])}. "
        f"{consequence}. If tracking was down, declare that in --outages. If the conversion feed lags, pass "
        "--known-time, or an earlier --as-of."
    )


def _young_log(snapshot: Snapshot, delay: Delay, tail: Tail, window: float, unit_guessed: bool) -> str:
    consequence = (
        "they are taken from the model in --delay-prior. If delays have changed since, use a shorter --window"
        if tail.from_prior
        else f"the {delay.family.name} fit extrapolates to them, which may be far out. Use a longer log, a shorter "
        "--window, or an earlier model as --delay-prior"
    )
    may_be_longer = unit_guessed and snapshot.span.last < 7 * DAY * MICROS
    return (
        f"The log spans {describe_duration(snapshot.oldest_age)} and is younger than the window of "
        f"{describe_duration(window)}. It shows nothing of later conversions: {consequence}"
        f"{'; if its times are not seconds, pass --time-unit' * may_be_longer}."
    )


def _uneven_days(snapshot: Snapshot) -> Iterator[str]:
    """Detect dates read across a daylight-saving change, which makes their resolution look like hours."""
    clocks, hour = snapshot.span.clocks or {0}, 3600 * MICROS
    is_shifted = max(clocks) - min(clocks) in (hour, 23 * hour) and snapshot.oldest_age > 2 * DAY
    if is_shifted and not snapshot.span.has_finer_delays and snapshot.step < DAY:
        yield (
            "The log seems to have dates alone, and the clocks change between them. So they are taken for exact times, "
            "which biases the last days. Leave out --timezone, which dates alone do not need."
        )


def _lagging_feed(snapshot: Snapshot) -> Iterator[str]:
    """Detect clicks that continue after the last conversion for much longer than any recent gap in conversions."""
    sample = snapshot.delay_sample.take(snapshot.delay_sample.converted)
    arrivals = np.sort(snapshot.as_of - sample.elapsed + np.rint(sample.delay * MICROS).astype(np.int64))
    gaps = np.diff(arrivals[len(arrivals) // 2 :])
    if len(gaps) < 5:
        return
    silence = snapshot.span.last - arrivals[-1]
    resolution = snapshot.stats.resolution.value
    if silence > max(2 * gaps.max(), _MIN_EXPECTED_EVENTS * gaps.mean(), resolution, 600 * MICROS):
        yield (
            f"Conversions stop at about {describe_moment(arrivals[-1])}, and clicks go on for "
            f"{describe_duration(silence / MICROS)} more. If the conversion feed lags the clicks, the probabilities "
            "are too low. Set --as-of to the time up to which the feed is complete."
        )
