"""How far a group's own conversions move what the model expects of it. docs/nowcast.md gives the method.

A *series* is the groups that differ only in their click day, such as all the days of one campaign.
"""

from dataclasses import dataclass
from itertools import product
from math import inf

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask

EDGES = 2.0 ** np.arange(-7, 1)
"""Where the intervals of delay end, as shares of the window."""

_FIRST_LATE = 3
"""From this interval on, conversions are late: they took over a 32nd of the window."""
_HALF_LIFE = 0.1
"""Of a click's weight as recent evidence, in windows."""
_SERIES_PRIOR = 3.0
_DRIFT_PRIOR = 20.0


@dataclass(frozen=True)
class Rule:
    prior: float = inf
    """How many conversions the model counts for, against those of the series."""
    recent: float = 0.0
    """The power to which the series' recent clicks are followed, from 0 to 1."""
    own: float = 0.0
    """The same, for the group's own clicks."""


MODEL_ALONE = Rule()
PRIORS = (inf, 30.0, _SERIES_PRIOR)
_POWERS = (0.0, 0.25, 0.5, 1.0)
RULES = tuple(Rule(*values) for values in product(PRIORS, _POWERS, _POWERS))


@dataclass(frozen=True)
class Triangle:
    """Conversions by interval of delay. A row is the clicks of one group that have about the same age."""

    group: Integers
    """Each row's, numbered from 0."""
    series: Integers
    """Each group's, numbered from 0."""
    age: Floats
    """Each row's mean, in windows."""
    observed: Floats
    """``(rows, intervals)``."""
    expected: Floats
    """By the model, of the clicks that had not converted when the interval began."""

    def by_group(self, values: Floats) -> Floats:
        return np.bincount(self.group, values, len(self.series))

    def by_series(self, values: Floats) -> Floats:
        """For each group, the total of its series' rows."""
        return np.bincount(self.series, self.by_group(values))[self.series]


@dataclass(frozen=True)
class Evidence:
    """Each field holds the observed and the expected conversions that bear on each group."""

    whole: Floats
    late: Floats
    recent: Floats
    own: Floats

    @classmethod
    def of(cls, triangle: Triangle, known: Mask | None = None, back: float = 0.0) -> "Evidence":
        """The evidence now, or ``back`` windows ago, when only the ``known`` intervals had passed."""
        both = [part if known is None else part * known for part in (triangle.observed, triangle.expected)]
        sums, late = [part.sum(axis=1) for part in both], [part[:, _FIRST_LATE:].sum(axis=1) for part in both]
        recency = 0.5 ** (np.maximum(triangle.age - back, 0) / _HALF_LIFE)
        return cls(
            np.array([triangle.by_series(part) for part in sums]),
            np.array([triangle.by_series(part) for part in late]),
            np.array([triangle.by_series(part * recency) for part in sums]),
            np.array([triangle.by_group(part) for part in sums]),
        )

    def take(self, groups: Integers) -> "Evidence":
        return Evidence(*(part[:, groups] for part in (self.whole, self.late, self.recent, self.own)))

    def multiplier(self, rule: Rule) -> Floats:
        """What each group's hazard of converting is to be multiplied by."""
        level = np.ones(self.whole.shape[1])
        if rule.prior < inf:
            level = _posterior(self.whole, 1.0, rule.prior)
            level *= _posterior(self.late, level, rule.prior)
        # Drift is measured against the series' usual level, so it leaves alone what the late conversions showed.
        usual = _posterior(self.whole, 1.0, _SERIES_PRIOR)
        drift = _posterior(self.recent, usual, _DRIFT_PRIOR) ** rule.recent
        return np.asarray(level * drift * _posterior(self.own, usual * drift, _DRIFT_PRIOR) ** rule.own)


def _posterior(counts: Floats, scale: Floats | float, prior: float) -> Floats:
    """The mean of a Poisson rate's multiplier, under a gamma prior of mean 1 that is worth ``prior`` conversions."""
    return np.asarray((prior + counts[0]) / (prior + scale * counts[1]))


def scale_hazard(mean: Floats, chance: Floats, multiplier: Floats) -> tuple[Floats, Floats]:
    """``Σ q`` and ``Σ q (1 - q)`` when each click's hazard is multiplied, as if the clicks that matter were alike."""
    typical = np.clip(1 - np.divide(chance, mean, out=np.ones_like(mean), where=mean > 0), 1e-12, 1 - 1e-12)
    moved = -np.expm1(multiplier * np.log1p(-typical))
    unmoved, mean_moved = multiplier == 1, mean * moved / typical
    return np.where(unmoved, mean, mean_moved), np.where(unmoved, chance, mean_moved * (1 - moved))
