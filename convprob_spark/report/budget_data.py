"""What the budget page is made from."""

from collections.abc import Sequence
from dataclasses import dataclass

from convprob_spark.engine.table import Table


@dataclass(frozen=True)
class GroupTable:
    """A nowcast, and which of its columns make a group."""

    table: Table
    keys: tuple[str, ...]
    """The columns other than the time key."""
    period: str | None
    """The time key: ``day``, ``week`` or ``month``."""

    @property
    def figures(self) -> list[str]:
        """The other columns. A key may have the name of a figure that this nowcast lacks, such as ``cost``."""
        return [name for name in self.table.schema.names if name not in (*self.keys, self.period)]


@dataclass(frozen=True)
class BudgetReport:
    groups: GroupTable
    """For the table."""
    judged: GroupTable
    """For the verdicts. If it has a period, only the latest is judged."""
    timeline: GroupTable
    """For the charts. It has a period, and may lack the costs."""
    as_of: int
    target_cpa: float | None
    target_roas: float | None
    horizon: float | None
    """In seconds."""
    warnings: Sequence[str]
