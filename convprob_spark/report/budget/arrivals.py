"""The budget page's section on the coming weeks: what will arrive, and when, from the clicks so far."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

from convprob_spark.report.budget import words
from convprob_spark.report.budget.sums import PAST_PERIODS, PERIOD, Row, local_date
from convprob_spark.report.budget.table import Cell, Column
from convprob_spark.report.budget.words import MEASURES, Measure, figure

_COMING_WEEKS = 8
_WEEK = timedelta(7)
_CONVERSIONS, _REVENUE = MEASURES["conversions"], MEASURES["value"]


@dataclass(frozen=True)
class ComingWeeks:
    summary: str
    columns: list[Column]
    bars: list[tuple[float, float]]
    """Each week's conversions that have arrived and that are to come, in percent of the largest week's."""
    note: str


def coming_weeks(rows: Sequence[Row], as_of: int) -> ComingWeeks | None:
    """``rows`` are the arrivals of all groups together, one for each week. A week without a row has no arrivals."""
    weeks = {row["week"]: {**row, PERIOD: row["week"]} for row in rows}
    if not weeks:
        return None
    today, first = local_date(list(weeks.values()), as_of), min(weeks)
    now = today - (today - first) % _WEEK
    last = max([now + _WEEK, *(start for start, row in weeks.items() if not words.is_final(row))])
    starts = [now + ahead * _WEEK for ahead in range(-PAST_PERIODS, _COMING_WEEKS + 1)]
    empty = dict.fromkeys(rows[0], 0)
    shown = {start: weeks.get(start, empty) for start in starts if min(first, now) <= start <= last}

    names = {now: "this week", now + _WEEK: "next week"}
    dates = [Cell(f"{start.day} {start:%b}", None, names.get(start, "")) for start in shown]
    columns = [Column("Week of", dates)]
    for measure in (one for one in (_CONVERSIONS, _REVENUE) if one.expected in empty):
        arrived = [Cell(measure.write(row[measure.seen]) * (start <= now), None) for start, row in shown.items()]
        to_come = [_to_come(row, measure) if start >= now else Cell("", None) for start, row in shown.items()]
        columns += [Column(f"{measure.short} arrived", arrived), Column("Still to come", to_come)]
    scale = 100 / (max(row["expected_conversions"] for row in shown.values()) or 1)
    later = sum(row["pending"] for start, row in weeks.items() if start > starts[-1])
    return ComingWeeks(
        f"In the rest of this week, the clicks so far {_forecast(shown[now])}. "
        f"Next week, they {_forecast(shown[now + _WEEK])}.",
        columns,
        [(round(scale * row["conversions"], 1), round(scale * row["pending"], 1)) for row in shown.values()],
        f"About {words.count(later)} more conversions should arrive after these weeks." if later >= 0.5 else "",
    )


def _to_come(row: Row, measure: Measure) -> Cell:
    """Return the part of a week's figure that has not arrived, with its range."""
    values = {name: figure(row, name) for name in (measure.expected, measure.lower, measure.upper)}
    rest = {name: None if value is None else value - row[measure.seen] for name, value in values.items()}
    return Cell(words.written(rest[measure.expected], measure.write), None, measure.bounds(rest))


def _forecast(row: Row) -> str:
    def about(cell: Cell, noun: str = "") -> str:
        return f"about {cell.text}{noun}" + f" ({cell.below})" * bool(cell.below)

    if row["pending"] < 0.5:
        return "will probably bring no more conversions"
    count = _to_come(row, _CONVERSIONS)
    text = f"should bring {about(count, ' conversion' + 's' * (count.text != '1'))}"
    return f"{text} and revenue of {about(_to_come(row, _REVENUE))}" if _REVENUE.expected in row else text
