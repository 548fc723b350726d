"""A nonparametric estimate of the delay's distribution."""

import numpy as np

from convprob_spark.arrays import Floats


def lynden_bell(delay: Floats, age: Floats, weight: Floats, at: Floats) -> Floats:
    """Estimate ``cdf(at) / cdf(oldest age)`` from delays that are truncated by ``delay <= age``.

    This is the Kaplan-Meier product in reverse time: ``Π (1 - n(d) / R(d))`` over the delays ``d > at``, where ``n(d)``
    counts the delays equal to ``d``, and ``R(d)`` the converters with ``delay <= d <= age``.
    """
    delays, which = np.unique(delay, return_inverse=True)
    events = np.bincount(which, weight, len(delays))
    too_young = np.bincount(np.searchsorted(delays, age, side="right"), weight, len(delays) + 1)[:-1]
    at_risk = np.maximum(np.cumsum(events - too_young), events)
    beyond = np.append(np.cumprod((1 - events / at_risk)[::-1])[::-1], 1.0)
    return beyond[np.searchsorted(delays, at, side="right")]
