"""Times that are known only to a ``step``, such as dates. A step of 0 takes times as exact.

A delay of 3 days stands for the fourth day, and is taken at its middle. A click that is 3 days old has shown all of it.

Delays that are known only to lie in a bucket, such as from 14 to 21 days.

Such a converter adds the probability of its bucket to the likelihood, in place of a density. A family's ``buckets``
are their edges in seconds. Delays before the first edge, or from the last on, are taken as they are.
"""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.durations import DAY
from convprob_spark.estimator.design.block import Block

_ROUNDING = 1e-12
"""Less than a microsecond of a day, so that an as-of at the very end of a day stays within it."""


def known_to(age: Floats, step: float) -> Floats:
    """The exact delay up to which a click of this age has shown its conversions."""
    return (np.floor(age / step + _ROUNDING) + 1) * step if step else age


@dataclass(frozen=True)
class Intervals:
    """The converters of a block whose delays are in a bucket, and the part of it that their clicks have shown."""

    rows: Integers
    start: Floats
    end: Floats

    @classmethod
    def of(cls, block: Block, buckets: tuple[float, ...], step: float) -> "Intervals":
        edges = np.array(buckets)
        rows = np.flatnonzero((block.delay >= edges[0]) & (block.delay < edges[-1]))
        after = np.searchsorted(edges, block.delay[rows], side="right")
        start = edges[after - 1]
        return cls(rows, start, np.clip(known_to(block.age[rows], step), start + 1, edges[after]))

    @property
    def log_ratio(self) -> Floats:
        return np.log(self.end / self.start)

    def log_density(self, probability: Floats) -> Floats:
        """Express a probability as a mean density a day, which is the scale of the other rows."""
        return np.log(probability * DAY / (self.end - self.start))
