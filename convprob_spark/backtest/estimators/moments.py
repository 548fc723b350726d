"""Moments that hold equal numbers of clicks, found exactly by narrowing histograms. No Spark."""

from functools import partial

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.backends.blocks import Blocks
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.events.blocks.raw import RawBlock

_BINS = 4096


def equal_moments(blocks: Blocks[RawBlock], span: Span, steps: int) -> tuple[int, ...]:
    """The earliest click times by which each further ``1/steps`` of the weight has been made. Ties merge."""
    low, high = np.full(steps, span.first - 1), np.full(steps, span.last)
    while (high - low > 1).any():
        strides = -((low - high) // _BINS)
        grid = np.minimum(low[:, None] + strides[:, None] * np.arange(1, _BINS + 1), high[:, None])
        edges = np.union1d(grid, span.last)
        made = np.cumsum(blocks.sum(partial(_histogram, edges), 8 * len(edges)))
        wanted = made[-1] * np.arange(1, steps + 1) / steps * (1 - 1e-12)
        high = edges[np.searchsorted(made, wanted)]
        low = np.maximum(low, high - strides)
    return tuple(np.unique(high).tolist())


def _histogram(edges: Integers, block: RawBlock) -> Floats:
    return np.bincount(np.searchsorted(edges, block.click), block.weight, minlength=len(edges))
