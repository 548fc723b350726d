"""Whether a group of clicks is on target."""

from enum import IntEnum

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask

LIKELY, UNLIKELY = 0.9, 0.1
"""A group is on target if its chance of meeting it is at least LIKELY, and off target if it is at most UNLIKELY."""
NONE_PENDING = 1e-9
"""A group is final if its pending conversions are at most this."""


class Verdict(IntEnum):
    ON = 0
    OFF = 1
    EARLY = 2
    UNKNOWN = 3
    WITHHELD = 4

    @property
    def text(self) -> str:
        """As the column ``verdict`` has it."""
        return ("on target", "off target", "too early to call", "not judged", "withheld")[self]

    @property
    def label(self) -> str:
        return self.text.capitalize()


def decide(chances: Floats, is_met: Mask, is_final: Mask) -> Integers:
    """Return each group's ``Verdict``. A group must meet every target to be on target, and one miss puts it off.

    ``chances`` and ``is_met`` have a row for each target. A final group that is still in doubt is judged by ``is_met``.
    """
    chances = np.where(is_final & (chances > UNLIKELY) & (chances < LIKELY), is_met, chances)
    cases = (chances <= UNLIKELY).any(axis=0), np.isnan(chances).any(axis=0), (chances >= LIKELY).all(axis=0)
    return np.select(cases, (Verdict.OFF, Verdict.UNKNOWN, Verdict.ON), Verdict.EARLY).astype(np.int64)
