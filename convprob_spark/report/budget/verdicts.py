"""Whether a group of clicks is on target."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Integers

LIKELY, UNLIKELY = 0.9, 0.1
"""A group is on target if its chance of meeting it is at least LIKELY, and off target if it is at most UNLIKELY."""
NONE_PENDING = 1e-9
"""A group is final if its pending conversions are at most this."""


class Verdict(IntEnum):
    ON = 0
    OFF = 1
    EARLY = 2
    UNKNOWN = 3

    @property
    def label(self) -> str:
        return ("On target", "Off target", "Too early to call", "Not judged")[self]


@dataclass(frozen=True)
class Target:
    measure: str
    """``cpa`` or ``roas``."""
    level: float
    """NaN if only the probabilities of meeting it are known."""

    @property
    def column(self) -> str:
        return f"p_target_{self.measure}"

    def is_met(self, figure: Floats) -> np.ndarray:
        """NaN, which is the CPA of a group without conversions, misses the target."""
        return figure <= self.level if self.measure == "cpa" else figure >= self.level


def given_targets(cpa: float | None, roas: float | None) -> tuple[Target, ...]:
    return tuple(Target(measure, level) for measure, level in (("roas", roas), ("cpa", cpa)) if level is not None)


def floats(rows: pa.Table, name: str) -> Floats:
    """Return a column with NaN for null. A missing column is all NaN."""
    if name not in rows.schema.names:
        return np.full(rows.num_rows, np.nan)
    return np.asarray(rows[name].cast(pa.float64()).fill_null(np.nan))


def judge(rows: pa.Table, targets: tuple[Target, ...]) -> Integers:
    """Return each row's ``Verdict``. A row must meet every target to be on target, and one miss puts it off."""
    if not targets:
        return np.full(rows.num_rows, Verdict.UNKNOWN, np.int64)
    chances = np.array([_chance(rows, target) for target in targets])
    cases = (chances <= UNLIKELY).any(axis=0), np.isnan(chances).any(axis=0), (chances >= LIKELY).all(axis=0)
    return np.select(cases, (Verdict.OFF, Verdict.UNKNOWN, Verdict.ON), Verdict.EARLY).astype(np.int64)


def _chance(rows: pa.Table, target: Target) -> Floats:
    """Return the chance of meeting the target. A final group that is still in doubt is judged by its figure."""
    chance = floats(rows, target.column)
    use_figure = (floats(rows, "pending") <= NONE_PENDING) & (chance > UNLIKELY) & (chance < LIKELY)
    return np.where(
        use_figure & ~np.isnan(target.level), target.is_met(floats(rows, f"expected_{target.measure}")), chance
    )
