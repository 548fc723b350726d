"""Where the piecewise model's pieces and bands meet, from a histogram that adds up exactly across partitions."""

import numpy as np

from convprob_spark.arrays import Floats, Integers

_PER_DOUBLING = 32
_LOWEST, _HIGHEST = -21, 33  # Powers of two, in seconds: from half a microsecond to past 100 years.
_EDGES = np.ldexp(1 + np.arange(_PER_DOUBLING) / _PER_DOUBLING, np.arange(_LOWEST, _HIGHEST)[:, None]).ravel()


def _bin(seconds: Floats | float) -> Integers:
    """Bin 0 holds the zero delays, and bin ``i`` starts at ``_EDGES[i - 1]``."""
    return np.asarray(np.searchsorted(_EDGES, seconds, side="right"))


def delay_histogram(delay: Floats, weight: Floats) -> Floats:
    return np.bincount(_bin(delay), weight, minlength=len(_EDGES) + 1)


def choose_knots(histogram: Floats, floor: float, horizon: float, step: float) -> tuple[float, ...]:
    """Put knots at twelfths of the delays, and at 1/2, 1/4 and 1/8 of the horizon. No piece is empty."""
    counts = histogram.copy()
    counts[_bin(floor)] += counts[0]
    occupied = np.flatnonzero(counts[1:]) + 1
    starts, ends = _EDGES[occupied - 1], _EDGES[occupied]
    shares = np.cumsum(counts[occupied]) / counts[occupied].sum()

    # Knots are keyed by the number of occupied bins below them, so two in one gap merge.
    knots = {}
    for fraction in (8, 4, 2):
        knot = _EDGES[_bin(max(horizon / fraction, floor)) - 1]
        knots[int(np.searchsorted(starts, knot))] = knot
    for below in np.searchsorted(shares, np.arange(1, 12) / 12 - 1e-9) + 1:
        if below < len(occupied):
            knots[int(below)] = np.sqrt(ends[below - 1] * starts[below])
    chosen = np.array([knot for below, knot in knots.items() if 0 < below < len(occupied)])
    chosen = np.ceil(chosen / step) * step if step else chosen
    return tuple(np.unique(chosen[chosen < horizon]).tolist())


def at_bucket_edges(
    knots: tuple[float, ...], buckets: tuple[float, ...], histogram: Floats, horizon: float
) -> tuple[float, ...]:
    """Replace the knots inside the buckets with the buckets' edges, and merge the pieces that would be empty."""
    if not buckets:
        return knots
    chosen = np.array(sorted([*buckets, *(knot for knot in knots if not buckets[0] <= knot <= buckets[-1])]))
    below = np.cumsum(np.append(0, histogram > 0))
    counts, first = np.unique(below[_bin(chosen)], return_index=True)
    kept = chosen[first[(counts > 0) & (counts < below[-1])]]
    return tuple(kept[kept < horizon].tolist())


def choose_splits(knots: tuple[float, ...], horizon: float, has_late_band: bool = False) -> tuple[float, ...]:
    """The knots nearest to a 720th and a 30th of the horizon: an hour and a day, for a window of 30 days.

    A late band starts at the knot nearest to a sixth of the horizon. A slow level differs most from there on. At a
    quarter, the band had too few conversions, and the nowcasts of young real logs were 3% worse.
    """
    if not knots:
        return ()
    parts = (720, 30, 6) if has_late_band else (720, 30)
    return tuple(sorted({knots[np.abs(np.log(knots) - np.log(horizon / part)).argmin()] for part in parts}))
