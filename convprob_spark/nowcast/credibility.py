"""How far observed conversions move the hazard that the model gives. docs/nowcast.md gives the method.

Four ratios of observed to expected conversions bear on each click day of a series. Each ratio ``r`` multiplies the
hazard by ``1 + w (r - 1)``, and the four weights ``w`` are those that would have forecast best in the log's past.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.development import Development
from convprob_spark.nowcast.triangle import ratio, totals

# These were set by rewinding real logs. Their mean error is flat near these values, and rises at the neutral ones.
LEVEL_PRIOR, DRIFT_PRIOR = 3.0, 20.0
"""A ratio is ``(k + observed) / (k + expected)``. These are ``k`` for the level, and for the other three."""
HALF_LIFE = 0.2
"""In windows. A click day's weight as evidence of drift halves at this age."""
WEIGHT_SPREAD = 0.5
"""The prior standard deviation of each weight, whose prior mean is 0."""
CHANCE_GAIN = 1.0
"""The sum of squares that useless ratios explain by chance, in units of the errors' variance."""
OPEN_AGE = 0.25
"""In windows. A past forecast is graded for the clicks that were younger than this."""

_REWINDS, _REWOUND_SHARE = 32, 0.75
"""The rewinds stop short of the log's start, so that each has some past to forecast from."""
_SWEEPS = 200


class Ratios(NamedTuple):
    """Each has an entry for each row, and allows for the ones before it."""

    level: Floats
    """Of the series' late conversions."""
    common_drift: Floats
    """Of all the series' recent clicks."""
    drift: Floats
    """Of the series' recent clicks."""
    day: Floats
    """Of the series' clicks on the row's day."""

    def factor(self, weights: Floats) -> Floats:
        return np.asarray(np.prod([1 + w * (r - 1) for w, r in zip(weights, self, strict=True)], axis=0))


def ratios(development: Development, back: int, is_whole_log: bool) -> Ratios:
    """The ratios as they stood ``back`` days ago. A part of the log cannot show the common drift, which is then 1."""
    calendar, series = development.calendar, development.series

    def of_series(observed: Floats, expected: Floats, prior: float) -> Floats:
        return np.asarray((prior + totals(series, observed)) / (prior + totals(series, expected)))[series]

    level = of_series(*development.known(back, by_lateness=True), LEVEL_PRIOR)
    observed, expected = development.known(back)
    # Drift is measured against the series' usual rate at all lags, so that a slow series does not seem to have fallen.
    expected = expected * of_series(observed, expected, LEVEL_PRIOR)
    windows_old = np.maximum(np.arange(calendar.ages) - back, 0) / calendar.window_days
    recency = (0.5 ** (windows_old / HALF_LIFE))[development.age]
    common = (DRIFT_PRIOR + recency @ observed) / (DRIFT_PRIOR + recency @ expected) if is_whole_log else 1.0
    drift = of_series(recency * observed, recency * expected * common, DRIFT_PRIOR)
    day = (DRIFT_PRIOR + observed) / (DRIFT_PRIOR + expected * common * drift)
    return Ratios(level, np.full(len(series), common), drift, day)


def usual_level(development: Development, weight: float) -> Floats:
    """Each row's factor without drift: its series' ratio at all lags, moved by ``weight`` to that at late ones."""
    series = development.series
    usual, late = (
        (LEVEL_PRIOR + totals(series, observed)) / (LEVEL_PRIOR + totals(series, expected))
        for observed, expected in (development.so_far, development.known(by_lateness=True))
    )
    return np.asarray(usual + weight * (late - usual))[series]


def rewinds(calendar: Calendar) -> Integers:
    """How many days to go back for each past forecast. A report goes back only to dates on which it was known."""
    most = _REWOUND_SHARE * calendar.ages
    if not calendar.reporting.known:
        return np.unique(np.ceil(np.linspace(0, most, _REWINDS + 1)[1:] - 1e-9)).astype(np.int64)
    days = calendar.today - np.array(calendar.reporting.known[::-1])
    days = days[(days > 0) & (days <= most)]
    return days[np.unique(np.linspace(0, len(days) - 1, min(_REWINDS, len(days))).round().astype(np.int64))]


def case_weight(calendar: Calendar) -> float:
    """Rewinds that are close together grade the same clicks, so each graded forecast counts for less than one case."""
    days = rewinds(calendar)
    return min(1.5 * float(days[-1]) / len(days) / (OPEN_AGE * calendar.window_days), 1.0) if len(days) else 1.0


@dataclass(frozen=True)
class Regression(Additive):
    """Weighted least squares of past forecasts' relative errors on the ratios that were known at the time."""

    products: Floats
    """Of the four predictors and the error, with each other."""
    cases: float

    @classmethod
    def of(cls, development: Development, days_back: Integers, is_whole_log: bool) -> "Regression":
        calendar, products, cases = development.calendar, np.zeros((5, 5)), 0
        for back in days_back:
            observed, expected = np.subtract(development.so_far, development.known(back))
            age = development.age - back
            rows = np.flatnonzero((age >= 0) & (age < OPEN_AGE * calendar.window_days) & (expected > 1e-9))
            level, common, drift, day = (each[rows] for each in ratios(development, back, is_whole_log))
            terms = level - 1, level * (common - 1), level * common * (drift - 1), level * common * drift * (day - 1)
            both = np.array([*terms, observed[rows] / expected[rows] - 1])
            products += (both * expected[rows] / level) @ both.T
            cases += len(rows)
        return cls(case_weight(calendar) * products, case_weight(calendar) * cases)

    def weights(self) -> Floats:
        """The posterior mode, with each weight from 0 to 1. The weights fade to 0 if they explain less than chance."""
        residual = np.append(self._solve(1.0), -1)
        dispersion = max(float(residual @ self.products @ residual) / max(self.cases, 1), 1.0)
        weights = self._solve(dispersion)
        explained = float(weights @ self.products[:4, 4]) / dispersion
        return weights * min(max(2 * explained / CHANCE_GAIN - 1, 0), 1)

    def _solve(self, dispersion: float) -> Floats:
        """Coordinate descent. SciPy's bounded solvers take longer to import than a small nowcast takes to run."""
        curvature = self.products[:4, :4] / dispersion + np.eye(4) / WEIGHT_SPREAD**2
        slope, weights = self.products[:4, 4] / dispersion, np.zeros(4)
        for j in list(range(4)) * _SWEEPS:
            weights[j] = min(max(weights[j] + (slope[j] - curvature[j] @ weights) / curvature[j, j], 0), 1)
        return weights


def scale_hazard(pending: Floats, squares: Floats, factor: Floats) -> Floats:
    """Return ``Σ q`` after each click's hazard is multiplied, from ``Σ q`` and ``Σ q²``. Exact for like clicks."""
    typical = np.clip(ratio(squares, pending, 0.0), 1e-12, 1 - 1e-12)
    return np.where(factor == 1, pending, pending * -np.expm1(factor * np.log1p(-typical)) / typical)
