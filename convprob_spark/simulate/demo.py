"""The demo: judge a simulated shop's last week of campaigns, and then see what came."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.passes import PassTracker
from convprob_spark.durations import DAY, MICROS
from convprob_spark.io.sources import Inputs, Source
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.report.budget import words
from convprob_spark.report.budget.data import BudgetReport, budget_report
from convprob_spark.report.budget.page import answer, page_of_sums
from convprob_spark.report.budget.sums import VERDICT, BudgetSums, key_aliases, summarise
from convprob_spark.report.budget.verdicts import Verdict, given_targets
from convprob_spark.report.page import Section, Table
from convprob_spark.simulate.shop import CAMPAIGNS, TARGET_ROAS, WEEKS, shop_log
from convprob_spark.workflows.nowcast import fit_and_nowcast
from convprob_spark.workflows.options import FitOptions

_ROAS = words.MEASURES["roas"]


@dataclass(frozen=True)
class Outcome:
    """One campaign's last week."""

    campaign: str
    row: words.Row
    """Of the nowcast."""
    final_roas: float

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.row[VERDICT])

    @property
    def is_met(self) -> bool:
        return self.final_roas >= TARGET_ROAS

    def text(self, column: str) -> str:
        return words.written(words.figure(self.row, column), words.amount)


@dataclass(frozen=True)
class Demo:
    report: BudgetReport
    sums: BudgetSums
    outcomes: list[Outcome]

    def page(self) -> str:
        note = (
            "This shop is simulated, so the orders that came later are known. The rest of the page does not use them."
        )
        return page_of_sums(self.report, self.sums, [Section("What came", [note, self._lesson()], self._what_came())])

    def text(self) -> str:
        lines = [
            f"A simulated shop has {WEEKS} weeks of clicks, up to {words.describe_as_of(self.report.as_of)}.",
            f"It wants a return on ad spend (ROAS) of at least {TARGET_ROAS:g}.",
            "",
            answer(self.report.judged, self.sums.judged, given_targets(None, TARGET_ROAS)),
            "",
            str(self._verdicts()),
            "",
            "What came, once every order was in:",
            "",
            str(self._what_came()),
            "",
            self._lesson(),
        ]
        return "\n".join(lines)

    def _verdicts(self) -> Table:
        rows = [
            [one.campaign, *map(one.text, ("cost", "roas", "expected_roas")), _ROAS.bounds(one.row), one.verdict.label]
            for one in self.outcomes
        ]
        return Table(["campaign", "spent", "ROAS so far", "expected", "95% range", "verdict"], rows)

    def _what_came(self) -> Table:
        rows = [
            [one.campaign, one.text("expected_roas"), words.amount(one.final_roas), "met" if one.is_met else "missed"]
            for one in self.outcomes
        ]
        return Table(["campaign", "ROAS expected", "came", "target"], rows)

    def _lesson(self) -> str:
        calls = [one for one in self.outcomes if one.verdict in (Verdict.ON, Verdict.OFF)]
        right = sum((one.verdict == Verdict.ON) == one.is_met for one in calls)
        text = f"Verdicts that held: {right} of {len(calls)}." if calls else "No campaign could be called."
        if saved := [one.campaign for one in calls if one.verdict == Verdict.ON and one.row["roas"] < TARGET_ROAS]:
            text += f" By the ROAS so far, the shop would have paused {words.joined(saved)}."
        return text


def run_demo(backend: Backend, delays: str, rows: int, seed: int, tracker: PassTracker) -> Demo:
    inputs = Inputs(Source(shop_log(backend, rows, seed, delays)))
    options = FitOptions("clicked_at", "ordered_at", categorical=("campaign",), value="revenue")
    asked = NowcastOptions(cost="cost", target_roas=TARGET_ROAS)
    with fit_and_nowcast(backend, inputs, options, ["week", "campaign"], asked, tracker) as found:
        tracker.listener("Adding up the groups")
        report = budget_report(found, found.warnings)
        sums = summarise(report)

    tracker.listener("Waiting for the orders")
    assert sums.judged is not None
    revenue = shop_log(backend, rows, seed, delays, with_future=True).sum(partial(_revenue_since, sums.judged.day))
    assert revenue is not None
    (name,) = key_aliases(report.judged.keys)
    judged = [row for _, largest in sorted(sums.judged.verdicts.items()) for row in largest.rows.to_pylist()]
    return Demo(report, sums, [Outcome(row[name], row, revenue[row[name]] / row["cost"]) for row in judged])


def _revenue_since(day: int, batch: pa.RecordBatch) -> dict[str, float]:
    """Add up each campaign's revenue from the clicks of that day and later."""
    is_late = np.asarray(batch["clicked_at"].cast(pa.int64())) >= day * DAY * MICROS
    revenue, names = np.asarray(batch["revenue"].fill_null(0))[is_late], np.asarray(batch["campaign"])[is_late]
    return {campaign.name: float(revenue[names == campaign.name].sum()) for campaign in CAMPAIGNS}
