"""``nowcast --report``, the demo, and the shop that they are shown on."""

import re

import pandas as pd
import pytest

from convprob_spark.io.sources import Inputs, Source
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.report.budget.data import budget_report
from convprob_spark.simulate.shop import shop_log
from convprob_spark.workflows.nowcast import fit_and_nowcast
from convprob_spark.workflows.options import FitOptions

FIT = "--click-time", "clicked_at", "--conversion-time", "ordered_at", "--value", "revenue"
ASKED = "--cost", "cost", "--target-roas", 3


def test_the_shops_log_holds_nothing_of_the_future_and_late_orders_are_larger(convprob_local, local, tmp_path):
    convprob_local("simulate", "--shop", "--rows", 60_000, "--output", tmp_path / "shop.csv")
    log = pd.read_csv(tmp_path / "shop.csv", parse_dates=["clicked_at", "ordered_at"])
    final = shop_log(local, 60_000, 0, with_future=True).collect().to_pandas()
    assert log.clicked_at.is_monotonic_increasing
    assert log.ordered_at.max() < pd.Timestamp("2025-11-10") < final.ordered_at.max()
    assert log.revenue.equals(final.revenue.where(final.ordered_at < "2025-11-10"))
    sofas = final[final.campaign == "Sofas"].dropna()
    is_late = sofas.ordered_at - sofas.clicked_at > pd.Timedelta(days=14)
    assert sofas.revenue[is_late].mean() > 1.15 * sofas.revenue[~is_late].mean()

    refused = convprob_local("simulate", "--shop", "--rows", 9, "--span", "9d", "--output", tmp_path / "x", exit_code=2)
    assert "--shop has its own" in refused.stderr


def test_the_demo_saves_the_slow_campaign_and_stops_the_bad_one(convprob_local, tmp_path):
    printed = convprob_local("demo", "--rows", 100_000, "--seed", 1, "--report", tmp_path / "demo.html").stdout
    slow, slow_came, bad, bad_came = (
        re.split("  +", line) for name in ("Sofas", "Flash sale") for line in re.findall(f"^{name}.*", printed, re.M)
    )
    assert [slow[-1], slow_came[-1], bad[-1], bad_came[-1]] == ["On target", "met", "Off target", "missed"]
    assert float(slow[2]) < float(bad[2]) < 3  # So far, the good one looks the worse.
    assert float(slow_came[2]) == pytest.approx(float(slow[3]), rel=0.25)
    assert re.search("would have paused Sofas and Coffee pods. It would have kept Curtains", printed.replace("\n", " "))
    assert re.search(r"^Curtains .* no  Off target$", printed, re.M)
    assert re.search(r"^Coffee pods .* day 1\d  On target$", printed, re.M)
    assert "".join(f"<td>{cell}</td>" for cell in slow_came) in (tmp_path / "demo.html").read_text(encoding="utf-8")


def test_the_page_goes_with_the_table_and_has_its_figures(convprob, convprob_local, tmp_path):
    log, table, page = (tmp_path / name for name in ("shop.csv", "table.csv", "page.html"))
    convprob_local("simulate", "--shop", "--rows", 4000, "--output", log)
    with log.open("a") as lines:
        lines.write("2025-11-01T00:00:00,Sofas,1,never,\n")
    outputs = "--output", table, "--report", page
    done = convprob("nowcast", "--input", log, *FIT, *ASKED, "--by", "week", "--horizon", "7d", *outputs)
    assert done.stdout.endswith(f"Wrote 10 groups to {table}\nWrote the report to {page}\n")
    text, rows = page.read_text(encoding="utf-8"), pd.read_csv(table)
    assert rows.week.is_monotonic_increasing
    assert f"<b>{rows.expected_roas.iloc[-1]:.2f}</b> expected" in text
    for part in ("week of 3 November 2025, the total is", "within 7 days", "1 rows are counted in set_aside"):
        assert part in text


def test_an_outage_and_a_giant_order_are_told_once_and_monday_judges_the_week_before(convprob_local, local, tmp_path):
    log = shop_log(local, 30_000, 0).collect().to_pandas()
    log.loc[log.ordered_at.between("2025-11-05", "2025-11-09"), ["ordered_at", "revenue"]] = None
    log.loc[log.revenue.first_valid_index(), "revenue"] = 1e6
    log.to_parquet(tmp_path / "shop.parquet")
    flags = "--as-of", "2025-11-10T00:00", "--by", "week", "--report", tmp_path / "page.html"
    done = convprob_local("nowcast", "--input", tmp_path / "shop.parquet", *FIT, *ASKED, *flags)
    assert "Withheld [" in done.stdout
    page = (tmp_path / "page.html").read_text(encoding="utf-8").partition("</style>")[2]
    assert page.index("tracking may be broken") < page.index("week of 3 November 2025, the total has its verdict")
    for part in ("from 5 November 2025 to 8 November 2025", "A giant order", "10 November 2025 has hardly begun"):
        assert part in page
    for warning in ("seems to be down or late", "giant value", "--outages"):
        assert warning in " ".join(done.stderr.split())
        assert warning not in page


def test_a_page_that_cannot_be_written_is_refused_before_the_log_is_read(convprob_local, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("none,of,the,columns\n")
    (tmp_path / "folder").mkdir()
    (tmp_path / "old.html").write_text("mine")

    def error(page, *flags):
        return convprob_local("nowcast", "--input", log, *FIT, "--report", page, *flags, exit_code=2).stderr

    assert "--overwrite" in error(tmp_path / "old.html")
    assert "overlaps the input" in error(log, "--overwrite")
    assert "overlaps --output" in error(tmp_path / "out/page.html", "--output", tmp_path / "out")
    assert "is not a file" in error(tmp_path / "folder")
    assert "Cannot write" in error(tmp_path / "old.html/page.html")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["folder", "log.csv", "old.html"]


@pytest.mark.parametrize(
    ("by", "judged", "timeline"),
    [
        ("week,campaign", "week", "week"),
        ("campaign,day", None, "day"),
        ("campaign", None, "week"),
        ("day,month,campaign", "month", "day"),
    ],
)
def test_the_verdicts_leave_out_the_day_and_the_charts_have_a_period(local, by, judged, timeline):
    with shop_nowcast(local, shop_log(local, 3000, 0), by.split(",")) as found:
        report = budget_report(found)
        assert (report.judged.period, report.timeline.period) == (judged, timeline)
        assert report.judged.keys == report.timeline.keys == ("campaign",)
        assert report.judged.table.collect()["clicks"].to_numpy().sum() == 3000
        assert ("cost" in report.timeline.figures) == (by != "campaign")
        assert (report.judged.table is found.table) == ("day" not in by)


def test_the_logs_own_week_is_kept_apart_from_the_charts(local):
    log = shop_log(local, 3000, 0)
    log = log.select({name: name for name in log.schema.names} | {"week": "campaign"})
    with shop_nowcast(local, log, ["week"]) as found:
        timeline = budget_report(found).timeline
        rows = timeline.table.collect().to_pandas()
    assert (rows[timeline.period].nunique(), rows[timeline.keys[0]].nunique()) == (10, 6)


def shop_nowcast(backend, log, by):
    options = FitOptions("clicked_at", "ordered_at", delay_model="exponential")
    return fit_and_nowcast(backend, Inputs(Source(log)), options, by, NowcastOptions(cost="cost", target_cpa=50))
