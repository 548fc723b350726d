"""The moments to which a backtest rewinds a log. Times are in microseconds, and dates in days since 1970."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers
from convprob_spark.backends.blocks import Blocks
from convprob_spark.durations import DAY, MICROS, describe_duration
from convprob_spark.errors import InputError
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.events.blocks.raw import RawBlock, screen
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.orders.ledger import Ledger
from convprob_spark.events.times.zones import to_utc
from convprob_spark.nowcast.grouping import day_of

MATURE, YOUNG = "mature", "young"
_MIN_DAYS = 7
"""The log's age at the first moment."""
_DAY = DAY * MICROS
_BINS = 4096


@dataclass(frozen=True)
class Moment:
    """The end of a day that has clicks."""

    as_of: int
    day: int
    log_days: int
    """The days from the first click's date to ``day``, both included."""
    stage: str
    """``YOUNG`` if the log is younger than its window, and otherwise ``MATURE``."""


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

    def day_ends(self, zone: tzinfo, window: int) -> list[Moment]:
        """Return every possible moment, from the log's seventh day on."""
        first, days = self.span().first, sorted(self.rows_by_day)
        return [
            Moment(time, day, day - days[0] + 1, YOUNG if time - first < window else MATURE)
            for day, time in zip(days, end_of_days(days, zone), strict=True)
            if day - days[0] + 1 >= _MIN_DAYS
        ]

    def too_short(self, purpose: str, wait: int) -> InputError:
        """``wait`` is how long the log must go on after a moment. It is 0 if the labels are final."""
        span = describe_duration((self.span().last - self.span().first) / MICROS)
        cause = f"The clicks span {span}, which is too short to {purpose}. That takes"
        if not wait:
            return InputError(f"{cause} over {_MIN_DAYS} days of clicks. Use a longer log.")
        return InputError(
            f"{cause} {_MIN_DAYS} days of clicks, and then {describe_duration(wait / MICROS)} for their conversions to "
            "come. Use a longer log or a shorter --window. If the log holds every conversion that will ever come, pass "
            "--labels-final."
        )


def read_calendar(log: ClickLog, window: int, as_of: int | None) -> Calendar:
    calendar = log.events().sum(partial(_calendar, log.columns, log.spec.times.zone(), window, as_of))
    return calendar or Calendar(None, None, {})


def _calendar(columns: Columns, zone: tzinfo, window: int, as_of: int | None, events: pa.RecordBatch) -> Calendar:
    block, usable, _ = screen(events, columns, as_of)
    click, delay = block.click[usable], block.delay[usable]
    days, rows = np.unique(day_of(click, zone), return_counts=True)
    ledger = (block.ledger or Ledger.empty()).of_clicks(usable)
    later = (click[ledger.click] + ledger.delay.astype(np.int64))[ledger.delay <= window]
    conversions = Span.of(np.append((click + delay)[delay <= window], later))
    return Calendar(Span.of(click, delay), conversions, dict(zip(days.tolist(), rows.tolist(), strict=True)))


def end_of_days(days: Sequence[int], zone: tzinfo) -> list[int]:
    """Return the last microsecond of each date."""
    return list((to_utc((np.array(days) + 1.0) * _DAY, zone).astype(np.int64) - 1).tolist())


def spread_over_stages(possible: Sequence[Moment], steps: int) -> list[Moment]:
    """Choose up to ``steps`` moments. A quarter are young, if the log allows, and each stage's are evenly spread."""

    def middles(moments: Sequence[Moment], parts: int) -> list[Moment]:
        parts = min(parts, len(moments))
        return [moments[(2 * part + 1) * len(moments) // (2 * parts)] for part in range(parts)]

    young, mature = ([moment for moment in possible if moment.stage == stage] for stage in (YOUNG, MATURE))
    young = middles(young, max(steps // 4, steps - len(mature)))
    return young + middles(mature, steps - len(young))


def click_time_quantiles(blocks: Blocks[RawBlock], span: Span, steps: int) -> tuple[int, ...]:
    """Return the exact weighted quantiles ``1/steps, ..., 1`` of the click times, without repeats.

    Each pass narrows the range of every quantile with a histogram.
    """
    low, high = np.full(steps, span.first - 1), np.full(steps, span.last)
    while (high - low > 1).any():
        strides = -((low - high) // _BINS)
        grid = np.minimum(low[:, None] + strides[:, None] * np.arange(1, _BINS + 1), high[:, None])
        edges = np.union1d(grid, span.last)
        cumulative = np.cumsum(blocks.sum(partial(_histogram, edges), 8 * len(edges)))
        targets = cumulative[-1] * np.arange(1, steps + 1) / steps * (1 - 1e-12)
        high = edges[np.searchsorted(cumulative, targets)]
        low = np.maximum(low, high - strides)
    return tuple(np.unique(high).tolist())


def _histogram(edges: Integers, block: RawBlock) -> Floats:
    return np.bincount(np.searchsorted(edges, block.click), block.weight, minlength=len(edges))
