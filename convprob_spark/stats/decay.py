"""``--half-life``: the weight that a click loses with age. Unlike a row's own weight, it is not a count of repeats."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.design.block import Block
from convprob_spark.durations import MICROS


@dataclass(frozen=True)
class Decay:
    half_life: float
    """Seconds."""
    newest: int
    """Microseconds from the latest click to the as-of. That click weighs 1, however late the as-of is."""

    def at(self, elapsed: Integers) -> Floats:
        # The floor keeps squares from underflowing.
        return np.exp2(np.maximum((self.newest - elapsed) / (self.half_life * MICROS), -300))


def decayed_weight(block: Block, decay: Decay | None) -> Floats:
    return block.weight if decay is None else block.weight * decay.at(block.elapsed)
