"""A block holds some tens of thousands of encoded clicks, as they are known at the as-of."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from convprob_spark import kernels
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.durations import DAY, MICROS
from convprob_spark.estimator.design.matrix import Matrix

_TILE_ROWS = 8192
_TILED_WIDTH = 256
_BY_ROW = ("values", "codes", "age", "delay", "weights", "elapsed", "followed", "amounts", "until")
"""The fields of a ``Block`` whose last axis is its rows."""


@dataclass(frozen=True)
class Scaling:
    varying: Integers
    """The columns of raw values that have a term, each with its centre and inverse scale."""
    centre: Floats
    inverse_scale: Floats
    flagged: Integers
    """The columns that have a missing indicator."""
    limits: Floats
    """``(varying, 2)``: the bounds to which values are clipped."""
    curved: Integers
    ramps: Floats
    """For each ramp of a curve, its column and its two ends."""

    def matrix(self, values: Floats, codes: Integers, width: int) -> Matrix:
        slopes = self.varying, self.centre, self.inverse_scale, self.limits
        dense = kernels.standardise(kernels.plain(values), *slopes, self.flagged, self.curved, self.ramps)
        return Matrix(dense, codes.astype(np.uint32, order="C"), width)


def observe(click: Integers, delay: Integers, as_of: int, window: float) -> tuple[Floats, Floats]:
    """Return each click's age and its delay, in seconds. The delay is NaN unless it is observed by ``as_of``."""
    return kernels.observe(kernels.plain(click), kernels.plain(delay), as_of, round(window * MICROS), MICROS)


@dataclass(frozen=True)
class Block:
    values: Floats
    """Raw numbers by column, which often fit a narrow type. They are scaled each time they are used."""
    codes: Integers
    age: Floats
    delay: Floats
    """NaN for a click that has not converted."""
    weights: Floats | None
    scaling: Scaling
    width: int
    elapsed: Integers
    """Microseconds from the click to the as-of: the age, without the window's cap."""
    fingerprint: int = 0
    """A checksum of the rows: see ``backends.passes``. It is 0 for a subset of another block."""
    followed: Mask | None = None
    """Under last-click attribution, whether a later click has superseded each click."""
    amounts: Floats | None = None
    """The value of each click's conversion, encoded as in ``events.columns.amounts``."""
    until: Integers | None = None
    """As in ``RawBlock``, until the declared outages have been applied to the ages."""
    since_first_download: int | None = None
    """For restated reports: the microseconds from the first download to the as-of."""

    def __len__(self) -> int:
        return len(self.age)

    @property
    def converted(self) -> Mask:
        return ~np.isnan(self.delay)

    def is_closed(self, window: float) -> Mask:
        return np.asarray(self.elapsed >= round(window * MICROS))

    def undated(self) -> tuple[Mask, Floats]:
        """Mark the conversions that the first download had already. Also return each click's age at that download.

        The delays of those conversions are estimates. All that is known is that they were no longer than that age.
        """
        if self.since_first_download is None:
            return np.zeros(len(self), bool), self.age
        then = np.minimum((self.elapsed - self.since_first_download) / MICROS, self.age)
        return (self.delay <= then) & (then >= DAY), then

    @property
    def weight(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights

    def matrix(self) -> Matrix:
        return self.scaling.matrix(self.values, self.codes, self.width)

    def take(self, rows: Mask | Integers) -> "Block":
        chosen = np.flatnonzero(rows) if rows.dtype == bool else rows
        return self._select(lambda array: array.take(chosen, axis=-1))

    def _arrays(self) -> dict[str, Any]:
        return {name: array for name in _BY_ROW if (array := getattr(self, name)) is not None}

    def _select(self, pick: Callable[[Any], Any]) -> "Block":
        return replace(self, fingerprint=0, **{name: pick(array) for name, array in self._arrays().items()})

    def tiles(self) -> Iterator["Block"]:
        """Yield slices that fit the processor's cache. A wide block stays whole, since each slice costs a Hessian."""
        size = _TILE_ROWS if self.width <= _TILED_WIDTH else max(len(self), 1)
        for start in range(0, len(self), size):
            yield self._select(itemgetter((..., slice(start, start + size))))

    def pooled(self, pools: Integers) -> "Block":
        return replace(self, codes=pools.take(self.codes), width=int(pools.max()) + 1)

    @staticmethod
    def concatenate(blocks: Sequence["Block"]) -> "Block":
        if any(block.weights is not None for block in blocks):
            blocks = [replace(block, weights=block.weight) for block in blocks]
        joined = blocks[0]._arrays()
        for name in joined:
            joined[name] = np.concatenate([getattr(block, name) for block in blocks], axis=-1)
        return replace(blocks[0], **joined)


def merge_small(blocks: Iterable[Block], rows: int) -> Iterator[Block]:
    """Join consecutive small blocks until each has at least half of ``rows``."""
    batch: list[Block] = []
    for block in filter(len, blocks):
        batch.append(block)
        if sum(map(len, batch)) >= rows // 2:
            yield batch[0] if len(batch) == 1 else Block.concatenate(batch)
            batch = []
    if batch:
        yield Block.concatenate(batch)
