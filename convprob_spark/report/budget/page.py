"""The page of ``convprob nowcast --report``, for the person who spends the budget."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from convprob_spark.durations import describe_duration
from convprob_spark.nowcast.changes.notices import as_date
from convprob_spark.nowcast.verdicts import LIKELY, UNLIKELY, Verdict
from convprob_spark.report.budget import words
from convprob_spark.report.budget.alerts import alerts
from convprob_spark.report.budget.cards import shelves
from convprob_spark.report.budget.data import BudgetReport, GroupTable
from convprob_spark.report.budget.figures import timeline_chart
from convprob_spark.report.budget.lifts import comparisons
from convprob_spark.report.budget.payback import accounts
from convprob_spark.report.budget.sums import BudgetSums, Largest, Latest, Series, Timelines, summarise
from convprob_spark.report.budget.table import columns, coming_weeks
from convprob_spark.report.budget.targets import Target, floats, given_targets
from convprob_spark.report.page import Picture, Section, fill

TITLE = "Budget report"
_STATES = {
    Verdict.ON: ("is on target", "are on target"),
    Verdict.OFF: ("is off target", "are off target"),
    Verdict.EARLY: ("is too early to call", "are too early to call"),
    Verdict.UNKNOWN: ("cannot be judged", "cannot be judged"),
    Verdict.WITHHELD: ("has its verdict withheld", "have their verdicts withheld"),
}


@dataclass(frozen=True)
class Chart:
    name: list[words.Label]
    picture: Picture
    has_target: bool


def budget_page(report: BudgetReport) -> str:
    """Read each of the report's distinct tables once, and return the page."""
    return page_of_sums(report, summarise(report))


def page_of_sums(report: BudgetReport, sums: BudgetSums, more: Sequence[Section] = ()) -> str:
    """Return the page without reading any table. The sections in ``more`` follow the verdicts."""
    targets, source = given_targets(report.target_cpa, report.target_roas), report.judged
    measures = words.measures_in(source.figures, targets)
    table = [] if sums.groups is None else columns(report.groups, sums.groups.rows.to_pylist(), targets)
    charts = [_chart(report.timeline, one, targets) for one in (sums.timeline.largest if sums.timeline else ())]
    return fill(
        "budget/page.html",
        script="budget/sort.js",
        title=TITLE,
        answer=answer(source, sums.judged, targets),
        context=" ".join(_context(report, sums.judged, targets)),
        alerts=alerts(report, sums.judged),
        comparisons=[] if report.compared is None else comparisons(sums.compared, report.compared.keys),
        shelves=[] if sums.judged is None else shelves(sums.judged, source.keys, measures, targets),
        largest="highest spend" if "cost" in source.figures else "most clicks",
        accounts=accounts(sums.judged, source.keys, source.figures),
        sections=more,
        coming=coming_weeks(report.arrivals, report.as_of),
        table=table,
        table_note=_table_note(report.groups, sums.groups),
        charts=charts,
        chart_period=report.timeline.period,
        chart_note=" ".join(_chart_notes(report.timeline, sums.timeline)),
        explanations=list(_explanations(report, sums.judged, targets)),
    )


def answer(source: GroupTable, judged: Latest | None, targets: Sequence[Target]) -> str:
    """Return the sentence with which the page starts."""
    if judged is None:
        return "There are no usable clicks to report on."
    clicks = "all clicks so far"
    if source.period is not None:
        clicks = f"the clicks of {words.describe_period(source.period, as_date(judged.day))}"
    if not targets:
        return f"For {clicks}, {_totals(judged.totals)}."
    counts = [(largest.count, _STATES[verdict]) for verdict, largest in sorted(judged.verdicts.items())]
    subjects = [f"{number:,}" for number, _ in counts]
    subjects[0] = words.counted(counts[0][0], source.keys) if source.keys else "the total"
    parts = [f"{subject} {state[number != 1]}" for subject, (number, state) in zip(subjects, counts, strict=True)]
    return f"For {clicks}, {words.joined(parts)}."


def _totals(totals: dict[str, float]) -> str:
    seen, expected = words.count(totals["conversions"]), words.count(totals["expected_conversions"])
    text = f"conversions stand at {seen}, and about {expected} are expected in the end"
    if "expected_value" in totals:
        seen, expected = words.amount(totals["value"]), words.amount(totals["expected_value"])
        text += f". Revenue stands at {seen}, and about {expected} is expected"
    return text


def _context(report: BudgetReport, judged: Latest | None, targets: Sequence[Target]) -> Iterator[str]:
    if judged is not None and report.young_period is not None and (period := report.judged.period):
        young = words.describe_period(period, as_date(report.young_period))
        outcome = "but there is no earlier one" if judged.is_young else f"so this is about the last full {period}"
        yield f"{young[0].upper()}{young[1:]} has hardly begun, {outcome}."
    if targets:
        yield f"The target is {words.joined([words.describe_target(target) for target in targets])}."
    yield f"Figures are as of {words.describe_as_of(report.as_of)}."
    if report.horizon is not None:
        yield f"Only conversions within {describe_duration(report.horizon)} of their click count."
    if not targets:
        cost = "" if "cost" in report.judged.figures else "the costs and "
        yield f"To see what is on target, ask for this report with {cost}a target for CPA or ROAS."


def _table_note(source: GroupTable, groups: Largest | None) -> str:
    if groups is None or groups.count == groups.rows.num_rows:
        return ""
    size = "the highest spend" if "cost" in source.figures else "the most clicks"
    which = f"those with {size}" if source.period is None else f"the latest, and within a {source.period} {size}"
    rest = "Whoever makes this report can export them all."
    return f"Only {groups.rows.num_rows:,} of the {groups.count:,} rows are here: {which}. {rest}"


def _chart(source: GroupTable, series: Series, targets: Sequence[Target]) -> Chart:
    """Draw the most informative measure that the group has."""
    assert source.period is not None
    measures, rows = words.measures_in(source.figures, targets), series.rows
    measure = next((one for one in measures if np.isfinite(floats(rows, one.expected)).any()), measures[-1])
    level = next((target.level for target in targets if target.measure == measure.seen), None)
    (last,) = rows[-1:].to_pylist()
    seen, expected = (words.written(words.figure(last, n), measure.write) for n in (measure.seen, measure.expected))
    caption = f"{measure.short}, latest {source.period}: {seen} so far, {expected} expected"
    picture = Picture(timeline_chart(rows, source.period, measure, level), caption)
    return Chart(words.group_name(source.keys, last), picture, level is not None)


def _chart_notes(source: GroupTable, timelines: Timelines | None) -> Iterator[str]:
    if timelines is None:
        return
    yield f"A conversion counts in the {source.period} of its click. Each chart has its own scale."
    if timelines.count > len(timelines.largest):
        everything = words.counted(timelines.count, source.keys)
        yield f"Of {everything}, these {len(timelines.largest)} were the largest recently."
    if cut := [series.rows.num_rows for series in timelines.largest if series.periods > series.rows.num_rows]:
        yield f"A chart has only the latest {cut[0]} {source.period}s with clicks."


def _explanations(report: BudgetReport, judged: Latest | None, targets: Sequence[Target]) -> Iterator[tuple[str, str]]:
    source, noun = report.judged, words.noun(report.judged.keys)
    yield "So far", "What has arrived. Conversions come days after their clicks, so recent clicks always look worse."
    yield "Expected", "What has arrived, plus what is still to come from the same clicks. No new clicks are forecast."
    yield "Range", "The final figure should be inside it 19 times in 20, if tracking and demand stay as they were."
    if "refunds" in source.figures:
        yield "Net", "Revenue less refunds. All revenue and ROAS here are net, so they can fall as refunds come in."
    if "orders" in source.figures:
        yield "Orders", "A click's first order and its repeat orders. Conversions count each click that buys once."
    if "profit" in source.figures:
        yield "Profit", "The margin on the revenue, less what was spent."
        yield (
            "Paid back",
            "The day after the click from which the profit stays above 0.",
        )
    if "expected_roas" in source.figures:
        yield "ROAS", "Return on ad spend: the revenue divided by what was spent."
    if "expected_cpa" in source.figures:
        yield "CPA", "Cost per conversion, or per acquisition: what was spent divided by the conversions."
    if targets:
        each, either = ("each", "either") if len(targets) > 1 else ("the", "the")
        yield Verdict.ON.label, f"The chance of meeting {each} target is at least {LIKELY:.0%}."
        yield Verdict.OFF.label, f"The chance of meeting {either} target is at most {UNLIKELY:.0%}."
        yield Verdict.EARLY.label, "The chance is in between. The range narrows as conversions arrive."
        yield Verdict.WITHHELD.label, "The data may be at fault, and the verdict depends on that. The caveat says why."
    if judged is not None and source.period is not None and source.keys:
        yield "Left out", f"The top of the page omits a {noun} with no clicks or spend in the {source.period} it names."
    yield words.MISSING, "There is no such figure, as with a cost that is not known, or a CPA before any conversion."
