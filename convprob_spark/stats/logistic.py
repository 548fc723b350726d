"""Steps 1 and 3: logistic regression in which a click shows its conversion with probability ``F``."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.design.block import Block
from convprob_spark.design.matrix import Matrix
from convprob_spark.stats.decay import Decay
from convprob_spark.stats.delay.model import Delay
from convprob_spark.stats.objective import Rows


def odds_parts(eta: Floats) -> tuple[Floats, Floats]:
    """``p`` and ``1 - p``, each accurate where it is tiny."""
    odds = np.exp(np.clip(eta, -700, 700))
    complement = 1 / (1 + odds)
    return odds * complement, complement


def pending(p: Floats, maturity: Floats) -> Floats:
    """The probability that a click which has not converted yet still will."""
    late = p * (1 - maturity)
    return np.divide(late, late + (1 - p), out=np.zeros_like(late), where=late > 0)


@dataclass(frozen=True)
class Logistic:
    """The row objective ``yη - F log(1 + e^η)``. Without a delay model ``F`` is 1: the naive fit."""

    delay: Delay | None = None
    decay: Decay | None = None

    def maturity(self, block: Block, matrix: Matrix) -> Floats:
        return np.ones(len(block)) if self.delay is None else self.delay.maturity(matrix, block.age)

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        eta, y, maturity = matrix.times(theta), block.converted, self.maturity(block, matrix)
        p, complement = odds_parts(eta)
        softplus = np.maximum(np.log1p(p / complement), eta)  # The second is for where the odds were capped.
        arrived = maturity * p
        parts = y * eta - maturity * softplus, y - arrived, arrived * complement
        if self.decay is not None:
            decay = self.decay.at(block.elapsed)
            for part in parts:
                part *= decay
        return Rows(*parts)
