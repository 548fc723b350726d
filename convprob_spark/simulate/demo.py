"""The demo: judge a simulated shop's last week of campaigns, and then see what came."""

from dataclasses import dataclass
from functools import partial
from textwrap import fill

import numpy as np
import pyarrow as pa

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.passes import PassTracker
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.columns.amounts import as_counted
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.orders.ledger import Ledger
from convprob_spark.io.sources import Inputs, Source
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.nowcast.verdicts import Verdict
from convprob_spark.report.budget import words
from convprob_spark.report.budget.data import BudgetReport, budget_report
from convprob_spark.report.budget.page import answer, page_of_sums
from convprob_spark.report.budget.sums import BudgetSums, Row, key_aliases, summarise, verdict_of
from convprob_spark.report.budget.targets import given_targets
from convprob_spark.report.nowcast_text import table_lines
from convprob_spark.report.page import Section, Table
from convprob_spark.report.text import WIDTH
from convprob_spark.settings import ALL
from convprob_spark.simulate.shop import DEMO_CAMPAIGNS, MARGIN, TARGET_ROAS, WEEKS, demo_tables
from convprob_spark.workflows.fit import open_clicks
from convprob_spark.workflows.nowcast import fit_and_nowcast
from convprob_spark.workflows.options import FitOptions

_FIGURES = "cost", "roas", "expected_roas", "roas_lower", "payback_days"
_TARGETS = given_targets(None, TARGET_ROAS)


@dataclass(frozen=True)
class Demo:
    report: BudgetReport
    sums: BudgetSums
    rows: dict[str, Row]
    """The nowcast of each campaign's last week."""
    final_roas: dict[str, float]
    """Each campaign's ROAS for that week, once every order was in."""

    def page(self) -> str:
        note = (
            "This shop is simulated, so its later orders and refunds are known. The rest of the page does not use them."
        )
        return page_of_sums(self.report, self.sums, [Section("What came", [note, self._lesson()], self._what_came())])

    def text(self) -> str:
        paragraphs = [
            f"A simulated shop has {WEEKS} weeks of clicks, up to {words.describe_as_of(self.report.as_of)}.\n"
            f"It wants a return on ad spend (ROAS) of at least {TARGET_ROAS:g}, and its margin is {MARGIN:.0%}.",
            fill(answer(self.report.judged, self.sums.judged, _TARGETS), WIDTH),
            "\n".join(table_lines(list(self.rows.values()), self.report.judged.keys, None, _FIGURES, _TARGETS)),
            "What came, once every order was in:",
            str(self._what_came()),
            fill(self._lesson(), WIDTH),
        ]
        return "\n\n".join(paragraphs)

    def _what_came(self) -> Table:
        rows = []
        for name, roas in self.final_roas.items():
            expected = words.written(words.figure(self.rows[name], "expected_roas"), words.amount)
            rows.append([name, expected, words.amount(roas), "met" if roas >= TARGET_ROAS else "missed"])
        return Table(["campaign", "ROAS expected", "came", "target"], rows)

    def _lesson(self) -> str:
        verdicts = {name: verdict_of(row) for name, row in self.rows.items()}
        is_on = {name: one == Verdict.ON for name, one in verdicts.items() if one in (Verdict.ON, Verdict.OFF)}
        right = sum(is_on[name] == (self.final_roas[name] >= TARGET_ROAS) for name in is_on)
        text = f"Verdicts that held: {right} of {len(is_on)}." if is_on else "No campaign could be called."
        if saved := [name for name in is_on if is_on[name] and self.rows[name]["roas"] < TARGET_ROAS]:
            text += f" By the ROAS so far, the shop would have paused {words.joined(saved)}."
        if sunk := [name for name in is_on if not is_on[name] and self.rows[name]["roas"] >= TARGET_ROAS]:
            text += f" It would have kept {words.joined(sunk)}, whose refunds had not come yet."
        return text


def run_demo(backend: Backend, delays: str, rows: int, seed: int, tracker: PassTracker) -> Demo:
    inputs = Inputs(*map(Source, demo_tables(backend, rows, seed, delays)))
    options = FitOptions(
        "clicked_at", "ordered_at", key="click_id", categorical=("campaign",), value="revenue", orders=ALL
    )
    money = NowcastOptions(cost="cost", target_roas=TARGET_ROAS, margin=MARGIN)
    with fit_and_nowcast(backend, inputs, options, ["week", "campaign"], money, tracker) as nowcast:
        tracker.listener("Adding up the groups")
        report = budget_report(nowcast)
        sums = summarise(report)

    tracker.listener("Waiting for the orders")
    assert sums.judged is not None
    final = open_clicks(Inputs(*map(Source, demo_tables(backend, rows, seed, delays, with_future=True))), options)
    revenue = final.events({"name": "campaign"}).sum(partial(_revenue_since, sums.judged.day))
    assert revenue is not None
    (alias,) = key_aliases(report.judged.keys)
    judged = {row[alias]: row for _, some in sorted(sums.judged.verdicts.items()) for row in some.rows.to_pylist()}
    return Demo(report, sums, judged, {name: revenue[name] / row["cost"] for name, row in judged.items()})


def _revenue_since(day: int, events: pa.RecordBatch) -> dict[str, float]:
    """Add up each campaign's net revenue from the clicks on or after ``day``, which counts from 1970."""
    ledger, names = Ledger.of(events) or Ledger.empty(), np.asarray(events["name"].cast(pa.string()))
    revenue = as_counted(numbers(events["value"])) + np.bincount(ledger.click, ledger.amount, events.num_rows)
    revenue *= np.asarray(events["click"]) >= day * DAY * MICROS
    return {campaign.name: float(revenue[names == campaign.name].sum()) for campaign in DEMO_CAMPAIGNS}
