"""The delay's distribution without a family."""

import numpy as np

from convprob_spark.arrays import Floats


def lynden_bell(delay: Floats, age: Floats, weight: Floats, at: Floats) -> Floats:
    """The cdf at ``at``, over its value at the oldest age, from delays that were seen because ``delay <= age``.

    It is Kaplan and Meier's product in reverse time: ``Π (1 - n(d) / R(d))`` over the delays ``d`` beyond ``at``,
    where ``n`` counts the delays of exactly ``d``, and ``R`` those no longer than ``d`` of clicks at least that old.
    """
    delays, which = np.unique(delay, return_inverse=True)
    events = np.bincount(which, weight, len(delays))
    too_young = np.bincount(np.searchsorted(delays, age, side="right"), weight, len(delays) + 1)[:-1]
    at_risk = np.maximum(np.cumsum(events - too_young), events)
    beyond = np.append(np.cumprod((1 - events / at_risk)[::-1])[::-1], 1.0)
    return beyond[np.searchsorted(delays, at, side="right")]
