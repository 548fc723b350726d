"""The budget page's two tables: the sortable one of the groups, and what will arrive in the coming weeks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from convprob_spark.report.budget import words
from convprob_spark.report.budget.data import GroupTable
from convprob_spark.report.budget.sums import (
    CAVEAT,
    LOST,
    PAST_PERIODS,
    PERIOD,
    Row,
    key_aliases,
    local_date,
    verdict_of,
)
from convprob_spark.report.budget.targets import Target
from convprob_spark.report.budget.words import MEASURES, Label, Measure, figure, written

_COMING_WEEKS = 8
_WEEK = timedelta(7)
_CONVERSIONS, _REVENUE = MEASURES["conversions"], MEASURES["value"]


@dataclass(frozen=True)
class Cell:
    text: str
    order: float | None
    """What the cell is sorted by. None comes last in both directions."""
    below: str = ""
    style: str = ""


@dataclass(frozen=True)
class Column:
    heading: str
    cells: list[Cell]
    style: str = ""
    """The CSS class. It is empty for a column of figures, which is first sorted from the highest down."""


def columns(source: GroupTable, rows: list[Row], targets: Sequence[Target]) -> list[Column]:
    keys = [_key(name, alias, rows) for name, alias in zip(source.keys, key_aliases(source.keys), strict=True)]
    if source.period is not None:
        keys.append(_period(source.period, rows))
    figures = list(_figures(source.figures, rows, targets))
    if targets:  # The verdict follows the first measure, so that a phone shows some figures without scrolling.
        figures.insert(2, Column("Verdict", list(map(_verdict, rows)), "word"))
    if any(row.get(CAVEAT) for row in rows):
        caveats = [Cell(row[CAVEAT] or "", 1 if row[CAVEAT] else None, style="caveat") for row in rows]
        figures.append(Column("Caveat", caveats, "word"))
    return [*keys, *figures]


def _verdict(row: Row) -> Cell:
    verdict = verdict_of(row)
    return Cell(verdict.label, int(verdict), "caveat at right" if row.get(CAVEAT) else "", verdict.name.lower())


def _key(name: str, alias: str, rows: list[Row]) -> Column:
    values = {row[alias] for row in rows if row[alias] is not None and row[alias] == row[alias]}
    ranks = {value: rank for rank, value in enumerate(sorted(values, key=_natural))}
    labels = ((Label.of(name, row[alias]), ranks.get(row[alias])) for row in rows)
    cells = [
        Cell(label.text, rank, style="key placeholder" if label.is_placeholder else "key") for label, rank in labels
    ]
    return Column(words.short_name(name), cells, "key")


def _natural(value: Any) -> Any:
    return (value.casefold(), value) if isinstance(value, str) else value


def _period(period: str, rows: list[Row]) -> Column:
    starts = (row[PERIOD] for row in rows)
    cells = [Cell(words.short_period(period, start), start and start.toordinal(), style="word") for start in starts]
    return Column("Week of" if period == "week" else period.title(), cells, "word")


def _figures(figures: list[str], rows: list[Row], targets: Sequence[Target]) -> Iterator[Column]:
    def plain(heading: str, name: str, write: Callable[[float], str]) -> Column:
        return Column(heading, [Cell(written(figure(row, name), write), figure(row, name)) for row in rows])

    def with_range(measure: Measure) -> Column:
        expected = plain(f"{measure.short} expected", measure.expected, measure.write)
        cells = [Cell(c.text, c.order, measure.bounds(row)) for c, row in zip(expected.cells, rows, strict=True)]
        return Column(expected.heading, cells)

    chances = {target.measure: target.column for target in targets}
    for place, measure in enumerate(words.measures_in(figures, targets)):
        yield plain(f"{measure.short} so\N{NO-BREAK SPACE}far", measure.seen, measure.write)
        yield with_range(measure)
        if name := chances.get(measure.seen):
            heading = f"Chance of {measure.short} target" if len(targets) > 1 else "Chance of target"
            yield Column(heading, [Cell(words.chance(name, row), figure(row, name)) for row in rows])
        if place == 0 and "cost" in figures:
            yield plain("Spent", "cost", words.amount)
    if "refunds" in figures:
        yield from (
            plain("Refunds so\N{NO-BREAK SPACE}far", "refunds", words.amount),
            plain("Refunds expected", "expected_refunds", words.amount),
        )
    for measure in (one for one in (words.ORDERS, words.PROFIT) if one.expected in figures):
        yield with_range(measure)
    if "payback_days" in figures:
        yield Column(
            "Paid back", [Cell(words.payback(r), figure(r, "payback_days"), words.payback_range(r)) for r in rows]
        )
    if any(map(words.has_lost, rows)):
        yield plain("Conversions lost", LOST, words.count)
    if any(row["clicks"] is not None for row in rows):
        yield plain("Clicks", "clicks", words.count)


@dataclass(frozen=True)
class ComingWeeks:
    summary: str
    columns: list[Column]
    bars: list[tuple[float, float]]
    """Each week's conversions that have arrived and that are to come, in percent of the largest week's."""
    note: str
    noun: str
    """What is counted: conversions, or orders."""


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
    counted = words.ORDERS if "orders" in empty else _CONVERSIONS
    for measure in (one for one in (counted, _REVENUE) if one.expected in empty):
        arrived = [Cell(measure.write(row[measure.seen]) * (start <= now), None) for start, row in shown.items()]
        to_come = [_to_come(row, measure) if start >= now else Cell("", None) for start, row in shown.items()]
        columns += [Column(f"{measure.short} arrived", arrived), Column("Still to come", to_come)]
    scale = 100 / (max(row[counted.expected] for row in shown.values()) or 1)
    later = sum(words.to_come(row, counted.seen) for start, row in weeks.items() if start > starts[-1])
    return ComingWeeks(
        f"In the rest of this week, the clicks so far {_forecast(shown[now])}. "
        f"Next week, they {_forecast(shown[now + _WEEK])}.",
        columns,
        [
            (round(scale * row[counted.seen], 1), round(scale * words.to_come(row, counted.seen), 1))
            for row in shown.values()
        ],
        f"About {words.count(later)} more {counted.seen} should arrive after these weeks." if later >= 0.5 else "",
        counted.seen,
    )


def _to_come(row: Row, measure: Measure) -> Cell:
    """Return the part of a week's figure that has not arrived, with its range."""
    values = {name: figure(row, name) for name in (measure.expected, measure.lower, measure.upper)}
    rest = {name: None if value is None else value - row[measure.seen] for name, value in values.items()}
    return Cell(words.written(rest[measure.expected], measure.write), None, measure.bounds(rest))


def _forecast(row: Row) -> str:
    def about(cell: Cell, noun: str = "") -> str:
        return f"about {cell.text}{noun}" + f" ({cell.below})" * bool(cell.below)

    measure = words.ORDERS if "orders" in row else _CONVERSIONS
    revenue = f"{'net ' * ('refunds' in row)}revenue of {about(_to_come(row, _REVENUE))}" if "value" in row else ""
    if (words.to_come(row, "orders") if "orders" in row else row["pending"]) < 0.5:
        refunds = f", and {revenue}" * (words.to_come(row, "refunds") >= 0.5)
        return f"will probably bring no more {measure.seen}{refunds}"
    count = _to_come(row, measure)
    text = f"should bring {about(count, ' ' + measure.seen[:-1] + 's' * (count.text != '1'))}"
    return f"{text} and {revenue}" if revenue else text
