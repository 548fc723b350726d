"""Under last-click attribution, move the pending conversions of superseded clicks to those that can still convert.

The fit gives ``q``, the probability that an unconverted click of some age and covariates still converts. A click is
*followed* once a later click supersedes it, and *in play* until then. A followed click gets 0, and one in play gets
``q (1 + o)``, where ``o`` is the odds that similar clicks have been followed. ``o`` is a factor for the age times
``exp(x'δ)``, and is fitted so that the total of the pending conversions is unchanged.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.blocks import Blocks, SerialBlocks
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.logistic import odds_parts, pending
from convprob_spark.estimator.solvers.objective import L2Objective, Layout, Rows
from convprob_spark.estimator.solvers.passes import run, sum_blocks
from convprob_spark.estimator.solvers.solve import maximise

_MAX_BINS, _BIN_CLICKS = 16, 25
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
    """The pending probability, given whether a later click occurred. ``followed`` is None if that is unknown."""
    if followed is None:
        return q
    odds = 0.0 if in_play is None else in_play.odds_followed(matrix, age)
    return np.where(followed, 0.0, np.minimum(q * (1 + odds), 1))


def waiting_clicks(beta: Floats, delay: Delay, block: Block) -> Block:
    """Select the unconverted clicks whose window is open, followed or not, and weight each by ``q``."""
    block = block.take(~block.converted & (block.age < delay.family.window))
    matrix = block.matrix()
    q = pending(odds_parts(matrix.times(beta))[0], delay.maturity(matrix, block.age))
    return replace(block, weights=block.weight * q)


def fit_in_play(waiting: Blocks[Block], sample: Block, beta: Floats, delay: Delay, layout: Layout) -> InPlay | None:
    """Fit the factors for age on ``sample``, then ``δ`` and the factors again on all the ``waiting`` clicks."""
    waiting_sample = waiting_clicks(beta, delay, sample)
    if not (mass := waiting_sample.weight.sum()):
        return None
    typical = float(waiting_sample.weight @ waiting_clicks(beta, delay, replace(sample, weights=None)).weight / mass)
    edges = _quantiles(
        waiting_sample.age, waiting_sample.weight, int(np.clip(mass / typical / _BIN_CLICKS, 1, _MAX_BINS))
    )

    def with_odds(blocks: Blocks[Block], coefficients: Floats) -> InPlay:
        flat = InPlay(edges, np.ones(len(edges) + 1), coefficients)
        followed, in_play = sum_blocks(blocks, partial(_bin_sums, flat), 16 * len(flat.odds))
        return replace(flat, odds=followed / np.where(in_play > 0, in_play, typical))

    by_age = with_odds(SerialBlocks([waiting_sample]), np.zeros(layout.width))
    coefficients = by_age.coefficients
    if layout.width > 1 and by_age.odds.any():
        objective = L2Objective(_Balance(by_age), layout, _RIDGE_CLICKS * typical)
        for blocks in SerialBlocks([waiting_sample]), waiting:
            coefficients = run(blocks, maximise(objective, coefficients, reuse_hessian=True))[0].theta
    return with_odds(waiting, coefficients)


@dataclass(frozen=True)
class _Balance:
    """A concave objective, at whose maximum ``Σ q x`` over followed clicks equals ``Σ q o x`` over those in play."""

    by_age: InPlay

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        followed, carried = _parts(replace(self.by_age, coefficients=theta), block, matrix)
        return Rows(followed * matrix.times(theta) - carried, followed - carried, carried)


def _parts(model: InPlay, block: Block, matrix: Matrix) -> tuple[Floats, Floats]:
    """Return an indicator of the followed clicks, and the odds ``o`` of the clicks in play."""
    assert block.followed is not None
    return block.followed.astype(float), np.where(block.followed, 0, model.odds_followed(matrix, block.age))


def _bin_sums(model: InPlay, block: Block, matrix: Matrix) -> Floats:
    bins = model.bins(block.age)
    return np.array([np.bincount(bins, block.weight * part, len(model.odds)) for part in _parts(model, block, matrix)])


def _quantiles(age: Floats, mass: Floats, bins: int) -> Floats:
    order = np.argsort(age)
    return np.unique(age[order][np.searchsorted(np.cumsum(mass[order]), mass.sum() * np.arange(1, bins) / bins)])
