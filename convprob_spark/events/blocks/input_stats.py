"""Statistics from the first read of the raw blocks: the span of time, numeric moments and level counts."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from convprob_spark.additive import Additive, add
from convprob_spark.arrays import Floats, Integers
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.blocks.click_days import ClickDays
from convprob_spark.events.blocks.raw import RawBlock
from convprob_spark.events.columns.values import Level, LevelColumn
from convprob_spark.events.faults import SetAside
from convprob_spark.kernels import moments, plain

MAX_COUNTED_LEVELS = 20_000
"""A column with more levels is counted by a shuffle, so that the driver never holds its rare ones."""
_DAY, _HOUR = DAY * MICROS, 3600 * MICROS
_PLACEHOLDER_DELAY = 3650 * _DAY


@dataclass(frozen=True)
class Span:
    """The times of the first and the last click, in microseconds since 1970."""

    first: int
    last: int
    clocks: frozenset[int] | None = None
    """The clicks' distinct times of day in UTC, or None if there are over two. Plain dates have one or two."""
    has_finer_delays: bool = False
    """Whether the clicks look like plain dates, while some delay is not a whole number of days."""
    days: ClickDays | None = field(default=None, compare=False)

    @classmethod
    def of(cls, clicks: Integers, delays: Integers | None = None) -> "Span | None":
        if not len(clicks):
            return None
        span = cls(int(clicks.min()), int(clicks.max()), days=ClickDays.of(clicks))
        if delays is None or _clocks(clicks[:50]) is None:
            return span
        parts = delays[delays < _PLACEHOLDER_DELAY] % _DAY
        is_finer = not np.isin(parts, (0, _HOUR, _DAY - _HOUR)).all()  # Daylight saving shifts midnight by an hour.
        return replace(span, clocks=_clocks(clicks), has_finer_delays=is_finer)

    def __add__(self, other: "Span") -> "Span":
        span = Span(min(self.first, other.first), max(self.last, other.last), days=add(self.days, other.days))
        if self.clocks is None or other.clocks is None or len(clocks := self.clocks | other.clocks) > 2:
            return span
        return replace(span, clocks=clocks, has_finer_delays=self.has_finer_delays or other.has_finer_delays)


def _clocks(times: Integers) -> frozenset[int] | None:
    clocks = np.unique(times % _DAY)
    return frozenset(clocks.tolist()) if len(clocks) <= 2 else None


def settle_as_of(given: int | None, usable_clicks: Span, end_of_date: Callable[[int], int] | None = None) -> int:
    """Return the as-of of a fit, scores or a nowcast: the one given, or else the time of the latest usable click.

    If the clicks are plain dates and their conversions have times, ``end_of_date`` moves that time to the end of its
    day.
    """
    if given is not None:
        return given
    is_dated = usable_clicks.clocks is not None and usable_clicks.has_finer_delays
    return end_of_date(usable_clicks.last) if is_dated and end_of_date else usable_clicks.last


@dataclass(frozen=True)
class Longest:
    micros: int

    def __add__(self, other: "Longest") -> "Longest":
        return Longest(max(self.micros, other.micros))


@dataclass(frozen=True)
class Moments:
    """The weighted moments of each numeric column, over the values that are present."""

    weight: Floats
    mean: Floats
    squares: Floats
    """The sum of squared deviations from the mean. Raw squares would lose a column like 20000 ± 10 to rounding."""
    low: Floats
    high: Floats
    missing: Floats

    @classmethod
    def of(cls, values: Floats, weight: Floats) -> "Moments":
        table = np.zeros((6, len(values)))
        for j, column in enumerate(values):
            total, mean, squares, missing = moments(plain(column), plain(weight))
            low, high = np.fmin.reduce(column, initial=np.inf), np.fmax.reduce(column, initial=-np.inf)
            table[:, j] = total, mean, squares, low, high, missing
        return cls(*table)

    def __add__(self, other: "Moments") -> "Moments":
        weight = self.weight + other.weight
        share = np.divide(other.weight, weight, out=np.zeros_like(weight), where=weight > 0)
        with np.errstate(over="ignore", invalid="ignore"):
            gap = other.mean - self.mean
            mean = self.mean + gap * share
            squares = self.squares + other.squares + gap**2 * self.weight * share
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Moments(weight, mean, squares, low, high, self.missing + other.missing)


@dataclass(frozen=True)
class LevelCounts:
    counts: dict[Level, float] | None
    """None once there are more than ``MAX_COUNTED_LEVELS``."""

    @classmethod
    def of(cls, column: LevelColumn, weight: Floats | None) -> "LevelCounts":
        if len(column.dictionary) > MAX_COUNTED_LEVELS:
            return cls(None)
        return cls(_count_levels(column, weight))

    def __add__(self, other: "LevelCounts") -> "LevelCounts":
        if self.counts is None or other.counts is None:
            return LevelCounts(None)
        counts = add(self.counts, other.counts)
        return LevelCounts(counts if len(counts) <= MAX_COUNTED_LEVELS else None)


@dataclass(frozen=True)
class InputStats(Additive):
    rows: int
    entries: int
    """The total size of the blocks' dictionaries of levels."""
    set_aside: SetAside
    preceded: int
    fingerprint: int
    timely: int
    late: int
    """``timely`` and ``late`` count the conversions within the window and beyond it, up to any as-of."""
    weight: float
    timed_weight: float
    """The weight of the rows that have a conversion, however late."""
    longest_delay: Longest
    span: Span | None
    moments: Moments
    levels: tuple[LevelCounts, ...]
    ledger_entries: int = 0

    @classmethod
    def of(cls, window: float, as_of: int | None, block: RawBlock) -> "InputStats":
        rows, converts = len(block.click), np.flatnonzero(block.delay < _PLACEHOLDER_DELAY)
        weight, delays = np.ones(rows) if block.weight is None else block.weight, block.delay[converts]
        longest = Longest(int(delays.max(initial=0)))
        delays = delays if as_of is None else delays[delays <= as_of - block.click[converts]]
        timely = int((delays <= round(window * MICROS)).sum())
        return cls(
            rows,
            sum(len(column.dictionary) for column in block.covariates.categories),
            block.set_aside,
            block.preceded,
            block.fingerprint,
            timely,
            len(delays) - timely,
            float(weight.sum()),
            float(weight[converts].sum()),
            longest,
            Span.of(block.click, block.delay),
            Moments.of(block.covariates.values, weight),
            tuple(LevelCounts.of(column, block.weight) for column in block.covariates.categories),
            len(block.ledger or ()),
        )


def _count_levels(column: LevelColumn, weight: Floats | None) -> dict[Level, float]:
    totals = np.bincount(column.indices, weight, minlength=len(column.dictionary) + 1).tolist()
    counts: dict[Level, float] = {}
    for level, total in zip(column.levels(), totals, strict=True):
        if total > 0:
            counts[level] = counts.get(level, 0) + total
    return counts


@dataclass
class LevelBucket:
    """The counts of those levels of one column that hash to one bucket."""

    column: int
    counts: dict[Level, float]
    fingerprint: int
    """The total of the fingerprints of the blocks that were counted."""

    def __add__(self, other: "LevelBucket") -> "LevelBucket":
        # In place, since a copy for every block would take quadratic time. Each bucket is added once.
        for level, count in other.counts.items():
            self.counts[level] = self.counts.get(level, 0) + count
        self.fingerprint += other.fingerprint
        return self


def level_buckets(columns: list[int], buckets: int, block: RawBlock) -> Iterator[tuple[int, LevelBucket]]:
    for j in columns:
        parts: list[dict[Level, float]] = [{} for _ in range(buckets)]
        for level, count in _count_levels(block.covariates.categories[j], block.weight).items():
            parts[zlib.crc32((level or "").encode()) % buckets][level] = count
        for bucket, counts in enumerate(parts):
            yield j * buckets + bucket, LevelBucket(j, counts, block.fingerprint)
