"""Choose the knots of a number's curve, and the edges of its bins."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.design.terms import Bins, Levels, Numeric, Side
from convprob_spark.estimator.steps.snapshot import Snapshot

KNOT_SHARES = np.array([0.01, 0.04, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 0.99])
_BINS = 8


def with_curve(snapshot: Snapshot, index: int) -> Numeric:
    """Give a number ramps between its quantiles, and clip it to the observed range. Two values get no ramps."""
    column, moments = snapshot.covariates.numerics[index], snapshot.input_stats.moments
    values, shares = _distribution(snapshot, index)
    if column.scale == 0 or not len(values):
        return column
    limits = float(moments.low[index]), float(moments.high[index])
    # A value that is very common takes several quantiles, so its neighbours are tried as well.
    above = shares.searchsorted(KNOT_SHARES)
    common = above[1:][np.diff(above) == 0]
    inner = values[np.clip(np.concatenate([above, common - 1, common + 1]), 0, len(values) - 1)]
    knots, middle = np.unique([*limits, *inner]).tolist(), values[shares.searchsorted(0.5)]
    ramps = tuple((low, high) if low >= middle else (high, low) for low, high in pairwise(knots))
    return replace(column, limits=limits, ramps=ramps if len(ramps) > 1 else ())


def side_of(snapshot: Snapshot, place: int) -> Side:
    """Make a covariate one side of an interaction. ``place`` indexes the numbers followed by the categories."""
    covariates = snapshot.covariates
    if (index := place - len(covariates.numerics)) >= 0:
        return Levels(covariates.categoricals[index].name, index, covariates.categoricals[index].levels)
    values, shares = _distribution(snapshot, place)
    nearest = {np.abs(shares[:-1] - k / _BINS).argmin() for k in range(1, _BINS) if len(values) > 1}
    # An edge lies between two values, so that rounding cannot move a common one into another bin.
    edges = (float(values[j] / 2 + values[j + 1] / 2) for j in sorted(nearest))
    return Bins(covariates.numerics[place].name, place, tuple(edges))


def _distribution(snapshot: Snapshot, index: int) -> tuple[Floats, Floats]:
    """The sample's distinct values, and the share of its clicks up to each."""
    sample = snapshot.click_sample
    present = ~np.isnan(sample.values[index])
    values, which = np.unique(sample.values[index][present].astype(np.float64), return_inverse=True)
    totals = np.cumsum(np.bincount(which, sample.weight[present]))
    # Fractional weights add up differently in each order, so the shares are rounded.
    return values, np.round(totals / totals[-1:], 10)
