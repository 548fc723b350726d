"""The moments to which --nowcast and --forward rewind a log. Each is the end of a day that has clicks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Additive
from convprob_spark.durations import DAY, MICROS, describe_duration
from convprob_spark.errors import InputError
from convprob_spark.events.blocks.input_stats import Span, settle_as_of
from convprob_spark.events.blocks.raw import screen
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.times.zones import to_utc
from convprob_spark.nowcast.grouping import day_of

DEFAULT_STEPS = 8
WEEK = 7
"""How many click days are graded at a moment, and how many days the log must have at the first moment."""
MATURE, YOUNG = "mature", "young"
_DAY = DAY * MICROS


@dataclass(frozen=True)
class Moment:
    as_of: int
    day: int
    """The date that ends at the as-of, in days since 1970."""
    log_days: int
    """The days from the first click's to that one, both included."""
    stage: str
    """``YOUNG`` if the log is younger than its window, and otherwise ``MATURE``."""
    click_days: tuple[int, ...]
    """The days that are graded: those of the last week that have clicks, and whose windows may be open."""


@dataclass(frozen=True)
class Calendar(Additive):
    """When a log's usable clicks were made, and when their conversions came."""

    clicks: Span | None
    conversions: Span | None
    rows_by_day: dict[int, int]

    def span(self) -> Span:
        if self.clicks is None:
            raise InputError(
                "There is no click with readable times. Check the input, --where, --as-of and --time-format."
            )
        return self.clicks


def check_steps(steps: int) -> None:
    if not 1 <= steps <= 1000:
        raise InputError(f"--steps is {steps}. Give a number from 1 to 1,000.")


def final_label_warnings(calendar: Calendar, labels_final: bool) -> Iterator[str]:
    clicks, conversions = calendar.clicks, calendar.conversions
    if labels_final and clicks and conversions and conversions.last <= clicks.last:
        yield (
            "No conversion comes after the last click, so the labels may not be final. If they are not, every "
            "estimate looks too high. Leave out --labels-final."
        )


def open_ages(window: int) -> int:
    """Count the last click days that are graded. Under a short window, the older ones have nothing pending."""
    return min(WEEK, -(-window // _DAY))


def read_calendar(log: ClickLog, window: int, as_of: int | None) -> Calendar:
    """Read the log once. The window is in microseconds."""
    calendar = log.events().sum(partial(_calendar, log.columns, log.spec.times.zone(), window, as_of))
    return calendar or Calendar(None, None, {})


def _calendar(columns: Columns, zone: tzinfo, window: int, as_of: int | None, events: pa.RecordBatch) -> Calendar:
    block, usable, _ = screen(events, columns, as_of)
    click, delay = block.click[usable], block.delay[usable]
    days, rows = np.unique(day_of(click, zone), return_counts=True)
    conversions = Span.of((click + delay)[delay <= window])
    return Calendar(Span.of(click, delay), conversions, dict(zip(days.tolist(), rows.tolist(), strict=True)))


def choose_moments(
    calendar: Calendar, zone: tzinfo, window: int, as_of: int | None, steps: int, labels_final: bool
) -> list[Moment]:
    """Choose up to ``steps`` moments whose clicks all have final labels. A quarter are young, if the log allows."""
    span = calendar.span()
    latest = settle_as_of(as_of, span) - (0 if labels_final else window)
    possible = [moment for moment in day_ends(calendar, zone, window) if moment.as_of <= latest]
    if not possible:
        raise too_short("grade a nowcast", span.last - span.first, window, labels_final)
    young, mature = ([m for m in possible if m.stage == stage] for stage in (YOUNG, MATURE))
    young = _spread(young, max(steps // 4, steps - len(mature)))
    return young + _spread(mature, steps - len(young))


def day_ends(calendar: Calendar, zone: tzinfo, window: int) -> list[Moment]:
    """Return the end of each day that has clicks, from the log's seventh day on."""
    first, days = calendar.span().first, sorted(calendar.rows_by_day)
    ends = to_utc((np.array(days) + 1.0) * _DAY, zone).astype(np.int64) - 1

    def moment(day: int, time: int) -> Moment:
        graded = tuple(day - age for age in range(open_ages(window)) if day - age in calendar.rows_by_day)
        return Moment(time, day, day - days[0] + 1, YOUNG if time - first < window else MATURE, graded)

    return [m for m in map(moment, days, ends.tolist()) if m.log_days >= WEEK]


def _spread(moments: Sequence[Moment], count: int) -> list[Moment]:
    """Cut the moments into equal parts, and take the middle of each."""
    count = min(count, len(moments))
    return [moments[(2 * part + 1) * len(moments) // (2 * count)] for part in range(count)]


def too_short(purpose: str, span: int, window: int, labels_final: bool) -> InputError:
    cause = f"The clicks span {describe_duration(span / MICROS)}, which is too short to {purpose}. That takes"
    if labels_final:
        return InputError(f"{cause} over {WEEK} days of clicks. Use a longer log.")
    return InputError(
        f"{cause} {WEEK} days of clicks, and then {describe_duration(window / MICROS)} for their windows to close. Use "
        "a longer log or a shorter --window. If the log holds every conversion that will ever come, pass "
        "--labels-final."
    )
