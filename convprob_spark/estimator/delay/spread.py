"""Learn how much the delays of a categorical column's levels differ, in each band.

The levels' effects are normal around their mean, with a standard deviation ``σ`` that is called their *spread*. That is
a centred ridge of ``1/σ²``. A few levels say little about ``σ``, and levels that have not reached a band say nothing.
So ``σ`` has a prior, which the bands share in part, and the ridge is one over the posterior mean of ``σ²``. A level
that is slow in one band is expected to be slow in the next. tests/estimator/test_level_delays.py checks each constant.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from convprob_spark.arrays import Floats
from convprob_spark.estimator.solvers.objective import Layout, Ridge
from convprob_spark.estimator.solvers.smoothing import log_bayes_factors

_PRIOR_SPREAD = 1.0
"""The prior root mean square of ``σ``. A level three times as slow as another differs by 1.1, or by more when late."""
_COLUMN_DOUBT = _BAND_DOUBT = 0.5
"""The prior standard deviations of ``log σ``: a part that a column's bands share, and each band's own.

They are judgements. With them, 95% of the prior lies from 0.15 to 2.4, which holds every ``σ`` of Criteo's advertisers.
"""
_CORRELATION = 0.9
"""Of a level's effects in neighbouring bands. At 0.7, simulated slow launches were underestimated by a fifth."""
SHARED_ERROR = 3.0
"""The factor on the prior's part of a band's variance. It stands in for the bands' covariance, which is not kept.

A level that the prior misjudges is misjudged in every band that it has hardly reached, and there are up to three.
"""
_MAX_LEVELS = 200
"""Only a column's commonest levels are read, to save time. So many fix ``σ`` to about 5%."""

PRIOR_RIDGE = _PRIOR_SPREAD**-2
_LOG_SPREADS = np.linspace(np.log(0.02), np.log(4), 61)


@dataclass(frozen=True)
class LevelPrior:
    """The normal prior of the levels' effects in one band."""

    ridges: Floats
    """For each categorical column."""
    mean: Floats | None = None
    """For each of the band's parameters. None in the first band, where it is 0."""
    other_ridges: Floats | None = None
    """In the last band, the least ridge of each term that is not a level: see ``continuing``."""

    def refined(self, layout: Layout) -> "LevelPrior":
        """Convert a prior of the pooled terms to one of all the terms."""
        mean, others = (None if each is None else layout.refine(each) for each in (self.mean, self.other_ridges))
        return LevelPrior(self.ridges, mean, others)

    def continuing(self, coefficients: Floats, covariance: Floats, layout: Layout) -> "LevelPrior":
        """Give the terms that are not levels the previous band's posterior, as if the two bands were one.

        With effects of their own in the last band, the numbers made the error on a retailer's log 14% larger.
        """
        assert self.mean is not None
        mean, others = self.mean.copy(), np.setdiff1d(np.arange(1, layout.width), np.r_[layout.columns])
        mean[others] = coefficients[others]
        return LevelPrior(self.ridges, mean, 1 / np.diag(covariance)[: layout.width])


def with_shared_error(covariance: Floats, prior: LevelPrior, columns: tuple[slice, ...]) -> Floats:
    """Multiply the prior's part of a band's covariance ``V``, which is ``VΛV``, by ``SHARED_ERROR``."""
    added = np.zeros_like(covariance)
    for levels, ridge in zip(columns, prior.ridges, strict=True):
        rows = covariance[levels]
        added += ridge * rows.T @ (rows - rows.sum(axis=0) / (len(rows) + 1))
    return covariance + (SHARED_ERROR - 1) * (added + added.T) / 2


def next_prior(before: LevelPrior, theta: Floats, ridges: Floats, columns: tuple[slice, ...], size: int) -> LevelPrior:
    """The prior of a band of ``size`` parameters with these ``ridges``, given the band before it and its ``theta``."""
    mean = np.zeros(size)
    for levels, growth in zip(columns, np.sqrt(before.ridges / ridges), strict=True):
        mean[levels] = _CORRELATION * growth * theta[levels]
    return LevelPrior(ridges, mean)


def learn_level_ridges(thetas: list[Floats], covariances: tuple[Floats, ...], columns: tuple[slice, ...]) -> Floats:
    """Return the ridge of each band and column, given each band's fit with ``PRIOR_RIDGE`` on every column."""
    ridges = np.empty((len(thetas), len(columns)))
    for index, column in enumerate(columns):
        terms = slice(column.start, min(column.stop, column.start + _MAX_LEVELS))
        bands = [_log_evidence(theta[terms], v[terms, terms]) for theta, v in zip(thetas, covariances, strict=True)]
        ridges[:, index] = 1 / _mean_variances(np.array(bands))
    return ridges


def _log_evidence(effects: Floats, covariance: Floats) -> Floats:
    """The log marginal likelihood of each spread, by Laplace's approximation around one fit."""
    centring = Ridge(np.ones(len(effects)), (slice(0, len(effects)),)).matrix()
    # Along these contrasts of the levels, both the prior and the fit are uncorrelated.
    variances, contrasts = eigh(covariance, np.linalg.inv(centring))
    precisions = 1 / np.clip(variances, 1e-12, 1 / PRIOR_RIDGE)
    return log_bayes_factors(precisions * (effects @ contrasts), precisions - PRIOR_RIDGE, np.exp(-2 * _LOG_SPREADS))


def _mean_variances(log_evidence: Floats) -> Floats:
    """Each band's posterior mean of ``σ²``, where ``log σ`` is the column's normal term plus the band's."""
    evidence = np.exp(log_evidence - log_evidence.max(axis=1, keepdims=True))
    median = np.log(_PRIOR_SPREAD) - _COLUMN_DOUBT**2 - _BAND_DOUBT**2
    band_given_column = np.exp(-(((_LOG_SPREADS[:, None] - _LOG_SPREADS) / _BAND_DOUBT) ** 2) / 2)
    by_column = evidence @ band_given_column
    posterior = np.exp(-(((_LOG_SPREADS - median) / _COLUMN_DOUBT) ** 2) / 2) * by_column.prod(axis=0)
    variances = (evidence * np.exp(2 * _LOG_SPREADS)) @ band_given_column / by_column
    return np.asarray(variances @ posterior / posterior.sum())
