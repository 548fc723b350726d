"""Under last-click attribution, how the pending conversions fall on the clicks that are still in play.

The fit gives ``q``, the chance that an unconverted click of some age and covariates still converts. A click that
another has followed cannot. So one in play has the chance ``q (1 + o)``, where ``o`` is the odds that such clicks have
been followed. ``o`` is a factor for the age times ``exp(x'δ)``, and is chosen so that both ways give the same totals.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.design.block import Block
from convprob_spark.design.matrix import Matrix
from convprob_spark.engine import Blocks
from convprob_spark.engine.serial import SerialBlocks
from convprob_spark.stats.delay.model import Delay
from convprob_spark.stats.logistic import odds_parts, pending
from convprob_spark.stats.objective import L2Objective, Layout, Rows
from convprob_spark.stats.passes import ask, run
from convprob_spark.stats.solve import maximise

_MAX_BINS, _BIN_CLICKS = 16, 50
_RIDGE_CLICKS = 5.0
"""The ridge on ``δ`` weighs as much as this many typical clicks."""
_MAX_LOG_ODDS = 50


@dataclass(frozen=True)
class InPlay:
    edges: Floats
    """The ages, in seconds, at which each bin after the first starts."""
    odds: Floats
    """The factor of each bin."""
    coefficients: Floats

    def bins(self, age: Floats) -> Integers:
        return np.searchsorted(self.edges, age, side="right")

    def odds_followed(self, matrix: Matrix, age: Floats) -> Floats:
        return np.asarray(
            self.odds[self.bins(age)] * np.exp(np.minimum(matrix.times(self.coefficients), _MAX_LOG_ODDS))
        )


def pending_in_play(q: Floats, followed: Mask | None, in_play: InPlay | None, matrix: Matrix, age: Floats) -> Floats:
    """Turn ``q`` into the chance given whether the click has been followed. ``followed`` is None if that is unknown."""
    if followed is None:
        return q
    odds = 0.0 if in_play is None else in_play.odds_followed(matrix, age)
    return np.where(followed, 0.0, np.minimum(q * (1 + odds), 1))


def fit_in_play(clicks: Blocks[Block], sample: Block, beta: Floats, delay: Delay, layout: Layout) -> InPlay:
    """Fit the ages' factors to the sample; then the covariates' effects, and the factors again, to all the clicks."""
    chance = partial(_chance, beta, delay)
    q = chance(sample, sample.matrix())
    mass = sample.weight * q
    typical = float(mass @ q / mass.sum()) if mass.any() else 1.0
    edges = _quantiles(sample.age, mass, int(np.clip(mass.sum() / typical / _BIN_CLICKS, 1, _MAX_BINS)))

    def with_odds(blocks: Blocks[Block], coefficients: Floats) -> InPlay:
        flat = InPlay(edges, np.ones(len(edges) + 1), coefficients)
        followed, in_play = ask(blocks, partial(_bin_sums, chance, flat), 16 * len(flat.odds))
        return replace(flat, odds=followed / np.where(in_play > 0, in_play, typical))

    rough = SerialBlocks([sample])
    by_age = with_odds(rough, np.zeros(layout.width))
    coefficients = by_age.coefficients
    if layout.width > 1 and by_age.odds.any():
        waiting = partial(_is_waiting, delay.family.window)
        objective = L2Objective(_Balance(chance, by_age), layout, _RIDGE_CLICKS * typical, subset=waiting)
        for blocks in rough, clicks:
            coefficients = run(blocks, maximise(objective, coefficients, reuse_hessian=True))[0].theta
    return with_odds(clicks, coefficients)


@dataclass(frozen=True)
class _Balance:
    """A concave row objective. At its maximum, ``Σ q x`` of the followed clicks is ``Σ q o x`` of the others."""

    chance: Callable[[Block, Matrix], Floats]
    by_age: InPlay

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        q = self.chance(block, matrix)
        followed = q * block.followed
        carried = (q - followed) * replace(self.by_age, coefficients=theta).odds_followed(matrix, block.age)
        return Rows(followed * matrix.times(theta) - carried, followed - carried, carried)


def _is_waiting(window: float, block: Block) -> Mask:
    return ~block.converted & (block.age < window)


def _chance(beta: Floats, delay: Delay, block: Block, matrix: Matrix) -> Floats:
    q = pending(odds_parts(matrix.times(beta))[0], delay.maturity(matrix, block.age))
    return q * _is_waiting(delay.family.window, block)


def _bin_sums(chance: Callable[[Block, Matrix], Floats], model: InPlay, block: Block, matrix: Matrix) -> Floats:
    mass, bins = block.weight * chance(block, matrix), model.bins(block.age)
    followed = mass * block.followed
    parts = followed, (mass - followed) * model.odds_followed(matrix, block.age)
    return np.array([np.bincount(bins, part, len(model.odds)) for part in parts])


def _quantiles(age: Floats, mass: Floats, bins: int) -> Floats:
    order = np.argsort(age)
    return np.unique(age[order][np.searchsorted(np.cumsum(mass[order]), mass.sum() * np.arange(1, bins) / bins)])
