"""What the budget page is made from.

The nowcasts that the budget page needs, from the one that was asked for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from convprob_spark.backends.table import Table
from convprob_spark.events.columns.names import folded
from convprob_spark.nowcast.grouping import CLICK_DAY, PERIODS, WEEK, Grouping, Key
from convprob_spark.nowcast.run import Nowcast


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
    arrivals: GroupTable | None = None
    """The conversions of each group by the week in which they arrive, past and future."""
    total_arrivals: GroupTable | None = None
    """The arrivals by week of all groups together, without keys. Bounds do not add across groups."""


def budget_report(found: Nowcast, warnings: Sequence[str]) -> BudgetReport:
    """``warnings`` are those of the run. Each other grouping that the page needs costs its own passes.

    One day is too little to judge a campaign by, so the verdicts are of the groups without ``day``.
    """
    periods = [name for name in PERIODS if any(key.is_period and key.name == name for key in _keys(found))]
    nowcasts = {found.grouping.period: found} if len(periods) < 2 else {}

    def by(period: str | None) -> Nowcast:
        if period not in nowcasts:
            nowcasts[period] = found.regrouped(period)
        return nowcasts[period]

    judged = by(next((name for name in periods if name != CLICK_DAY), None))
    timeline = by(periods[0]) if periods else found.source.by(_weekly(found.grouping), with_cost=False)

    own = {warning: warning for warning in warnings}
    for part, nowcast in (("verdicts", judged), ("charts", timeline)):
        own |= {warning: f"For the {part}: {warning}" for warning in nowcast.warnings if warning not in own}
    asked = found.source.asked
    return BudgetReport(
        groups=_group_table(found),
        judged=_group_table(judged),
        timeline=_group_table(timeline),
        as_of=found.as_of,
        target_cpa=asked.target_cpa,
        target_roas=asked.target_roas,
        horizon=asked.horizon_seconds,
        warnings=list(own.values()),
    )


def _keys(found: Nowcast) -> list[Key]:
    return list(found.grouping.keys.values())


def _weekly(grouping: Grouping) -> Grouping:
    """The log may have a column that is called week, and it must then give up its name."""
    keys = {
        alias: replace(key, name=f"{key.name} in the log") if folded(key.name) == WEEK else key
        for alias, key in grouping.keys.items()
    }
    return replace(grouping, keys=keys).with_period(WEEK)


def _group_table(found: Nowcast) -> GroupTable:
    period = found.grouping.period
    return GroupTable(found.table, tuple(key.name for key in _keys(found) if key.name != period), period)
