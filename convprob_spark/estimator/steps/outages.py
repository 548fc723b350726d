"""Keep the days of a broken feed out of a fit.

A click is observed only up to its first outage, as if the as-of were then, and a click that was made during one is
left out. Such censoring has nothing to do with whether a click converts, so it adds no bias.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.durations import DAY, MICROS
from convprob_spark.estimator.design.block import Block
from convprob_spark.events.blocks.raw import NEVER
from convprob_spark.events.outages import Outage
from convprob_spark.events.times.zones import to_utc
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.changes.feed import Kind, examine_log
from convprob_spark.nowcast.changes.margins import Dates, Margins
from convprob_spark.nowcast.grouping import day_of
from convprob_spark.nowcast.segments import Segments


def block_margins(calendar: Calendar, size: int, series: Integers, block: Block) -> Margins:
    click, weight, rows = calendar.as_of - block.elapsed, block.weight, np.flatnonzero(block.converted)
    conversions = rows, day_of(click[rows] + block.delay[rows] * MICROS, calendar.zone), weight[rows]
    declared = None if block.until is None else weight * (block.until == 0)
    return Margins.of(Dates.of(calendar), size, series, day_of(click, calendar.zone), weight, declared, conversions)


@dataclass(frozen=True)
class Gaps:
    """The outages that the log itself shows."""

    segments: Segments
    outages: tuple[Outage, ...] = ()
    midnights: Integers | None = None
    """The first moment of each date that was examined."""
    starts: Integers | None = None
    """By segment, and by one more than a click's index of date: when the next outage starts, or ``NEVER``."""

    @classmethod
    def of(cls, segments: Segments, margins: Margins) -> "Gaps":
        calendar = segments.calendar
        whole, own = examine_log(margins, Dates.of(calendar))
        days = Dates.of(calendar).first + np.arange(own.kind.shape[1])
        edges = np.append(to_utc(days * float(DAY * MICROS), calendar.zone).astype(np.int64), calendar.as_of + 1)
        outages = tuple(
            Outage(int(edges[run.start]), int(edges[run.stop]), {} if feed is whole else segments.group(series), False)
            for feed in (whole, own)
            for series, kind, run in feed.runs()
            if kind is not Kind.SURGE and feed.is_own[series, run].any()
        )
        starts = np.where(np.isin(own.kind, (Kind.GAP, Kind.LAG)), edges[:-1], NEVER)
        starts = np.minimum.accumulate(starts[:, ::-1], axis=1)[:, ::-1]
        return cls(segments, outages, edges[:-1], np.column_stack([starts[:, 0], starts]))

    def ages(self, step: float, block: Block) -> Floats:
        """For how long each click was observed before these outages and the declared ones. Negative during one.

        ``step`` is the resolution of a log of dates or hours.
        """
        until = np.full(len(block), NEVER) if block.until is None else block.until
        if self.outages and self.starts is not None and self.midnights is not None:
            click = self.segments.calendar.as_of - block.elapsed
            start = self.starts[self.segments.of(block.codes), self.midnights.searchsorted(click, "right")]
            until = np.minimum(until, start - click)
        unit = round(step * MICROS) or 1
        return np.asarray(np.minimum(block.age, (until // unit * unit - 1) / MICROS))

    def censor(self, step: float, blocks: Iterator[Block]) -> Iterator[Block]:
        for block in blocks:
            age = self.ages(step, block)
            censored = replace(block, age=age, delay=np.where(block.delay <= age, block.delay, np.nan), until=None)
            yield censored if age.min() >= 0 else replace(censored.take(age >= 0), fingerprint=block.fingerprint)
