"""What the conversions of a segment or a series say about the value of those still to come."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.nowcast.triangle import Triangle, ratio, totals

# These were set by rewinding real logs with values.
SEGMENT_SPREAD, SERIES_SPREAD = 0.2, 0.4
"""The prior standard deviations of a mean value over what is expected. The model has fitted a segment's already."""
VARIANCE_PRIOR = 30.0
"""In the variance of a series' values, the model's counts for this many conversions."""
VALUE_HALF_LIFE = 1.0
"""In windows. A click's weight as evidence of the mean value halves at this age."""
_LEAST_VARIANCE = 0.01


@dataclass(frozen=True)
class SeriesValues:
    """Each array has an entry for each series of a triangle."""

    realised: Floats
    """The observed value over the expected one."""
    factor: Floats
    """``realised``, shrunk towards 1: the credibility estimate."""
    uncertainty: Floats
    """The posterior variance of ``factor``."""
    variance: Floats
    """Of one conversion's value, over its mean squared."""

    @classmethod
    def of(
        cls, model: ValueModel | None, triangle: Triangle, spread: float, level: Floats | float = 1.0
    ) -> "SeriesValues":
        """``spread`` is that of the prior. ``level`` is what each row's values should be, over the model's."""
        series = triangle.series
        recency = 0.5 ** (triangle.age / triangle.calendar.window_days / VALUE_HALF_LIFE)
        late = triangle.late_count, triangle.late_value, level * triangle.late_fitted
        count, seen, fitted = (totals(series, recency * each) for each in late)
        realised = np.maximum(ratio(seen, fitted, 1.0), 0)

        def credibility(variance: Floats | float) -> Floats:
            return np.asarray(count / (count + np.maximum(variance, _LEAST_VARIANCE) / spread**2))

        modelled, draws = 0.0 if model is None else model.relative_variance, totals(series, triangle.draws)
        mean = level * (1 + credibility(modelled) * (realised - 1))[series]
        errors = triangle.value_squares - 2 * mean * triangle.value_products + mean**2 * triangle.fitted_squares
        own = ratio(np.maximum(totals(series, errors), 0), totals(series, mean**2 * triangle.drawn_squares), 0.0)
        variance = (VARIANCE_PRIOR * modelled + draws * own) / (VARIANCE_PRIOR + draws)
        trust = credibility(variance)
        return cls(realised, 1 + trust * (realised - 1), (1 - trust) * spread**2, variance)
