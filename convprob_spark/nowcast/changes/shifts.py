"""Whether a series' recent clicks convert at another rate than its earlier ones: a Bayesian change point."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, softmax

from convprob_spark.arrays import Floats
from convprob_spark.nowcast.changes.feed import FEWEST_DATES, Feed
from convprob_spark.nowcast.changes.margins import Margins
from convprob_spark.nowcast.triangle import ratio

# These were set so that simulated collapses are followed, and rewound real logs are forecast no worse.
PRIOR = 0.05
"""The probability that a series has changed within the last window."""
WARY = 10.0
"""The bounds take the odds of a change to be this many times as high, so they widen before the estimate moves."""
CHANGE_VARIANCE = 0.6
"""Of the new rate over the old one."""
LATE_SPREAD = 0.5
"""The standard deviation of the late conversions' change, as a share of the whole change, on the log scale."""
NEGLIGIBLE = 0.1
"""A change whose odds are below this is ignored, so that a steady log is left alone."""
_LEAST_WANDER = 0.001


@dataclass(frozen=True)
class Shifts:
    """A mixture over the date of the change. The moments are of the factor on each click date's late conversions."""

    probability: Floats
    """By series."""
    mean: Floats
    square: Floats
    """These two are by series and date, and are multiplied by the probability."""
    since: Floats
    size: Floats
    """These two are by series: the index of the likeliest date, and the rate from then on over the earlier one."""

    @classmethod
    def of(cls, margins: Margins, feed: Feed) -> "Shifts":
        """Without a change, the recent rate may still wander as far as the series' earlier days did."""
        observed, (due, late_due) = margins.by_click, margins.due_by_click(feed.factors)

        def after(values: Floats) -> Floats:
            return np.asarray(values[:, ::-1].cumsum(axis=1)[:, ::-1])

        def before(values: Floats) -> Floats:
            return np.asarray(values.cumsum(axis=1) - values)

        old = ratio(before(observed) + 1, before(due) + 1)
        excess = before(observed**2) - 2 * old * before(observed * due) + old**2 * before(due**2) - before(observed)
        # A standard error is added, since few conversions a day would hide a good deal of wandering.
        squares = old**2 * before(due**2)
        wander = ratio(np.maximum(excess, 0) + np.sqrt(2 * squares), squares, 0.0) + _LEAST_WANDER
        usual, seen, expected = wander + 1 / (before(observed) + 1), after(observed), old * after(due)
        shape = 1 / (usual + CHANGE_VARIANCE)
        # One day's burst, such as a group's booking, is no evidence of a rise.
        days = np.arange(observed.shape[1], 0, -1)
        burst = np.maximum.accumulate((observed - due)[:, ::-1], axis=1)[:, ::-1]
        others = (after(observed - due) - burst) / np.maximum(days - 1, 1)
        lasting = np.maximum(seen - (burst - others).clip(0), np.minimum(seen, expected))
        log_odds = _log_marginal(lasting, expected, shape) - _log_marginal(lasting, expected, 1 / usual)
        prior = (days < margins.by_lag.shape[1]) / days
        log_odds += np.log(np.maximum(PRIOR * prior / max(prior.sum(), 1), 1e-300))
        log_odds[(before(due > 0) < FEWEST_DATES) | (prior == 0)] = -np.inf
        chance, wary = _chances(log_odds, 1.0), _chances(log_odds, WARY)

        # Pending conversions are late ones, which may have changed by more or less than the early ones.
        size = (shape + seen) / (shape + expected)
        trust = 1 / ((LATE_SPREAD * np.log(size)) ** 2 + 1 / (shape + seen))
        late = after(margins.late_by_click)
        new = old * (trust + late) / (trust / size + old * after(late_due))
        new_square = new**2 * (1 + 1 / (trust + late) + wander)

        def mixed(new: Floats, old: Floats) -> Floats:
            return np.asarray((chance * new).cumsum(axis=1) + after(chance * old) - chance * old)

        square = mixed(new_square, old**2) + ((wary - chance) * (new - old) ** 2).cumsum(axis=1)
        since = chance.argmax(axis=1)
        likeliest = np.take_along_axis(size, since[:, None], axis=1)[:, 0]
        return cls(chance.sum(axis=1), mixed(new, old), square, since, likeliest)


def _chances(log_odds: Floats, factor: float) -> Floats:
    """The probability of each date of change, with the odds multiplied. Negligible odds give 0, whatever the factor."""
    chance = softmax(np.pad(log_odds + np.log(factor), [(0, 0), (0, 1)]), axis=1)[:, :-1]
    total, least = chance.sum(axis=1, keepdims=True), factor * NEGLIGIBLE / (1 + factor * NEGLIGIBLE)
    return np.asarray(chance * ratio(np.maximum(total - least, 0), (1 - least) * total, 0.0))


def _log_marginal(observed: Floats, expected: Floats, shape: Floats) -> Floats:
    """The likelihood of a Poisson count whose factor is a gamma of mean 1, less the terms without ``shape``."""
    rising = gammaln(observed + shape) - gammaln(shape)
    return np.asarray(rising + shape * np.log(shape) - (observed + shape) * np.log(shape + expected))
