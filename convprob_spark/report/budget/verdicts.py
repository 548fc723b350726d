"""Whether a group of clicks is on target."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Integers
from convprob_spark.nowcast.verdicts import LIKELY, NONE_PENDING, UNLIKELY, Verdict, decide  # noqa: F401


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
    if "verdict" in rows.schema.names and pa.types.is_string(rows["verdict"].type):
        return np.array([[each.text for each in Verdict].index(text) for text in rows["verdict"].to_pylist()], np.int64)
    chances = np.array([floats(rows, target.column) for target in targets])
    is_met = np.array([target.is_met(floats(rows, f"expected_{target.measure}")) for target in targets])
    return decide(chances, is_met, floats(rows, "pending") <= NONE_PENDING)
