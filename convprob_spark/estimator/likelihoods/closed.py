"""What a model keeps of the clicks whose window has closed, so that an update need not read them again.

Such a click never changes. Its log-likelihood is expanded once, around the estimates of the fit in which it closed.
This is the renewable estimation of Luo and Song (2020).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.likelihoods.value import ValueStats
from convprob_spark.estimator.solvers.quadratic import Quadratic, widened

MAX_TERMS = 1000
"""A model with more terms keeps no sums, since each of its fits would add a matrix of their square to it."""
DATES = 1 << 17
"""More than the dates from 1970 to 2200."""


@dataclass(frozen=True)
class ClosedProbability:
    likelihood: Quadratic
    predicted: float
    slope: Floats
    """``Σ p`` at the likelihood's anchor, and its gradient."""
    squared: Floats | None = None
    """Under ``--half-life``, the curvature with squared weights, which the standard errors need."""

    def predicted_at(self, beta: Floats) -> float:
        return self.predicted + float(self.slope @ (beta - self.likelihood.anchor))

    def __add__(self, other: "ClosedProbability") -> "ClosedProbability":
        squared = None if self.squared is None or other.squared is None else self.squared + other.squared
        predicted = self.predicted_at(other.likelihood.anchor) + other.predicted
        return ClosedProbability(self.likelihood + other.likelihood, predicted, self.slope + other.slope, squared)

    def decayed(self, factor: float) -> "ClosedProbability":
        squared = None if self.squared is None else factor**2 * self.squared
        return replace(self, likelihood=self.likelihood.times(factor), squared=squared)

    def widened(self, terms: Integers, width: int) -> "ClosedProbability":
        squared = None if self.squared is None else widened(self.squared, terms, width)
        slope = widened(self.slope, terms, width)
        return ClosedProbability(self.likelihood.widened(terms, width), self.predicted, slope, squared)


@dataclass(frozen=True)
class ClosedValue(Additive):
    likelihood: Quadratic
    """In the user's units of value."""
    stats: ValueStats
    """These two leave out the giants."""
    total: float
    spread: Floats
    """The numerator and the denominator of the values' relative variance."""


@dataclass(frozen=True)
class ClosedCounts(Additive):
    clicks: float
    conversions: float
    cells: sparse.csr_matrix
    """For finding outages. A row is a date. Each segment has columns for its clicks and for each lag."""


@dataclass(frozen=True)
class Closed:
    """The clicks up to ``until``. Moments are in microseconds since 1970."""

    until: int
    first_click: int
    last_click: int
    """Of the whole log."""
    open_clicks: float
    """Those after ``until``, which an update must be given again."""
    counts: ClosedCounts
    lags: int
    """The columns of ``counts.cells`` that each segment has."""
    fitted_clicks: float
    """The closed clicks, without those in outages."""
    probability: ClosedProbability
    delay: tuple[Quadratic, ...]
    """For each band."""
    value: ClosedValue | None
    outcomes: tuple[str, ...]
    """The covariates that were left out."""
    whole_as_of: int
    whole_clicks: float
    """These two are of the last whole fit."""
    updates: int = 0

    def widened(self, terms: Integers, width: int, segments: Integers) -> "Closed":
        """The same for an encoding with more terms. ``segments`` has the new number of each segment."""
        cells = self.counts.cells.tocoo()
        columns = segments[cells.col // self.lags] * self.lags + cells.col % self.lags
        moved = sparse.csr_matrix((cells.data, (cells.row, columns)), (DATES, (np.max(segments) + 1) * self.lags))
        return replace(
            self,
            counts=replace(self.counts, cells=moved),
            probability=self.probability.widened(terms, width),
            delay=tuple(band.widened(terms, width) for band in self.delay),
            value=self.value and replace(self.value, likelihood=self.value.likelihood.widened(terms, width)),
        )
