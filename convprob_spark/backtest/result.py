"""The result of any backtest: its verdict, with the rules that the kinds share, and its text, JSON and page."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from convprob_spark.backtest.moments import Moment
from convprob_spark.backtest.plan import BASELINE, Plan
from convprob_spark.durations import describe_duration
from convprob_spark.errors import ConvprobError, quote
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.events.columns.raw import Columns
from convprob_spark.model.summary import describe_moment
from convprob_spark.report.page import RESULTS_NOTE, Section, render

MIN_GAIN = 1e-4
"""A log-loss must be lower by this share to count as lower. A smaller difference may be the solver's tolerance."""


@dataclass(frozen=True)
class Verdict:
    text: str
    """The first sentence gives the advice, and the others the evidence."""
    fields: Mapping[str, str | None]
    """The advice for programs, under its JSON keys: ``recommended``, or ``trust`` and ``stage``."""
    rules: Sequence[str] = ()
    """Paragraphs for the page, which say how the verdict is reached."""

    @property
    def entries(self) -> dict[str, str | None]:
        return {"verdict": self.text, **self.fields}


def fails_too_often(failed: int | pd.Series, tried: int) -> bool | pd.Series:
    """Whether the fit failed at over a quarter of the moments."""
    return 4 * failed > tried


def recommend(log_loss: pd.Series, own: str, is_better: pd.Series, is_unreliable: pd.Series) -> str:
    """Choose among settings, which index each series.

    The user's ``own`` is kept unless it is unreliable, or a reliable rival is clearly better. Then the reliable
    candidate with the lowest log-loss wins.
    """
    candidates = log_loss[~is_unreliable & (is_better | is_unreliable[own])]
    return own if candidates.empty else str(candidates.idxmin())


@dataclass(frozen=True)
class Failure:
    """A setting that could not be fitted at a moment."""

    moment: Moment
    setting: str
    error: ConvprobError

    def __str__(self) -> str:
        rival = "" if self.setting == BASELINE else f", with --compare {quote(self.setting)}"
        return f"As of {describe_moment(self.moment.as_of)}{rival}: {self.error}"


@dataclass(frozen=True)
class Report:
    """What a grader makes of its grades."""

    title: str
    verdict: Verdict
    table: pd.DataFrame
    """The rows of results.csv."""
    summary: Mapping[str, Any]
    """The JSON's entries beside the verdict and the warnings: frames, or objects that hold frames."""
    sections: Sequence[Section]
    method: Sequence[str]


@dataclass(frozen=True)
class Result:
    plan: Plan
    span: Span
    columns: Columns
    report: Report
    warnings: list[str]

    def text(self) -> str:
        return "\n\n".join([self.report.verdict.text, *(str(one) for one in self.report.sections if one.is_printed)])

    def json(self) -> str:
        def records(frame: pd.DataFrame) -> Any:
            return json.loads(frame.to_json(orient="records", double_precision=15))

        entries = {**self.report.verdict.entries, **self.report.summary, "warnings": self.warnings}
        return json.dumps(entries, default=records)

    def page(self, source: str, whole: bool = True) -> bytes:
        """``source`` names the log. Unless it is ``whole``, the page is one element, for a notebook."""
        report, options = self.report, self.plan.options
        log = (
            f"The log: {source}, from {describe_moment(self.span.first)} to {describe_moment(self.span.last)}, with a "
            f"window of {describe_duration(options.settings().window)}. Covariates: "
            f"{', '.join(self.columns.numbers + self.columns.categorical) or 'none'}."
        )
        labels = "Every label was taken as final." if self.plan.labels_final else "Only final outcomes were graded."
        sections = [Section("Warnings", warnings=self.warnings)] if self.warnings else []
        sections += [*report.sections, Section("Method", [f"{log} {labels}", *report.method])]
        sections += [Section("How the verdict is reached", report.verdict.rules)] if report.verdict.rules else []
        return render(report.title, report.verdict.text, sections, RESULTS_NOTE, whole)

    def files(self, source: str) -> dict[str, bytes]:
        """The contents of the output folder."""
        rows = self.report.table.to_csv(index=False).encode(errors="replace")
        return {"results.csv": rows, "report.html": self.page(source)}
