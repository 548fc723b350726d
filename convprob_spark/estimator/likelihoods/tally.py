"""The report's counts, by click period and by predicted probability. They are added up in the final pass."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.design.block import Block

_LOGIT_REACH = 16
_BINS_PER_LOGIT = 32


@dataclass(frozen=True)
class Periods:
    """Consecutive periods of equal length, in microseconds. The last contains the latest click."""

    start: int
    length: int
    count: int
    as_of: int
    window: float
    """Seconds."""

    def of(self, block: Block) -> Integers:
        """Each click's period, from 1. 0 is for a click before the first."""
        return np.maximum((self.as_of - self.start + self.length - block.elapsed) // self.length, 0)

    def sums(self, block: Block, *columns: Floats) -> Floats:
        period = self.of(block)
        return np.array([np.bincount(period, column, self.count + 1)[1:] for column in columns])


@dataclass(frozen=True)
class Tally(Additive):
    by_period: Floats
    """Rows of clicks, conversions, ``Σ p``, ``Σ q`` and ``Σ q (1 - q)``, where ``q`` is ``p_pending``."""
    by_logit: Floats
    """Rows of clicks, conversions and ``Σ p``, in narrow bins of ``η``, of the clicks whose window has closed."""


def tally(periods: Periods, block: Block, eta: Floats, p: Floats, pending: Floats) -> Tally:
    weight = block.weight
    counts, to_come = (weight, weight * block.converted, weight * p), weight * pending
    size = 2 * _LOGIT_REACH * _BINS_PER_LOGIT
    bins = np.fmin(np.fmax((eta + _LOGIT_REACH) * _BINS_PER_LOGIT, 0), size - 1).astype(np.intp)
    bins[block.age < periods.window] = size
    by_logit = np.array([np.bincount(bins, column, size + 1)[:size] for column in counts])
    return Tally(periods.sums(block, *counts, to_come, to_come * (1 - pending)), by_logit)
