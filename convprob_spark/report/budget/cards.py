"""The top of the budget page: a card for each group, under its verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from convprob_spark.nowcast.verdicts import Verdict
from convprob_spark.report.budget import words
from convprob_spark.report.budget.sums import CAVEAT, LOST, Largest, Latest, verdict_of
from convprob_spark.report.budget.targets import Target
from convprob_spark.report.budget.words import Label, Measure, Row, figure, written

_FEW_CLICKS, _FEW_CONVERSIONS = 100, 5


@dataclass(frozen=True)
class Gauge:
    """Positions from 0 to 100 on a scale that has the target in its middle."""

    seen: float | None
    expected: float
    lower: float
    upper: float
    target: str


@dataclass(frozen=True)
class Reading:
    """One measure on a card."""

    name: str
    seen: str
    expected: str | None
    """None if the figure is final."""
    bounds: str
    gauge: Gauge | None
    chance: str


@dataclass(frozen=True)
class Card:
    name: list[Label]
    readings: list[Reading]
    facts: str
    note: str
    caveat: str
    payback: str


@dataclass(frozen=True)
class Shelf:
    """The cards of one verdict."""

    title: str
    style: str
    cards: list[Card]
    left_out: int


def shelves(judged: Latest, keys: Sequence[str], measures: list[Measure], targets: Sequence[Target]) -> list[Shelf]:
    def shelf(title: str, style: str, largest: Largest) -> Shelf:
        cards = [_card(row, keys, measures, targets) for row in largest.rows.to_pylist()]
        return Shelf(title, style, cards, largest.count - len(cards))

    if not targets:
        return [shelf("So far and expected", "plain", judged.verdicts[Verdict.UNKNOWN])]
    return [
        shelf(f"{verdict.label} ({largest.count:,})", verdict.name.lower(), largest)
        for verdict, largest in sorted(judged.verdicts.items())
    ]


def _card(row: Row, keys: Sequence[str], measures: list[Measure], targets: Sequence[Target]) -> Card:
    readings = [_reading(row, words.MEASURES[target.measure], target) for target in targets if figure(row, "cost")]
    if not readings:
        known = (measure for measure in measures if figure(row, measure.expected) is not None)
        readings = [_reading(row, next(known, measures[-1]), None)]
    texts = _facts(row), _note(row, targets), row.get(CAVEAT) or "", words.payback_sentence(row)
    return Card(words.group_name(keys, row), readings, *texts)


def _reading(row: Row, measure: Measure, target: Target | None) -> Reading:
    seen, expected = figure(row, measure.seen), figure(row, measure.expected)
    is_settled = words.is_final(row) and written(seen, measure.write) == written(expected, measure.write)
    is_withheld = target is not None and verdict_of(row) is Verdict.WITHHELD
    chance = None if target is None or words.is_final(row) else figure(row, target.column)
    return Reading(
        measure.name,
        written(seen, measure.write),
        None if is_settled and not is_withheld else written(expected, measure.write),
        measure.bounds(row),
        None if target is None or is_withheld else _gauge(row, measure, target),  # A gauge would imply a verdict.
        "" if chance is None else f"Chance of meeting it: {words.percent(chance)}",
    )


def _gauge(row: Row, measure: Measure, target: Target) -> Gauge | None:
    def position(name: str) -> float | None:
        value = figure(row, name)
        return None if value is None else round(min(max(50 * value / target.level, 0), 100), 1)

    if target.level <= 0 or (expected := position(measure.expected)) is None:
        return None
    lower, upper = position(measure.lower), position(measure.upper)
    if lower is None:
        lower = upper = expected
    return Gauge(position(measure.seen), expected, lower, 100 if upper is None else upper, words.describe_level(target))


def _facts(row: Row) -> str:
    cost, pending = figure(row, "cost"), figure(row, "pending")
    facts = [] if cost is None else [f"Spent {words.amount(cost)}"]
    conversions = figure(row, "conversions") or 0
    facts.append(f"{words.count(conversions)} conversion{'s' * (conversions != 1)}")
    if words.is_final(row):
        facts.append("no more to come")
    elif pending is not None and (pending >= 0.05 or not words.repeats_to_come(row)):
        facts.append("hardly any to come" if pending < 0.05 else f"{words.count(pending)} to come")
    if (repeats := words.repeats_to_come(row)) >= 0.5:
        facts.append(f"{words.count(repeats)} repeat orders to come")
    if words.has_lost(row):
        facts.append(f"{words.count(row[LOST])} lost in an outage")
    return " · ".join(facts)


def _is_sunk_by_refunds(row: Row, targets: Sequence[Target]) -> bool:
    gross = {
        "roas": (row["expected_value"] + row["expected_refunds"]) / row["cost"],
        "cpa": figure(row, "expected_cpa"),
    }
    return all(target.is_met(np.array(gross[target.measure], float)) for target in targets)


def _note(row: Row, targets: Sequence[Target]) -> str:
    if not targets:
        return ""
    if not figure(row, "cost"):
        return "It cost nothing." if row.get("cost") == 0 else "Its cost is not known."
    verdict = verdict_of(row)
    if verdict is Verdict.UNKNOWN:
        return "The model gives no range for it." if row["clicks"] != 0 else "It has spend, but no clicks in the log."
    if verdict not in (Verdict.ON, Verdict.OFF):
        return ""
    if row["clicks"] is not None and row["clicks"] < _FEW_CLICKS and row["expected_conversions"] < _FEW_CONVERSIONS:
        return "It has few clicks, so luck plays a large part."
    seen = {target: np.array(figure(row, target.measure), float) for target in targets}
    if verdict is Verdict.ON and not all(target.is_met(seen[target]) for target in targets):
        lost = " or were lost" * words.has_lost(row)
        what = "repeat orders" if words.repeats_to_come(row) > row["pending"] else "conversions"
        return f"It looks off target only because {what} are still to come{lost}."
    if verdict is Verdict.OFF and words.to_come(row, "refunds") > 0 and _is_sunk_by_refunds(row, targets):
        return "It would be on target, but for its refunds."
    return ""
