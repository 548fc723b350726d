"""The tables that the budget page shows. All are read off the triangle of the nowcast that was asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from convprob_spark.backends.table import Table
from convprob_spark.events.columns.names import folded
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.changes.notices import Notices
from convprob_spark.nowcast.grouping import CLICK_DAY, WEEK, Grouping, period_end, period_start
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.nowcast.run import Nowcast, View

YOUNG_SHARE = 0.4
"""A period has hardly begun until this share has passed. It is just under 3/7, so a log up to Wednesday is enough."""


@dataclass(frozen=True)
class GroupTable:
    """A nowcast, and which of its columns make a group."""

    table: Table
    keys: tuple[str, ...]
    """The columns other than the time key."""
    period: str | None
    """The time key: ``day``, ``week``, ``month`` or ``quarter``."""

    @property
    def figures(self) -> list[str]:
        """The other columns. A key may have the name of a figure that this nowcast lacks, such as ``cost``."""
        return [name for name in self.table.schema.names if name not in (*self.keys, self.period)]


@dataclass(frozen=True)
class BudgetReport:
    groups: GroupTable
    """For the table."""
    judged: GroupTable
    """For the verdicts. If it has a period, only one is judged: the latest, or the one before ``young_period``."""
    timeline: GroupTable
    """For the charts. It has a period, and may lack the costs."""
    as_of: int
    target_cpa: float | None
    target_roas: float | None
    horizon: float | None
    """In seconds."""
    warnings: Sequence[str]
    arrivals: Sequence[dict[str, Any]] = ()
    """The conversions of all groups together, in a row for each ``week`` of arrival."""
    young_period: int | None = None
    """If the as-of's period in ``judged`` has hardly begun, its first day, in days since 1970."""
    notices: Notices = field(default_factory=Notices)
    compared: GroupTable | None = None
    """Under ``--baseline``, the groups without their periods."""


def budget_report(nowcast: Nowcast) -> BudgetReport:
    """One day is too little to judge a campaign by, so the verdicts are of the groups without ``day``."""
    grouping, options = nowcast.grouping, replace(nowcast.view.options, arrivals=False)

    def by(period: str | None) -> View:
        return View(grouping if grouping.periods == [period] * bool(period) else grouping.with_period(period), options)

    views = {
        "table": View(grouping, options),
        "verdicts": by(next((name for name in grouping.periods if name != CLICK_DAY), None)),
        "charts": by(grouping.period) if grouping.period else View(_weekly(grouping), NowcastOptions(options.horizon)),
    }
    views["verdicts"] = replace(views["verdicts"], with_curves=options.margin is not None)
    views |= {} if options.baseline is None else {"comparison": by(None)}
    distinct = [nowcast.view]
    distinct += (view for view in views.values() if view not in distinct)
    nowcasts = [nowcast, *nowcast.source.nowcasts(distinct[1:])] if distinct[1:] else [nowcast]
    parts = {part: nowcasts[distinct.index(view)] for part, view in views.items()}

    warnings = {warning: warning for warning in nowcast.warnings}
    for part, each in parts.items():
        told = {*warnings, *each.notices.warnings()}
        warnings |= {warning: f"For the {part}: {warning}" for warning in each.warnings if warning not in told}
    return BudgetReport(
        groups=_group_table(parts["table"]),
        judged=_group_table(parts["verdicts"]),
        timeline=_group_table(parts["charts"]),
        as_of=nowcast.as_of,
        target_cpa=options.target_cpa,
        target_roas=options.target_roas,
        horizon=options.horizon_seconds,
        warnings=list(warnings.values()),
        arrivals=nowcast.source.total_arrivals(WEEK).to_pylist(),
        young_period=young_period(nowcast.source.calendar, parts["verdicts"].grouping.period, grouping.week_start),
        notices=nowcast.notices,
        compared=_group_table(parts["comparison"]) if "comparison" in parts else None,
    )


def young_period(calendar: Calendar, period: str | None, week_start: int = 0) -> int | None:
    """Return the first day of the as-of's period, if that period has hardly begun."""
    if period is None:
        return None
    start = period_start(np.array([calendar.today // calendar.days_in_date]), period, week_start)
    end = period_end(start, period) + 1
    now = (calendar.today + calendar.elapsed) / calendar.days_in_date
    return int(start[0]) if now - start < YOUNG_SHARE * (end - start) else None


def _weekly(grouping: Grouping) -> Grouping:
    """The log may have a column that is called week, and it must then give up its name."""
    keys = {
        alias: replace(key, name=f"{key.name} in the log") if folded(key.name) == WEEK else key
        for alias, key in grouping.keys.items()
    }
    return replace(grouping, keys=keys).with_period(WEEK)


def _group_table(nowcast: Nowcast) -> GroupTable:
    period = nowcast.grouping.period
    return GroupTable(
        nowcast.table, tuple(key.name for key in nowcast.grouping.keys.values() if key.name != period), period
    )
