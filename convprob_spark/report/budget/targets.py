"""The targets that a nowcast was given."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats


@dataclass(frozen=True)
class Target:
    measure: str
    """``cpa`` or ``roas``."""
    level: float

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
