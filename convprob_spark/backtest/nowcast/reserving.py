"""The chain ladder and Cape Cod: the two standard ways in which actuaries estimate what is still to come.

Both read a group's triangle of conversions by click day and *lag*, the number of midnights from a click to its
conversion. They need only the triangle's margins. So each array here has a row for each group, and a column for each
lag or for each *age* of a click day, from 0. The last column of an array by age also holds all older days.
"""

import numpy as np

from convprob_spark.arrays import Floats

_ROUNDING = 1e-9


def arrived_share(by_lag: Floats, by_age: Floats) -> Floats:
    """Estimate the share of a day's conversions that have arrived at each age, from those seen by lag and by age.

    The development factor into lag ``k`` is weighted by volume: over the days aged ``k`` or more, it is the conversions
    up to lag ``k`` over those before it. A factor that would divide by 0 is 1, and there is no tail factor. The share
    is 0 before the shortest lag seen.
    """
    up_to_lag = by_lag.cumsum(axis=1)
    before = (up_to_lag - by_age.cumsum(axis=1))[:, :-1]
    is_defined = before > _ROUNDING * up_to_lag[:, -1:]
    inverse_factors = np.ones_like(by_lag)
    np.divide(before, before + by_lag[:, 1:], out=inverse_factors[:, :-1], where=is_defined)
    return inverse_factors[:, ::-1].cumprod(axis=1)[:, ::-1] * (up_to_lag > 0)


def chain_ladder(seen: Floats, share: Floats) -> Floats:
    """Estimate each day's pending conversions by scaling up those that it has."""
    return np.divide(seen * (1 - share), share, out=np.zeros_like(seen), where=share > 0)


def cape_cod(seen: Floats, clicks: Floats, share: Floats) -> Floats:
    """Estimate each day's pending conversions from its clicks, at the group's rate ``Σ seen / Σ clicks × share``."""
    return _rate(seen, clicks, share) * clicks * (1 - share)


def cape_cod_arrivals(seen: Floats, clicks: Floats, share: Floats, days_ahead: range) -> Floats:
    """Estimate what arrives ``h`` days ahead, in column ``h``: ``rate × Σ clicks[a] × (share[a+h] - share[a+h-1])``."""
    by_lag, arrivals = np.diff(share, axis=1, prepend=0), np.zeros_like(share)
    for ahead in days_ahead:
        arrivals[:, ahead] = (clicks[:, :-ahead] * by_lag[:, ahead:]).sum(axis=1)
    return _rate(seen, clicks, share) * arrivals


def _rate(seen: Floats, clicks: Floats, share: Floats) -> Floats:
    exposure = (clicks * share).sum(axis=1, keepdims=True)
    return np.divide(seen.sum(axis=1, keepdims=True), exposure, out=np.zeros_like(exposure), where=exposure > 0)
