"""How much follows an order by each time after it: a rate that is constant within each of about 25 bands."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.delay.resolution import known_to

_BANDS_IN_OCTAVE, _OCTAVES = 3, 8
_TRUSTED_SHARE, _ENOUGH = 0.05, 30
"""A band's own rate is used in full if this share of the orders have reached it, or enough of them for this many
events. So many events also set the rate from which the later bands are extrapolated."""


@dataclass(frozen=True)
class Extrapolation:
    """Beyond the times that a log has shown, the rate falls as ``time ** -decay * exp(-time / lifetime)``."""

    decay: float
    decay_spread: float
    """These two are the prior of the decay so far. The last two octaves that were seen update it, to 0 at least."""
    lifetime: float
    """In seconds. At most half the window is used, unless it is infinite."""
    spread: float
    """The relative standard deviation of the rate at first. Its square is added again for each doubling of the time."""

    def rates(self, counts: Floats, exposure: Floats, times: Floats, seen: int) -> Floats:
        """Return the rate at each band's time. It starts from the latest events. ``seen`` bands are well observed."""

        def pooled(start: int, stop: int) -> tuple[float, float, float]:
            bands = slice(max(start, 0), max(stop, 0))
            total = max(exposure[bands].sum(), 1e-300)
            return counts[bands].sum(), total, exposure[bands] @ times[bands] / total

        octave, decay = seen - _BANDS_IN_OCTAVE, self.decay
        if octave > 0 and self.decay_spread:
            later, later_exposure, time = pooled(octave, len(counts))
            earlier, earlier_exposure, before = pooled(octave - _BANDS_IN_OCTAVE, octave)
            later, earlier = later + 0.5, earlier + 0.5
            span = np.log(time / before)
            weight = 1 / (1 + (1 / later + 1 / earlier) / (span * self.decay_spread) ** 2)
            decay = max(
                decay + weight * (np.log(earlier / later * later_exposure / earlier_exposure) / span - decay), 0
            )
        enough = len(counts) - 1 - int(np.searchsorted(np.cumsum(counts[::-1]), _ENOUGH))
        count, total, time = pooled(min(max(enough, octave, int((counts > 0).argmax())), seen - 1), len(counts))
        lifetime = min(self.lifetime, times[-1] / 2) if np.isfinite(self.lifetime) else np.inf
        return np.asarray(count / total * (times / time) ** -decay * np.exp(-np.maximum(times - time, 0) / lifetime))


def band_edges(window: float, step: float) -> Floats:
    """In seconds. In a log of dates or hours, whose resolution is ``step``, they are whole steps."""
    edges = known_to(np.array(window), step) * 2 ** (np.arange(-_OCTAVES * _BANDS_IN_OCTAVE, 1) / _BANDS_IN_OCTAVE)
    return np.unique(np.append(0, np.rint(edges / step) * step if step else edges))


def band_exposure(edges: Floats, step: float, observed: Floats, weight: Floats) -> Floats:
    """Return the weighted time spent in each band, by orders that have been ``observed`` for so many seconds."""
    reach = np.minimum(known_to(observed, step), edges[-1])
    band, size = np.searchsorted(edges[1:-1], reach), len(edges) - 1
    ending = np.bincount(band, weight, size)
    passing = np.append(np.cumsum(ending[::-1])[-2::-1], 0)[:size]
    return np.asarray(passing * np.diff(edges) + np.bincount(band, weight * (reach - edges[band]), size))


def band_events(edges: Floats, step: float, wait: Floats, weight: Floats) -> Floats:
    return np.bincount(np.searchsorted(edges[1:-1], wait + step / 2), weight, len(edges) - 1).astype(np.float64)


@dataclass(frozen=True)
class Curve:
    edges: Floats
    totals: Floats
    """What has come by each edge."""
    errors: Floats
    """The standard error of what has come by each edge, beyond that of the curve's level."""
    step: float

    def by(self, wait: Floats) -> Floats:
        """What has come this many seconds after the order. Nothing comes before it."""
        return self._at(self.totals, wait)

    def error_by(self, wait: Floats) -> Floats:
        return self._at(self.errors, wait)

    def _at(self, values: Floats, wait: Floats) -> Floats:
        return np.asarray(np.interp(known_to(wait, self.step), self.edges, values))

    @classmethod
    def fit(
        cls, edges: Floats, step: float, events: Floats, exposure: Floats, unit: float, beyond: Extrapolation
    ) -> "Curve":
        """Divide each band's events by its exposure. Events that add up to ``unit`` are as telling as one count."""
        widths, middles, counts = np.diff(edges), (edges[:-1] + edges[1:]) / 2, events / unit
        reached = exposure / widths
        enough = reached[0] * min(_TRUSTED_SHARE, _ENOUGH / counts.sum())
        trust, rates = np.minimum(reached / enough, 1), events / np.maximum(exposure, 1e-300)
        seen, onward = int(np.count_nonzero(trust == 1)), np.cumsum(counts[::-1])[::-1] + beyond.spread**-2
        errors = np.sqrt(1 / onward - 1 / onward[0])
        if seen < len(rates):
            rates = trust * rates + (1 - trust) * beyond.rates(counts, exposure / unit, middles, seen)
            spread = beyond.spread * np.sqrt(1 + np.log2(np.maximum(middles / edges[seen], 1)))
            errors = trust * errors + (1 - trust) * spread
        return cls(
            edges, np.append(0, np.cumsum(rates * widths)), np.append(0, np.cumsum(rates * widths * errors)), step
        )
