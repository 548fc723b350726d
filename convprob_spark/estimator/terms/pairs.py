"""The pairs of an interaction that are common enough for a term."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.backends.passes import ChecksummedBlocks, PassTracker
from convprob_spark.errors import InputError, quote
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.terms import Interaction
from convprob_spark.estimator.steps import encoding
from convprob_spark.estimator.steps.snapshot import Snapshot

_PAIRS_PER_BUCKET = 500_000

Counts = tuple[Integers, Floats]
"""The keys of some pairs, and the number of clicks that each has."""


def frequent(pairs: Interaction, counts: Counts, min_count: int) -> Integers:
    """Return the indices of the keys that get a term, commonest first."""
    keys, clicks = counts
    places = np.flatnonzero(pairs.is_known(keys) & (clicks >= min_count * (1 - 1e-9)) & (clicks > 0))
    # Counts are rounded, and ties go by key, so that the order of the rows cannot change that of the terms.
    return places[np.lexsort((keys[places], -clicks[places].astype(np.float32)))]


def count_pairs(
    snapshot: Snapshot, wanted: Sequence[Interaction], room: int, min_count: int, tracker: PassTracker
) -> tuple[Interaction, ...]:
    """Count by a shuffle, so that the driver never holds the rare pairs, nor more than ``room`` of the others."""
    if not wanted:
        return ()
    rows = snapshot.input_stats.rows
    sizes = [1 + min(rows, pairs.first.size * pairs.second.size) // _PAIRS_PER_BUCKET for pairs in wanted]
    with ExitStack() as cleanup:
        grouped = snapshot.clicks.regroup(partial(_buckets, snapshot.covariates, wanted, sizes))
        cleanup.callback(grouped.release)
        fingerprint = snapshot.input_stats.fingerprint * sum(sizes)  # Every block adds to every bucket.
        buckets = tracker.track(ChecksummedBlocks(grouped, fingerprint), "Counting pairs")
        widths = buckets.sum(partial(_count_frequent, wanted, min_count))
        if (excess := sum(widths.values()) - room) > 0:
            largest = max(sorted(widths), key=widths.__getitem__)
            raise InputError(
                f"The model would have {encoding.MAX_TERMS + excess:,} coefficients, and the limit is "
                f"{encoding.MAX_TERMS:,}. The interaction {quote(wanted[largest].name)} has {widths[largest]:,} pairs. "
                f"Raise --min-count (now {min_count}), or leave it out of --interactions."
            )
        collected = buckets.sum(partial(_collect_frequent, wanted, min_count))
    counted = []
    for j, pairs in enumerate(wanted):
        counts = _merged(collected[j])
        counted.append(replace(pairs, pairs=tuple(counts[0][frequent(pairs, counts, min_count)].tolist())))
    return tuple(counted)


@dataclass(frozen=True)
class _Bucket:
    """The counts of some of one interaction's keys."""

    interaction: int
    parts: list[Counts]
    fingerprint: int

    def __add__(self, other: "_Bucket") -> "_Bucket":
        parts = self.parts + other.parts
        # Merging at every step would take quadratic time.
        if sum(len(keys) for keys, _ in parts) > 2 * len(parts[0][0]):
            parts = [_merged(parts)]
        return _Bucket(self.interaction, parts, self.fingerprint + other.fingerprint)


def _merged(parts: list[Counts]) -> Counts:
    keys, which = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    return keys, np.bincount(which, np.concatenate([clicks for _, clicks in parts]))


def _buckets(
    covariates: Covariates, wanted: Sequence[Interaction], sizes: list[int], block: Block
) -> Iterator[tuple[int, _Bucket]]:
    for j, (pairs, size) in enumerate(zip(wanted, sizes, strict=True)):
        by_row = pairs.key(covariates.positions(block, pairs.first), covariates.positions(block, pairs.second))
        keys, clicks = _merged([(by_row, block.weight)])
        buckets = sum(pairs.split(keys)) % size
        for bucket in range(size):
            own = buckets == bucket
            yield sum(sizes[:j]) + bucket, _Bucket(j, [(keys[own], clicks[own])], block.fingerprint)


def _collect_frequent(wanted: Sequence[Interaction], min_count: int, bucket: _Bucket) -> dict[int, list[Counts]]:
    keys, clicks = counts = _merged(bucket.parts)
    places = frequent(wanted[bucket.interaction], counts, min_count)
    return {bucket.interaction: [(keys[places], clicks[places])]}


def _count_frequent(wanted: Sequence[Interaction], min_count: int, bucket: _Bucket) -> dict[int, int]:
    return {bucket.interaction: len(frequent(wanted[bucket.interaction], _merged(bucket.parts), min_count))}
