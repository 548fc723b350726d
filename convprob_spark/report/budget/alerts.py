"""What is unusual in the log, worded for the person who spends the budget, and the warnings that remain."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from convprob_spark.durations import DAY, MICROS
from convprob_spark.nowcast.changes.notices import ALL, Notice, Notices, Subject, as_date
from convprob_spark.nowcast.verdicts import Verdict
from convprob_spark.report.budget import words
from convprob_spark.report.budget.data import BudgetReport
from convprob_spark.report.budget.sums import Latest

_RECENT = timedelta(7)
"""Where all clicks are judged together, a gap is urgent for this long after its end."""
_FLAG = re.compile(r"(?<![\w-])--[a-z]")
_FITS_WARNINGS = {
    re.compile("The conversion feed seems to be down or late|Conversions stop at about"): (Subject.GAP, Subject.LAG),
    re.compile(r'Column ".*" has \S+ giant value'): (Subject.GIANT,),
}
"""The start of each of the fit's warnings that a notice on one of these subjects replaces."""


@dataclass(frozen=True)
class Wording:
    title: str
    finding: str
    advice: str


_WORDINGS = {
    Subject.GAP: Wording(
        "Conversion tracking may be broken",
        "Far fewer conversions arrived than were due:",
        "The figures leave out what is missing, so they look too poor. Check the tracking before you cut any budget. "
        "If it was down, give the dates to whoever makes this report, and it will estimate what was lost.",
    ),
    Subject.LAG: Wording(
        "Conversions seem to be reported late",
        "The newer the day, the more of its conversions are missing:",
        "The figures leave out what is missing, so they look too poor. Wait for it before you cut any budget. "
        "If conversions are always uploaded late, tell whoever makes this report, and it can allow for that.",
    ),
    Subject.OUTCOME: Wording(
        "The split into groups cannot be trusted",
        "Nearly every click has converted, even among the newest, in:",
        "Such a label is probably given after the conversion, as a deal's stage is. The total holds, but the figures "
        "of each group do not. Ask for a report by something that is known at the click, such as the campaign.",
    ),
    Subject.SURGE: Wording(
        "A surge of conversions",
        "Far more conversions arrived than were due, as in a sale:",
        "That may have brought later orders forward, or it may last. So the ranges are wider on both sides.",
    ),
    Subject.SHIFT: Wording(
        "The conversion rate has changed",
        "Recent clicks convert at a different rate from earlier ones:",
        "The expected figures follow the new rate. The ranges are wider, since less is known about it.",
    ),
    Subject.GIANT: Wording(
        "A giant order",
        "An order is far larger than all the others:",
        "It counts in the revenue of its own group, but no more like it are expected. Check that it is real.",
    ),
}
_PAST_GAP = Wording(
    "An earlier gap in conversions",
    "Far fewer conversions arrived than were due, and then they recovered:",
    "Tracking may have been down. If so, the clicks up to then did better than their figures show.",
)


@dataclass(frozen=True)
class Alert:
    """The notices on one subject."""

    wording: Wording
    cases: list[tuple[str, str]]
    """Each is a series, and what happened to it and when."""
    left_out: int


@dataclass(frozen=True)
class Alerts:
    urgent: list[Alert]
    """These come before the verdicts."""
    others: list[Alert]
    warnings: list[str]
    technical: list[str]
    """The warnings that name a flag, for whoever runs the tool."""


def alerts(report: BudgetReport, judged: Latest | None) -> Alerts:
    notices, urgent, others = report.notices, list[Alert](), list[Alert]()
    past_gaps = _past_gaps(report, judged)
    for subject, wording in _WORDINGS.items():
        left_out = notices.count(subject) - len(notices.about(subject))
        if some := [notice for notice in notices.about(subject) if notice not in past_gaps]:
            is_urgent = subject in (Subject.GAP, Subject.LAG, Subject.OUTCOME)
            (urgent if is_urgent else others).append(Alert(wording, list(map(_case, some)), left_out))
            left_out = 0
        if subject is Subject.GAP and past_gaps:
            others.append(Alert(_PAST_GAP, list(map(_case, past_gaps)), left_out))
    warnings = _without_notices(report.warnings, notices)
    technical = [warning for warning in warnings if _FLAG.search(warning)]
    return Alerts(urgent, others, [warning for warning in warnings if warning not in technical], technical)


def _past_gaps(report: BudgetReport, judged: Latest | None) -> list[Notice]:
    """Return the gaps that ended before the judged clicks were made, and so took none of their conversions."""
    if judged is not None and report.judged.period is not None:
        since = as_date(judged.day)
    elif judged is not None and Verdict.WITHHELD in judged.verdicts:
        since = date.min
    else:
        since = as_date(report.as_of // (DAY * MICROS)) - _RECENT
    return [gap for gap in report.notices.about(Subject.GAP) if not gap.is_ongoing and gap.last < since]


def _case(notice: Notice) -> tuple[str, str]:
    series = "all clicks" if notice.series == ALL else notice.series
    dates = words.describe_days(notice.first, None if notice.is_ongoing else notice.last)
    if notice.subject is Subject.OUTCOME:
        return series, ""
    if notice.subject is Subject.GIANT:
        return series, f"about {words.amount(notice.size)}, from a click {dates}"
    return series, f"{notice.size:.0%} of the usual, {dates}"


def _without_notices(warnings: Sequence[str], notices: Notices) -> list[str]:
    told = set(notices.warnings())
    starts = [start for start, subjects in _FITS_WARNINGS.items() if any(map(notices.count, subjects))]
    return [warning for warning in warnings if warning not in told and not any(s.match(warning) for s in starts)]
