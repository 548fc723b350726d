"""Coarse times: those known only to a ``step``, such as dates, and delays known only to lie in a bucket.

With a step of a day, a delay of 3 days is taken as 3½, and a click that is 3 days old has been observed for 4 days. A
step of 0 means exact times.

A converter in a bucket, such as 14 to 21 days, adds the bucket's probability to the likelihood in place of a density. A
family's ``buckets`` are the edges in seconds. Delays outside them are not grouped.
"""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.durations import DAY
from convprob_spark.estimator.design.block import Block

_ROUNDING = 1e-12
"""Less than a microsecond of a day, so that an as-of at the very end of a day stays within it."""


def known_to(age: Floats, step: float) -> Floats:
    """The exact delay up to which a click of this age has been observed."""
    return (np.floor(age / step + _ROUNDING) + 1) * step if step else age


@dataclass(frozen=True)
class Intervals:
    """The converters whose delays are in a bucket, with each bucket cut off at the click's age."""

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
