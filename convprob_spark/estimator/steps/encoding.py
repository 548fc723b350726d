"""Choosing the scaling and the vocabularies from the statistics of the input."""

from contextlib import ExitStack
from functools import partial

import numpy as np

from convprob_spark.backends.blocks import Blocks
from convprob_spark.backends.passes import ChecksummedBlocks, PassTracker
from convprob_spark.errors import InputError, quote
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.terms import Categorical, Numeric
from convprob_spark.events.blocks.input_stats import InputStats, LevelBucket, Moments, level_buckets
from convprob_spark.events.blocks.raw import RawBlock
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.columns.values import Level

MAX_TERMS = 4_000_000
_ROWS_PER_BUCKET = 500_000
_REACH = 6
"""Beyond the observed range, a number is clipped at this many standard deviations from its mean."""

Vocabulary = tuple[list[tuple[Level, float]], bool]
"""A column's frequent levels with their counts, and whether it has others."""


def choose_covariates(
    raw: Blocks[RawBlock], input_stats: InputStats, columns: Columns, min_count: int, tracker: PassTracker
) -> Covariates:
    numerics = tuple(_numeric(name, input_stats.moments, j) for j, name in enumerate(columns.numbers))
    vocabularies = {
        j: _frequent(levels.counts, min_count)
        for j, levels in enumerate(input_stats.levels)
        if levels.counts is not None
    }
    large = [j for j in range(len(columns.categorical)) if j not in vocabularies]
    if large:
        with ExitStack() as cleanup:
            count = 4 + input_stats.rows // _ROWS_PER_BUCKET
            fingerprint = input_stats.fingerprint * count * len(large)  # Every block adds to every bucket.
            buckets = ChecksummedBlocks(raw.regroup(partial(level_buckets, large, count)), fingerprint)
            cleanup.callback(buckets.release)
            counted = tracker.track(buckets, "Counting levels")
            sizes = counted.sum(partial(_count_frequent, min_count))
            _check_size({j: len(levels) for j, (levels, _) in vocabularies.items()} | sizes, columns, min_count)
            vocabularies |= counted.sum(partial(_collect_frequent, min_count))
    _check_size({j: len(levels) for j, (levels, _) in vocabularies.items()}, columns, min_count)
    categoricals = tuple(_categorical(name, vocabularies[j]) for j, name in enumerate(columns.categorical))
    return Covariates(columns, numerics, categoricals)


def _numeric(name: str, moments: Moments, j: int) -> Numeric:
    if moments.weight[j] == 0:
        return Numeric(name, 0.0, 0.0, has_missing=False)
    varies = moments.low[j] < moments.high[j]
    scale = float(np.sqrt(moments.squares[j] / moments.weight[j])) if varies else 0.0
    if not np.isfinite(scale):
        raise InputError(
            f"Column {quote(name)} spans {moments.low[j]:g} to {moments.high[j]:g}, which is too wide to scale. "
            "Rescale it, or turn placeholder values into nulls."
        )
    mean = float(moments.mean[j])
    limits = min(float(moments.low[j]), mean - _REACH * scale), max(float(moments.high[j]), mean + _REACH * scale)
    return Numeric(name, mean, scale, bool(moments.missing[j] > 0), limits)


def _frequent(counts: dict[Level, float], min_count: int) -> Vocabulary:
    # Fractional weights add up differently in each order, so the comparison allows for rounding.
    frequent = [(level, count) for level, count in counts.items() if count >= min_count * (1 - 1e-9)]
    return frequent, len(frequent) < len(counts)


def _count_frequent(min_count: int, bucket: LevelBucket) -> dict[int, int]:
    return {bucket.column: len(_frequent(bucket.counts, min_count)[0])}


def _collect_frequent(min_count: int, bucket: LevelBucket) -> dict[int, Vocabulary]:
    return {bucket.column: _frequent(bucket.counts, min_count)}


def _check_size(sizes: dict[int, int], columns: Columns, min_count: int) -> None:
    if sum(sizes.values()) > MAX_TERMS:
        largest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"The model would have about {sum(sizes.values()):,} coefficients, and the limit is {MAX_TERMS:,}. "
            f"Column {quote(columns.categorical[largest])} has {sizes[largest]:,} levels. "
            f"Raise --min-count (now {min_count}), or leave that column out."
        )


def _categorical(name: str, vocabulary: Vocabulary) -> Categorical:
    counts, has_pool = vocabulary
    # Counts are rounded, and ties go by name, so that the order of the rows cannot change the reference.
    rounded = {count: -float(f"{count:.10g}") for count in {count for _, count in counts}}
    ranked = sorted(counts, key=lambda entry: (rounded[entry[1]], entry[0] or ""))
    return Categorical(name, tuple(level for level, _ in ranked), bool(has_pool))
