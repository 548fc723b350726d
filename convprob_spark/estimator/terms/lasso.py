"""The L1 logistic path: maximise ``loglik - λ Σ s_j |β_j|``, where ``s_j`` is term j's standard deviation.

Each step is proximal Newton on a *working set* of terms, screened by their gradients. A pass returns the
Hessian of that set alone, and the gradient of every term, so a term that was wrongly left out is always found.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.blocks import Blocks
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.logistic import Logistic
from convprob_spark.estimator.solvers.newton import TOLERANCE, NoMaximum
from convprob_spark.estimator.solvers.objective import Sums, total
from convprob_spark.estimator.solvers.passes import sum_blocks
from convprob_spark.kernels import compiled

_MAX_STAGES = 30
_MAX_STEPS = 100
_MIN_SHARE = 1e-5
"""The path ends at this fraction of the penalty at which the first term enters."""


@dataclass(frozen=True)
class Stage:
    penalty: float
    beta: Floats

    @property
    def terms(self) -> Integers:
        """Return the terms that are in the model, apart from the intercept."""
        return 1 + np.flatnonzero(self.beta[1:])


@dataclass(frozen=True)
class _Quadratic:
    """A quadratic approximation of the log-likelihood near ``beta``, in the ``working`` terms."""

    beta: Floats
    working: Integers
    sums: Sums
    deviations: Floats

    def value(self, penalty: float) -> float:
        return float(self.sums.value - penalty * self.deviations @ np.abs(self.beta))

    def entry_penalties(self) -> Floats:
        """For each term at 0, the penalty below which it would move."""
        return np.divide(
            np.abs(self.sums.gradient), self.deviations, out=np.zeros(len(self.beta)), where=self.deviations > 0
        )

    def outside_entry_penalties(self) -> Floats:
        entry_penalties = self.entry_penalties()
        entry_penalties[self.working] = 0
        return entry_penalties

    def solve(self, penalty: float) -> Floats:
        assert self.sums.curvature is not None
        beta, working = self.beta.copy(), self.working
        limits = penalty * self.deviations[working]
        beta[working] = _coordinate_ascent(self.sums.curvature, self.sums.gradient[working], beta[working], limits)
        return beta

    def penalty_for(self, wanted: int, low: float, high: float) -> float:
        """A penalty in the range at which this model has ``wanted`` terms, or as near as can be."""
        for _ in range(20):
            middle = (low * high) ** 0.5
            count = np.count_nonzero(self.solve(middle)[1:])
            if count == wanted:
                break
            low, high = (middle, high) if count > wanted else (low, middle)
        return middle


def select(blocks: Blocks[Block], standardised: Mask, wanted: int) -> Integers:
    """About ``wanted`` terms. ``standardised`` marks the terms that are numbers. The rest are indicators."""
    return min(
        (stage.terms for stage in path(blocks, standardised, wanted)), key=lambda terms: abs(len(terms) - wanted)
    )


def path(blocks: Blocks[Block], standardised: Mask, wanted: int) -> Iterator[Stage]:
    """Solutions at a few penalties, each with up to four times the terms of the last, until about ``wanted``."""
    model = _without_terms(blocks, standardised)
    penalty = highest = float(model.entry_penalties().max())
    beta = model.beta
    yield Stage(highest, beta)
    for _ in range(_MAX_STAGES if highest > 0 else 0):
        count = int(np.count_nonzero(beta[1:]))
        if abs(count - wanted) <= wanted // 20:
            return
        aim = min(wanted, 4 * max(count, 3))
        entry_penalties = np.where(beta != 0, np.inf, model.entry_penalties())
        model = _expand(blocks, beta, _strongest(entry_penalties, max(aim, count) * 3 // 2 + 20), model.deviations)
        # The approximation is invalid below the penalty at which a screened-out term would enter.
        lowest = max(min(model.outside_entry_penalties().max(), 0.8 * penalty), _MIN_SHARE * highest)
        previous, penalty = penalty, model.penalty_for(aim, lowest, highest)
        if abs(penalty / previous - 1) < 1e-3:
            return
        model, beta = _converge(blocks, model, penalty)
        yield Stage(penalty, beta)


def _without_terms(blocks: Blocks[Block], standardised: Mask) -> _Quadratic:
    seen, totals = sum_blocks(blocks, Logistic().margins, 0)
    rate, shares = seen[0] / totals[0], totals / totals[0]
    deviations = np.sqrt(np.maximum(shares * (1 - shares), 0))
    deviations[0], deviations[standardised] = 0, 1
    beta = np.zeros(len(totals))
    beta[0] = np.log(rate / (1 - rate))
    return _Quadratic(beta, np.zeros(1, np.int64), Sums(np.nan, seen - rate * totals), deviations)


def _strongest(entry_penalties: Floats, most: int) -> Integers:
    order = np.argsort(-entry_penalties, kind="stable")[:most]
    return np.union1d(0, order[entry_penalties[order] > 0])


def _converge(blocks: Blocks[Block], model: _Quadratic, penalty: float) -> tuple[_Quadratic, Floats]:
    """Solve at ``penalty``. Return the last approximation, and the solution, which is one small step from it."""
    share = 1.0
    for _ in range(_MAX_STEPS):
        step, entry_penalties = model.solve(penalty) - model.beta, model.outside_entry_penalties()
        entry_penalties[entry_penalties <= penalty] = 0
        # Terms that duplicate each other can trade places for ever, at no gain.
        gain = model.sums.gradient @ step - penalty * model.deviations @ (
            np.abs(model.beta + step) - np.abs(model.beta)
        )
        if (np.abs(step).max() < TOLERANCE or gain < 1e-13 * abs(model.sums.value)) and not entry_penalties.any():
            return model, model.beta + step
        working = np.union1d(model.working, _strongest(entry_penalties, len(model.working) // 2))
        trial = _expand(blocks, model.beta + share * step, working, model.deviations)
        if trial.value(penalty) >= model.value(penalty) - 1e-12 * abs(model.sums.value):
            model, share = trial, 1.0
        else:
            share /= 2
    raise NoMaximum(step)


def _expand(blocks: Blocks[Block], beta: Floats, working: Integers, deviations: Floats) -> _Quadratic:
    sums = sum_blocks(blocks, partial(_sums, beta, working), 8 * (len(beta) + len(working) ** 2))
    return _Quadratic(beta, working, sums, deviations)


def _sums(beta: Floats, working: Integers, block: Block, matrix: Matrix) -> Sums:
    rows = Logistic().rows(block, matrix, beta)
    whole = total(rows, block.weight, matrix, None)
    return Sums(whole.value, whole.gradient, matrix.only(working).gram(block.weight * rows.curvature))


@compiled
def _coordinate_ascent(curvature: Floats, gradient: Floats, start: Floats, limits: Floats) -> Floats:
    """Coordinate ascent on ``g'δ - ½ δ'Hδ - Σ limit_j |start_j + δ_j|``."""
    beta, slope = start.copy(), gradient.copy()
    for _ in range(2000):
        largest = 0.0
        for j in range(len(beta)):
            pull = slope[j] + curvature[j, j] * beta[j]
            if curvature[j, j] > 0:
                change = np.sign(pull) * max(abs(pull) - limits[j], 0.0) / curvature[j, j] - beta[j]
                if change != 0:
                    beta[j] += change
                    for k in range(len(beta)):
                        slope[k] -= curvature[j, k] * change
                    largest = max(largest, abs(change))
        if largest < 1e-9:
            break
    return beta
