"""What the first read of the raw blocks finds: the span of time, the numbers' moments and the levels' counts."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers
from convprob_spark.design.faults import SetAside
from convprob_spark.design.raw import RawBlock
from convprob_spark.design.values import Level, LevelColumn
from convprob_spark.durations import DAY, MICROS

MAX_COUNTED_LEVELS = 20_000
"""A column with more levels is counted by a shuffle, so that the driver never holds its rare ones."""
_PLACEHOLDER_DELAY = 3650 * DAY * MICROS


@dataclass(frozen=True)
class Span:
    first: int
    last: int

    @classmethod
    def of(cls, clicks: Integers) -> "Span | None":
        return cls(int(clicks.min()), int(clicks.max())) if len(clicks) else None

    def __add__(self, other: "Span") -> "Span":
        return Span(min(self.first, other.first), max(self.last, other.last))


def settle_as_of(given: int | None, usable_clicks: Span) -> int:
    """The as-of of a fit, of scores and of a nowcast: the user's, or else the time of the latest usable click."""
    return usable_clicks.last if given is None else given


@dataclass(frozen=True)
class Moments:
    """The weighted moments of each numeric column, over the values that are present."""

    weight: Floats
    mean: Floats
    squares: Floats
    """About the mean: raw squares would lose a column like 20000 ± 10."""
    low: Floats
    high: Floats
    missing: Floats

    @classmethod
    def of(cls, values: Floats, weight: Floats) -> "Moments":
        table = np.zeros((6, len(values)))
        for j, column in enumerate(values):
            present = ~np.isnan(column)
            x, w = (column, weight) if present.all() else (column[present], weight[present])
            if len(x) == 0:
                table[:, j] = 0, 0, 0, np.inf, -np.inf, len(column)
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                mean = w @ x / w.sum()
                squares = w @ (x.astype(np.float64) - mean) ** 2
            table[:, j] = w.sum(), mean, squares, x.min(), x.max(), len(column) - len(x)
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
        counts = dict(self.counts)
        for level, count in other.counts.items():
            counts[level] = counts.get(level, 0) + count
        return LevelCounts(counts if len(counts) <= MAX_COUNTED_LEVELS else None)


@dataclass(frozen=True)
class InputStats(Additive):
    rows: int
    entries: int
    """In all the blocks' dictionaries together."""
    set_aside: SetAside
    preceded: int
    fingerprint: int
    timely: int
    late: int
    """The rows with a conversion within the window, and beyond it. Without an as-of, any that the log holds."""
    span: Span | None
    moments: Moments
    levels: tuple[LevelCounts, ...]

    @classmethod
    def of(cls, window: float, as_of: int | None, block: RawBlock) -> "InputStats":
        rows, converts = len(block.click), np.flatnonzero(block.delay < _PLACEHOLDER_DELAY)
        delays = block.delay[converts]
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
            Span.of(block.click),
            Moments.of(block.covariates.values, np.ones(rows) if block.weight is None else block.weight),
            tuple(LevelCounts.of(column, block.weight) for column in block.covariates.categories),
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
    """The counts of those levels of one column that hash alike."""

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
