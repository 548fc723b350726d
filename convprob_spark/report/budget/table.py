"""The sortable table of the budget page."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from convprob_spark.report.budget import words
from convprob_spark.report.budget.data import GroupTable
from convprob_spark.report.budget.sums import PERIOD, VERDICT, key_aliases
from convprob_spark.report.budget.verdicts import Target, Verdict
from convprob_spark.report.budget.words import Label, Row, figure, written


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
        verdicts = [Verdict(row[VERDICT]) for row in rows]
        figures.insert(2, Column("Verdict", [Cell(v.label, int(v), style=v.name.lower()) for v in verdicts], "word"))
    return [*keys, *figures]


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

    chances = {target.measure: target.column for target in targets}
    for place, measure in enumerate(words.measures_in(figures, targets)):
        yield plain(f"{measure.short} so\N{NO-BREAK SPACE}far", measure.seen, measure.write)
        expected = plain(f"{measure.short} expected", measure.expected, measure.write)
        cells = [Cell(c.text, c.order, measure.bounds(row)) for c, row in zip(expected.cells, rows, strict=True)]
        yield Column(expected.heading, cells)
        if name := chances.get(measure.seen):
            heading = f"Chance of {measure.short} target" if len(targets) > 1 else "Chance of target"
            yield Column(heading, [Cell(words.chance(name, row), figure(row, name)) for row in rows])
        if place == 0 and "cost" in figures:
            yield plain("Spent", "cost", words.amount)
    yield plain("Clicks", "clicks", words.count)
