"""A bounded sample that depends on what the rows hold, not on their order, partition or repetition.

It is the distinct rows with the smallest hashes, each with the total weight of its copies, and their mean value.
"""

from dataclasses import dataclass, replace

import numpy as np

from convprob_spark import kernels
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.estimator.design.block import Block
from convprob_spark.events.columns.amounts import as_counted

_MOST_PARTS = 100


def row_hashes(block: Block) -> Integers:
    keys = np.zeros(len(block), np.uint64)
    followed = () if block.followed is None else (block.followed,)
    for numbers in (*block.values, block.elapsed, block.delay, *block.codes, *followed):
        kernels.mix_column(kernels.plain(numbers.astype(np.float64, copy=False)), keys)
    return keys


def weighted_fingerprint(keys: Integers, weight: Floats) -> int:
    """A checksum of the rows that have these ``row_hashes`` and weights. Checksums of several blocks add up."""
    return int(kernels.keyed_sum(kernels.plain(weight), keys | np.uint64(1)))


class Sampler:
    """Takes each block's candidates for a sample, skipping rows whose hashes are already known to be too large.

    The final sample does not depend on which blocks a sampler has seen, so threads may share one, and tasks copy it.
    """

    def __init__(self, size: int) -> None:
        self._size, self._smallest = size, np.empty(0, np.uint64)

    def __call__(self, block: Block, keys: Integers, among: Mask | bool = True) -> "Sample":
        smallest = self._smallest
        ceiling = smallest[-1] if len(smallest) == self._size else np.uint64(2**64 - 1)
        rows = np.flatnonzero((keys <= ceiling) & among)
        if len(rows):
            seen = np.sort(np.concatenate([smallest, keys[rows]]))
            self._smallest = seen[np.append(True, seen[1:] != seen[:-1])][: self._size]
        return Sample.of(block.take(rows), keys[rows], self._size)


@dataclass(frozen=True)
class Sample:
    size: int
    parts: tuple[tuple[Integers, Block], ...]
    ceiling: np.uint64 | None = None
    """No row with a larger hash can be among the smallest."""

    @classmethod
    def of(cls, block: Block, keys: Integers, size: int) -> "Sample":
        return cls(size, ((keys, block),))

    def __add__(self, other: "Sample") -> "Sample":
        parts = other.parts
        if self.ceiling is not None:
            parts = tuple((keys[keys <= self.ceiling], block.take(keys <= self.ceiling)) for keys, block in parts)
        merged = replace(self, parts=self.parts + parts)
        is_long = len(merged.parts) > _MOST_PARTS or sum(len(keys) for keys, _ in merged.parts) > 1.5 * self.size
        return merged._cut() if is_long else merged

    def rows(self) -> Block:
        """Return the rows in order of their hashes, so that any prefix is a random sample too."""
        return self._cut().parts[0][1]

    def _cut(self) -> "Sample":
        whole = Block.concatenate([block for _, block in self.parts])
        every_key = np.concatenate([keys for keys, _ in self.parts])
        keys, first, copy_of = np.unique(every_key, return_index=True, return_inverse=True)
        weights = np.bincount(copy_of, whole.weight)[: self.size]
        kept = replace(whole.take(first[: self.size]), weights=weights)
        if whole.amounts is not None:
            kept = replace(
                kept, amounts=np.bincount(copy_of, whole.weight * as_counted(whole.amounts))[: self.size] / weights
            )
        ceiling = keys[self.size - 1] if len(keys) >= self.size else None
        return Sample(self.size, ((keys[: self.size], kept),), ceiling)
