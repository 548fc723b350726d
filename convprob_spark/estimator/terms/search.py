"""``--terms auto``: the curves and interactions that help, found by score tests on the pilot sample."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.terms import Interaction, Kind, Numeric, Side
from convprob_spark.estimator.solvers.smoothing import evidence
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.estimator.terms.knots import side_of, with_curve
from convprob_spark.estimator.terms.pairs import frequent
from convprob_spark.estimator.terms.pilot import Pilot, RoughFit

MAX_CURVES = 16
_MAX_CROSSED = 20
"""Interactions are tried among at most this many covariates."""
_LATER_SHARE = 0.25
"""The latest clicks, which have this share of the conversions, are held out for validation."""
_MIN_EVIDENCE = 2.0
"""The log Bayes factor that a candidate needs."""
_MIN_GAIN = 1e-4
"""The fraction by which an interaction must lower the held-out loss."""
_MIN_LEARNT = 0.02
"""A pair gets no term if its ``information / (information + ridge)`` is below this."""
_MAX_STEP = 2.0


def search_terms(snapshot: Snapshot, pilot: Pilot, covariates: Covariates, max_width: int) -> RoughFit:
    """Add curves and interactions to ``covariates``, up to ``max_width`` terms in all."""
    is_later = _later(pilot)
    earlier, later = pilot.take(~is_later), pilot.take(is_later)
    can_check = earlier.has_both_labels and later.has_both_labels
    training = earlier if can_check else pilot
    fit = training.fit(covariates)
    curved = _with_curves(snapshot, pilot, fit, max_width)
    if curved.width > covariates.width:
        fit = training.fit(curved, fit)
    chosen = _with_interactions(snapshot, earlier, later, fit, max_width) if can_check else fit.covariates
    return pilot.fit(chosen, fit)


def _later(pilot: Pilot) -> Mask:
    clicks = pilot.clicks
    times, which = np.unique(clicks.elapsed, return_inverse=True)
    seen = np.cumsum(np.bincount(which, clicks.weight * clicks.converted))
    return np.asarray(clicks.elapsed <= times[seen.searchsorted(_LATER_SHARE * seen[-1] * (1 - 1e-9))])


def _with_curves(snapshot: Snapshot, pilot: Pilot, fit: RoughFit, max_width: int) -> Covariates:
    covariates = fit.covariates
    rows = pilot.weighted_rows(pilot.matrix(covariates).times(fit.beta))
    candidates: list[tuple[float, float, int, Numeric]] = []
    for index, column in enumerate(covariates.numerics):
        if not column.ramps and (curve := with_curve(snapshot, index)).ramps:
            alone = Covariates(covariates.columns, (curve,), ())
            matrix = alone.scaling.matrix(pilot.clicks.values[index : index + 1], pilot.clicks.codes[:0], alone.width)
            score, information = matrix.transpose_times(rows.score), matrix.gram(rows.curvature)
            candidates.append((*evidence(*_beyond_line(score, information, len(curve.ramps))), index, curve))
    for factor, ridge, index, curve in sorted(candidates, key=lambda entry: -entry[0])[:MAX_CURVES]:
        if factor > _MIN_EVIDENCE and covariates.width + len(curve.ramps) <= max_width:
            numerics = (*covariates.numerics[:index], curve, *covariates.numerics[index + 1 :])
            ridges = {**covariates.ridges, (Kind.CURVE, curve.name): ridge}
            covariates = replace(covariates, numerics=numerics, ridges=ridges)
    return covariates


def _beyond_line(score: Floats, information: Floats, ramps: int) -> tuple[Floats, Floats]:
    """The score and information of the last ``ramps`` terms given the others, rotated to be uncorrelated."""
    line, cross = information[:-ramps, :-ramps], information[-ramps:, :-ramps]
    explained = cross @ np.linalg.pinv(line, hermitian=True)
    sizes, axes = np.linalg.eigh(information[-ramps:, -ramps:] - explained @ cross.T)
    return axes.T @ (score[-ramps:] - explained @ score[:-ramps]), np.maximum(sizes, 0)


@dataclass(frozen=True)
class _Candidate:
    pairs: Interaction
    ridge: float
    gain: float
    """The rise in the held-out clicks' log-likelihood."""
    effects: Floats
    """The effect at each of ``Interaction.positions``."""


class _Fold:
    """The earlier or the later clicks, under the fit and the interactions chosen so far."""

    def __init__(self, pilot: Pilot, fit: RoughFit, sides: list[Side]) -> None:
        self.pilot, self.eta = pilot, pilot.matrix(fit.covariates).times(fit.beta)
        self._positions = {id(side): pilot.source.positions(pilot.clicks, side) for side in sides}
        self.rows = pilot.weighted_rows(self.eta)
        for _ in range(4):  # A drift of the overall rate must not count for or against a pair.
            self.shift(np.clip(self.rows.score.sum() / (self.rows.curvature.sum() + 1), -1, 1))

    def keys(self, pairs: Interaction) -> Integers:
        return pairs.key(self._positions[id(pairs.first)], self._positions[id(pairs.second)])

    def shift(self, change: Floats) -> None:
        self.eta = self.eta + change
        self.rows = self.pilot.weighted_rows(self.eta)


def _with_interactions(snapshot: Snapshot, first: Pilot, last: Pilot, fit: RoughFit, max_width: int) -> Covariates:
    """Add the interaction that helps the later clicks most, then the best given that one, and so on."""
    covariates = fit.covariates
    sides = [side_of(snapshot, place) for place in _strongest(first, fit)]
    earlier, later = _Fold(first, fit, sides), _Fold(last, fit, sides)
    given = {frozenset((pairs.first, pairs.second)) for pairs in covariates.interactions}
    waiting = [Interaction(*two) for two in combinations(sides, 2) if frozenset(two) not in given]
    least_evidence = _MIN_EVIDENCE + np.log(max(len(waiting), 1)) / 2

    # Lazy greedy search: adding one interaction seldom raises another's gain, so only the best is re-evaluated.
    queue = [(-np.inf, j) for j in range(len(waiting))]
    while queue and len(covariates.interactions) - len(given) < len(sides):
        _, j = heapq.heappop(queue)
        tried = _try(waiting[j], earlier, later, least_evidence, max_width - covariates.width)
        if tried is None or tried.gain < _MIN_GAIN * abs(later.rows.value.sum()):
            continue
        if queue and tried.gain < -queue[0][0]:
            heapq.heappush(queue, (-tried.gain, j))
            continue
        for part in earlier, later:
            part.shift(tried.effects[tried.pairs.positions(part.keys(tried.pairs))])
        ridges = {**covariates.ridges, (Kind.PAIRS, tried.pairs.name): tried.ridge}
        kept = _with_later_pairs(tried, earlier, later, max_width - covariates.width)
        covariates = replace(covariates, interactions=(*covariates.interactions, kept), ridges=ridges)
    return covariates


def _strongest(pilot: Pilot, fit: RoughFit) -> list[int]:
    """The places of the covariates to cross: all that vary, or if they are many, those with the largest effects."""
    spreads = dict(_spreads(pilot, fit))
    return sorted(sorted(spreads, key=lambda place: -spreads[place])[:_MAX_CROSSED])


def _spreads(pilot: Pilot, fit: RoughFit) -> Iterator[tuple[int, float]]:
    covariates, clicks = fit.covariates, pilot.clicks
    for index, column in enumerate(covariates.numerics):
        if column.scale > 0 or column.has_missing:
            terms, values = covariates.along(index, clicks.values[index], *Kind)
            yield index, float(np.std(values @ fit.beta[terms]))
    for (categorical, group), (_, source) in zip(covariates.level_groups(), pilot.source.level_groups(), strict=True):
        if categorical.width:
            positions = np.maximum(clicks.codes[group.index].astype(np.int64) - source.start + 1, 0)
            yield len(covariates.numerics) + group.index, float(np.std(group.level_effects(fit.beta)[positions]))


def _cells(pairs: Interaction, *parts: _Fold) -> tuple[Integers, Floats, Floats]:
    """The key, the score and the information of each frequent pair, commonest first."""
    by_row = np.concatenate([part.keys(pairs) for part in parts])
    size = (pairs.first.size + 1) * (pairs.second.size + 1)
    keys, which = (np.arange(size), by_row) if size <= len(by_row) else np.unique(by_row, return_inverse=True)
    columns = zip(*((part.pilot.counts, part.rows.score, part.rows.curvature) for part in parts), strict=True)
    counts, score, information = (np.bincount(which, np.concatenate(column), len(keys)) for column in columns)
    places = frequent(pairs, (keys, counts), parts[0].pilot.settings.min_count)
    return keys[places], score[places], information[places]


def _try(pairs: Interaction, earlier: _Fold, later: _Fold, least_evidence: float, room: int) -> _Candidate | None:
    """Take one Newton step on the earlier clicks, and validate it on the later. None if the evidence is too weak."""
    keys, score, information = (column[: max(room, 0)] for column in _cells(pairs, earlier))
    factor, ridge = evidence(score, information)
    if factor < least_evidence:
        return None
    pairs = replace(pairs, pairs=tuple(keys.tolist()))
    effects = np.append(0.0, np.clip(score / (information + ridge), -_MAX_STEP, _MAX_STEP))
    after = later.pilot.weighted_rows(later.eta + effects[pairs.positions(later.keys(pairs))])
    return _Candidate(pairs, ridge, float(after.value.sum() - later.rows.value.sum()), effects)


def _with_later_pairs(chosen: _Candidate, earlier: _Fold, later: _Fold, room: int) -> Interaction:
    keys, _, information = _cells(chosen.pairs, earlier, later)
    learnt = information / (information + chosen.ridge)
    return replace(chosen.pairs, pairs=tuple(keys[learnt >= _MIN_LEARNT][:room].tolist()))
