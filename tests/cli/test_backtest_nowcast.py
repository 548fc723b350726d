"""``convprob backtest --nowcast``, from the log to the page."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from support import START, make_log, with_money

from convprob_spark.backtest import grader
from convprob_spark.backtest.result import Result
from convprob_spark.durations import DAY
from convprob_spark.errors import NeedsSparkError

pytestmark = pytest.mark.simulation
TIMES = "--click-time", "click", "--conversion-time", "sale"
MARKUP = "<b>$shop$</b>"


@pytest.fixture
def no_page(monkeypatch):
    """Drawing the figures takes longer than all the rest."""
    monkeypatch.setattr(Result, "page", lambda *_: b"")


@pytest.fixture
def command(tmp_path):
    make_log(2000, days=50).to_parquet(tmp_path / "log.parquet")
    return "backtest", "--input", tmp_path / "log.parquet", *TIMES, "--output", tmp_path / "out", "--overwrite"


def test_it_grades_what_fit_and_nowcast_give_on_the_log_as_it_was(convprob, convprob_local, tmp_path, no_page):
    log = make_log(3000, days=40).assign(id=range(3000), shop=lambda log: log.visits % 2)
    log.drop(columns="sale").to_parquet(tmp_path / "clicks.parquet")
    log[["id", "sale"]].dropna().to_parquet(tmp_path / "sales.parquet")
    model, where = (*TIMES, "--categorical", "device", "--window", "10d"), ("--where", "campaign <> 'd'")
    tables = "--input", tmp_path / "clicks.parquet", "--conversions", tmp_path / "sales.parquet", "--key", "id"
    flags = "--nowcast", "--by", "shop,day", "--steps", 1, "--json", "--output", tmp_path / "out"
    as_of = json.loads(convprob("backtest", *tables, *model, *where, *flags).stdout)["moments"][0]["as_of"]

    now = pd.Timestamp(as_of).timestamp()
    then = log[log.click <= now].assign(sale=log.sale.where(log.sale <= now))
    then.to_parquet(tmp_path / "then.parquet")
    past = "--input", tmp_path / "then.parquet", *where, "--as-of", as_of
    convprob_local("fit", *past, *model, "--output", tmp_path / "model")
    convprob_local("nowcast", *past, "--model", tmp_path / "model", "--by", "day,shop", "--output", tmp_path / "n.csv")
    cells = pd.read_csv(tmp_path / "n.csv").tail(14).set_index(["day", "shop"])
    won = log[(log.sale - log.click <= 10 * DAY) & (log.campaign != "d")]
    final = won.groupby([pd.to_datetime(won.click, unit="s").dt.strftime("%Y-%m-%d"), "shop"]).size()
    final = final.reindex(cells.index, fill_value=0)
    expected = pd.DataFrame(
        {
            "actual": final - cells.conversions,
            "predicted": cells.pending,
            "error": (final - cells.expected_conversions).abs(),
            "coverage": final.between(cells.expected_lower, cells.expected_upper) / 2,
        }
    )
    expected = expected.groupby("day").sum()[::-1]
    expected["error"] /= expected.actual
    found = pd.read_csv(tmp_path / "out/results.csv").query("method == 'nowcast'")
    assert list(found.age) == list(range(7))
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-4)


def test_value_is_graded_beside_the_conversions(convprob_local, command, tmp_path, no_page):
    log = with_money(make_log(4000, days=50))
    log.to_parquet(tmp_path / "log.parquet")
    flags = "--nowcast", "--value", "value", "--window", "10d", "--steps", 4
    found = json.loads(convprob_local(*command, *flags, "--json").stdout)
    assert found["value"]["verdict"].startswith("For value, on this log, trust the nowcast")

    moment = next(row for row in found["value"]["moments"] if row["method"] == "nowcast")
    now = pd.Timestamp(moment["as_of"]).timestamp()
    came = log.click.between(now - 7 * DAY, now) & (log.sale > now) & (log.sale - log.click <= 10 * DAY)
    assert moment["actual"] == pytest.approx(log.value[came].sum())
    table = pd.read_csv(tmp_path / "out/results.csv").query("method != 'uncorrected'").groupby("method").sum()
    assert list(table.value_predicted / table.value_actual) == pytest.approx([1, 1, 1], abs=0.25)
    assert (table.value_actual > 30 * table.actual).all()


def test_arrivals_are_graded_against_what_landed_on_the_next_14_days(convprob_local, command, tmp_path):
    log = with_money(make_log(12_000, days=70))
    log.to_parquet(tmp_path / "log.parquet")
    flags = "--nowcast", "--arrivals", "--by", "device", "--value", "value", "--window", "20d", "--steps", 4
    summary = json.loads(convprob_local(*command, *flags, "--json").stdout)
    assert list(summary) == ["verdict", "trust", "stage", "methods", "days", "moments", "value", "warnings"]
    assert summary["verdict"].startswith("On this log, trust the arrivals forecast")
    assert summary["verdict"] in html.unescape((tmp_path / "out/report.html").read_text())

    for grades, amount in (summary, pd.Series(1, log.index)), (summary["value"], log.value):
        for moment in grades["moments"]:
            now = pd.Timestamp(moment["as_of"]).timestamp()
            landed = (log.click <= now) & log.sale.between(now, now + 14 * DAY) & (log.sale - log.click <= 20 * DAY)
            assert (moment["cells"], moment["actual"]) == (28, pytest.approx(amount[landed].sum()))
        mature = pd.DataFrame(grades["methods"]).query("stage == 'mature'").set_index("method")
        assert mature.ratio.to_dict() == pytest.approx({"nowcast": 1, "cape-cod": 1}, abs=0.2)
        assert mature.error["nowcast"] < 1.15 * mature.error["cape-cod"]
        assert mature.coverage["nowcast"] > 0.85
    table = pd.read_csv(tmp_path / "out/results.csv").query("stage == 'mature' and method == 'nowcast'")
    assert list(table.days_ahead) == list(range(1, 15))
    assert table.value_ratio.notna()[:7].all()


def test_the_verdict_comes_first_and_users_text_stays_text(convprob_local, tmp_path):
    path = tmp_path / "<i>.csv"
    make_log(4000, days=100).rename(columns={"device": MARKUP}).to_csv(path, index=False)
    flags = "--window", "20d", "--by", MARKUP, "--output", tmp_path / "out"
    result = convprob_local("backtest", "--nowcast", "--input", path, *TIMES, *flags)
    assert "7 of 8 moments done" in result.stderr
    verdict = result.stdout.splitlines()[0]
    assert re.match(r"On this log, (do not )?trust the nowcast.* At 6 mature moments", verdict)
    assert "Young moments" in result.stdout
    assert max(map(len, result.stdout.splitlines()[1:-1])) <= 100

    page = (tmp_path / "out/report.html").read_text()
    assert html.unescape(re.search(r"<p.*?>(.*?)</p>", page)[1]) == verdict
    assert page.count('src="data:image/svg+xml') == 7
    assert html.escape(MARKUP) in page
    assert not re.search(r'<b>|<i>|(src|href)="(?!data:)|https?:|<script', page)
    table = pd.read_csv(tmp_path / "out/results.csv")
    assert list(table.columns) == [
        *("stage", "age", "method", "cells", "actual", "predicted", "error", "rmse", "bias"),
        *("interval_score", "coverage", "large_cells", "large_coverage"),
    ]
    assert table.groupby("stage").cells.agg(list).to_dict() == {"mature": [12] * 28, "young": [4] * 28}


def test_a_config_file_may_hold_the_flags_of_both_kinds_of_backtest(convprob_local, command, tmp_path, no_page):
    (tmp_path / "job.toml").write_text('by = ["day", "device"]\nsplits = 1\ntrain-share = 0.5\nsteps = 1\n')
    command = *command, "--config", tmp_path / "job.toml", "--json"
    assert "recommended" in json.loads(convprob_local(*command).stdout)
    found = json.loads(convprob_local(*command, "--nowcast").stdout)
    assert list(found) == ["verdict", "trust", "stage", "methods", "ages", "moments", "warnings"]
    assert [row["cells"] for row in found["moments"]] == [14] * 4
    assert (found["trust"], found["stage"]) == ("unknown", None)


def test_steps_are_honoured_at_the_other_backtests_default(convprob_local, command, no_page):
    result = convprob_local(*command, "--nowcast", "--steps", 17, "--window", "42d")
    assert "Only 2 of the log's days can be graded, so there are fewer than 17 moments." in result.stderr


def test_failed_fits_and_labels_that_look_cut_off_are_reported(convprob_local, command, tmp_path, no_page):
    log = make_log(2000, days=50)
    log["sale"] = log.sale.where((log.click > START + 30 * DAY) & (log.sale < log.click.max()))
    log.to_parquet(tmp_path / "log.parquet")
    command = *command, "--nowcast", "--window", "5d", "--steps", 2
    found = json.loads(convprob_local(*command, "--labels-final", "--json").stdout)
    assert len(found["moments"]) == 4
    assert found["warnings"][0].startswith("A fit failed at 1 of 2 moments")
    assert "the labels may not be final" in found["warnings"][1]
    assert "No moment could be graded" in convprob_local(*command, "--as-of", START + 30 * DAY, exit_code=2).stderr


def test_a_fit_that_needs_spark_is_not_taken_for_a_failed_moment(convprob_local, command, monkeypatch):
    def refuse(*_, **keywords):
        raise NeedsSparkError("the log is too large")

    monkeypatch.setattr(grader, "fit_model", refuse)
    assert "Error: This needs Spark" in convprob_local(*command, "--nowcast", exit_code=2).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--by", "device"), "Add --nowcast"),
        (("--arrivals",), "Add --nowcast, or leave out --arrivals"),
        (("--forward", "--arrivals"), "Add --nowcast, or leave out --arrivals"),
        (("--nowcast", "--arrivals", "--as-of", START + 20 * DAY), "arrivals forecast. That takes 7 days of clicks"),
        (("--nowcast", "--estimator", "naive"), "no nowcast to grade"),
        (("--nowcast", "--splits", 40), "--splits does not apply"),
        (("--nowcast", "--train-share", 0.5), "--train-share does not apply"),
        (("--nowcast", "--steps", 0), "from 1 to 1,000"),
        (("--nowcast", "--by", "devise"), '"devise"'),
        (("--nowcast", "--window", "45d"), "too short to grade"),
        (("--nowcast", "--where", "price < -999"), "no click with readable times"),
    ],
)
def test_bad_flags_and_logs(convprob_local, command, tmp_path, flags, message):
    assert message in convprob_local(*command, *flags, exit_code=2).stderr
    assert not (tmp_path / "out").exists()
