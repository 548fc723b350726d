"""Restated reports: how downloads are read, and their nowcasts against simulated truth."""

import json
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from cohort_tables import WINDOW, clicks_of, downloads, final, on, report
from hypothesis import given
from hypothesis import strategies as st

import convprob_spark
from convprob_spark import InputError
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.cohorts.entries import Entries
from convprob_spark.events.faults import Fault
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_inputs
from convprob_spark.io.sources.dated_files import date_in_name
from convprob_spark.io.storage.local import LocalLocation
from convprob_spark.serving import Scorer
from convprob_spark.workflows.fit import open_clicks
from convprob_spark.workflows.options import FitOptions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LOG = clicks_of(days=49, a_day=1500)
NAMES = {"click_time": "date", "snapshot_time": "downloaded", "conversion_count": "conversions"}
OPTIONS = NAMES | {"categorical": ["campaign"], "window": f"{WINDOW}d", "weight": "clicks"}
FLAGS = "--click-time", "date", "--conversion-count", "conversions", "--categorical", "campaign", "--window", "21d"
TWICE_A_WEEK = [day for day in range(1, 50) if day % 7 in (0, 3)]
TABLE = downloads(LOG, TWICE_A_WEEK)


def last_week(table, **options):
    return (
        convprob_spark.fit(table, **OPTIONS | options)
        .nowcast(table, ["week", "campaign"])
        .tail(2)
        .set_index("campaign")
    )


def assert_near(found, truth, tolerance=0.1):
    assert list(found.expected_conversions) == pytest.approx(list(truth), rel=tolerance)
    assert ((found.expected_lower <= truth) & (truth <= found.expected_upper)).all()


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(-4, 6), st.integers(-9, 9)), min_size=1, max_size=25))
def test_netting_leaves_the_least_of_the_later_totals_and_keeps_each_cohorts_value(rows):
    cohort, count, value = np.array(sorted(rows, key=lambda row: row[0])).T
    lag = np.arange(len(rows), dtype=float)
    net = Entries(cohort, lag, lag, 1.0 * count, 1.0 * value, cohort).net()
    for own in (cohort == each for each in set(cohort)):
        totals = count[own].cumsum()
        assert list(net.count[own].cumsum()) == [max(totals[j:].min(), 0) for j in range(len(totals))]
        assert net.value[own].sum() == value[own].sum()
        assert not net.value[own][net.count[own] == 0].any() or not net.count[own].any()


def test_each_cohort_has_its_latest_figures_and_what_cannot_be_read_is_set_aside(backend, tmp_path):
    rows = {
        "grows": ["02 08:00,10,1", "03 08:00,10,2.5", "04 08:00,9,3"],
        "falls": ["02 08:00,10,4", "03 08:00,10,5", "04 08:00,10,2"],
        "twice a day": ["02 08:00,10,1", "02 09:00,10,2", "02 09:00,10,2", "03 08:00,10,2", "04 08:00,10,2"],
        "empty": ["02 08:00,10,", "03 08:00,10, --", "04 08:00,10,1"],
        "disagrees": ["04 08:00,10,1", "04 08:00,11,1"],
        "negative": ["04 08:00,10,-1"],
        "undated": ["99,10,1"],
        "Total: Account": ["04 08:00,40,8"],
    }
    lines = [f"2024-03-01,{name},2024-03-{row}\n" for name, own in rows.items() for row in own]
    (tmp_path / "all.csv").write_text("date,campaign,downloaded,clicks,conversions\n" + "".join(lines))
    inputs = open_inputs(backend, str(tmp_path / "all.csv"), None, ReadOptions())
    events = open_clicks(inputs, FitOptions().updated(**OPTIONS)).events().collect().to_pandas()
    sound, faulty = events[events.fault.isna()], events.dropna(subset="fault")
    by_lag = sound.groupby(["c0", sound.delay.fillna(-DAY * MICROS) / (DAY * MICROS)]).weight.sum().round(9)
    assert by_lag["grows"].to_dict() == {-1: 6, 0: 1, 1: 1.5, 2: 0.5}
    assert by_lag["falls"].to_dict() == by_lag["twice a day"].to_dict() == {-1: 8, 0: 2}
    assert by_lag["empty"].to_dict() == {-1: 9, 2: 1}
    kinds = Fault.COHORT, Fault.RUNNING_TOTAL, Fault.SNAPSHOT, Fault.TOTALS
    assert dict(zip(faulty.c0, faulty.fault.str[0], strict=True)) == dict(
        zip(list(rows)[4:], [kind.mark for kind in kinds], strict=True)
    )


@pytest.mark.parametrize(
    "moments",
    [TWICE_A_WEEK, range(7, 50, 7), [20, 21, 29, 30, 31, 44, 49], np.arange(25, 49) + 0.75],
    ids=["twice a week", "weekly", "irregular", "partial days"],
)
def test_a_fast_and_a_slow_campaign_end_near_their_truth(moments):
    found, end = last_week(downloads(LOG, moments, reach=49)), max(moments)
    assert_near(found, final(LOG, 42, end))
    assert list(found.clicks) == list(LOG[(LOG.day >= 42) & (LOG.click < end)].groupby("campaign").size())


def test_a_partial_day_expects_the_conversions_of_its_clicks_so_far():
    log = clicks_of(days=30, a_day=6000, campaigns={"one": (0.1, 0.3)})
    table = downloads(log, np.arange(15, 30) + 0.4)
    today = convprob_spark.fit(table, **OPTIONS).nowcast(table, "day").iloc[-1]
    assert today.expected_conversions == pytest.approx(final(log, 29, 29.4).item(), rel=0.1)


def test_the_history_in_the_first_download_does_not_blur_the_campaigns_delays():
    log = clicks_of(days=70, a_day=6000)
    assert_near(last_week(downloads(log, [68, 69, 70], reach=70)), final(log, 63, 70), 0.08)


def test_an_earlier_as_of_sees_only_the_downloads_up_to_then():
    def expected(table, **as_of):
        return convprob_spark.fit(table, **OPTIONS, **as_of).nowcast(table, "day", **as_of).expected_conversions

    assert list(expected(TABLE, as_of=on(44))) == pytest.approx(list(expected(TABLE[TABLE.downloaded <= on(44)])))


def test_downloads_that_list_only_changes_or_follow_the_clocks_give_the_same():
    table = downloads(LOG, range(25, 50), reach=50)
    whole = last_week(table).expected_conversions
    changes = table[table.groupby(["date", "campaign"]).conversions.diff() != 0]
    assert list(last_week(changes).expected_conversions) == pytest.approx(list(whole))
    spring = table.assign(**{name: table[name] + pd.Timedelta(weeks=6) for name in ("date", "downloaded")})
    assert list(last_week(spring, timezone="Europe/Paris").expected_conversions) == pytest.approx(list(whole))


def test_a_campaign_that_the_last_download_lacks_has_its_unseen_conversions_pending():
    table = TABLE[(TABLE.campaign == "fast") | (TABLE.downloaded < on(49))]
    with pytest.warns(UserWarning, match="missing from the later downloads"):
        found = last_week(table).loc["slow"]
    assert found.expected_lower <= final(LOG, 42, 45)["slow"] <= found.expected_upper
    assert found.maturity < 0.3


def test_withdrawals_are_expected_and_can_take_the_figures_below_those_seen():
    log = clicks_of(days=63, a_day=4000, withdrawn=0.25, campaigns={"one": (0.06, 1.0)})
    table = downloads(log, range(20, 64))
    week = convprob_spark.fit(table, **OPTIONS, value="value").nowcast(table, "week").iloc[-2]
    kept = log[log.day.between(49, 55) & np.isfinite(log.sale) & np.isinf(log.gone)]
    assert week.expected_lower < len(kept) < min(week.expected_upper, 0.8 * week.conversions)
    assert (week.expected_conversions, week.expected_value) == pytest.approx((len(kept), kept.worth.sum()), rel=0.05)
    assert week.conversions + week.pending == pytest.approx(week.expected_conversions)


def test_a_correction_long_after_the_window_counts_and_is_not_taken_for_a_delay():
    table = downloads(LOG, [46, 47, 48, 49], reach=49)
    corrected = table.assign(conversions=table.conversions + 30 * ((table.date < on(5)) & (table.downloaded > on(47))))
    before, after = (convprob_spark.fit(each, **OPTIONS).nowcast(each, []).iloc[0] for each in (table, corrected))
    assert after.conversions == pytest.approx(before.conversions + 300)
    assert after.pending == pytest.approx(before.pending, rel=0.1)


def test_without_clicks_there_are_no_rates_and_no_scores(tmp_path):
    model = convprob_spark.fit(TABLE, **OPTIONS | {"weight": None})
    model.save(tmp_path / "model")
    found = convprob_spark.load(tmp_path / "model").nowcast(TABLE, ["week", "campaign"]).tail(2).set_index("campaign")
    assert_near(found, final(LOG, 42, 49), 0.15)
    assert found[["clicks", "expected_rate"]].isna().all(axis=None)
    assert model.summary.to_dict()["adjusted_rate"] is None
    for use in (lambda: model.score(TABLE), lambda: Scorer.load(tmp_path / "model")):
        with pytest.raises(InputError, match="reports without clicks"):
            use()


def test_counts_alone_follow_a_wave_and_the_weekdays_of_the_reports():
    """Nothing is reported on Sundays, and the counts double every ten days. There is no noise."""
    ultimate = 200 * 2 ** (np.arange(70) / 10)
    rows = [
        (on(day), on(now), ultimate[day] * (1 - 0.7 ** (now - day + 1 - (now % 7 == 6 and now > day))))
        for now in range(70)
        for day in range(max(now - WINDOW, 0), now + 1)
    ]
    table = pd.DataFrame(rows, columns=list(NAMES.values()))
    found = convprob_spark.fit(table, **NAMES, window="21d").nowcast(table, "day").expected_conversions
    assert list(found[-7:]) == pytest.approx(list(ultimate[-7:]), rel=0.03)


def test_clicks_may_convert_more_than_once():
    found, usual = last_week(TABLE.assign(clicks=TABLE.clicks / 50)), last_week(TABLE)
    assert list(found.expected_conversions) == pytest.approx(list(usual.expected_conversions), rel=0.02)
    assert list(found.expected_rate) == pytest.approx(list(50 * usual.expected_rate), rel=0.02)


def test_one_download_is_refused_unless_a_model_knows_the_delays():
    one = downloads(LOG, [49], reach=49)
    with pytest.raises(InputError, match=r"One download cannot show.*lag report.*delay_prior"):
        convprob_spark.fit(one, **OPTIONS)
    seconds = LOG.assign(click=LOG.click * DAY, sale=(LOG.sale * DAY).replace(np.inf, np.nan))
    prior = convprob_spark.fit(
        seconds, click_time="click", conversion_time="sale", categorical="campaign", window="21d"
    )
    assert_near(last_week(one, delay_prior=prior), final(LOG, 42, 49))


def test_what_would_mislead_is_refused_or_warned_of():
    totals = TABLE.groupby(["date", "downloaded"], as_index=False).sum(numeric_only=True)
    with pytest.raises(InputError, match="seem to be totals"):
        convprob_spark.fit(pd.concat([TABLE, totals]), **OPTIONS)
    with pytest.raises(InputError, match="every column that tells one cohort from another"):
        convprob_spark.fit(TABLE, **OPTIONS | {"categorical": []})
    with pytest.warns(UserWarning, match="goes back only 8 days"):
        convprob_spark.fit(downloads(LOG, TWICE_A_WEEK, reach=8), **OPTIONS)
    with pytest.warns(UserWarning, match="another time of day"):
        convprob_spark.fit(downloads(LOG, [40.2, 44.2, 46.2, 48.9]), **OPTIONS)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("report_2025-03-31.csv", (2025, 3, 31)),
        ("account 1234567890 20250331.csv", (2025, 3, 31)),
        ("2025_03_01-2025_03_31.csv", (2025, 3, 31)),
        ("20250301_20250331.csv", (2025, 3, 31)),
        ("Campaigns-Mar-1-2025-Mar-31-2025.xlsx", (2025, 3, 31)),
        ("31 March 2025.csv", (2025, 3, 31)),
        ("ads 2025-03-31T07-30-00.csv", (2025, 3, 31, 7, 30)),
        ("20250331073000.csv", (2025, 3, 31, 7, 30)),
        ("2024-01-01/day=2025-03-31/part-0.parquet", (2025, 3, 31)),
    ],
)
def test_the_date_in_a_files_name(name, expected, tmp_path):
    assert date_in_name(LocalLocation(tmp_path / name, name)) == datetime(*expected)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_folder_of_downloads_works_as_it_lies(ending, convprob, engine, tmp_path):
    if (engine, ending) == ("spark", "parquet"):
        pytest.skip("The dates are added in the same way to either format, and Spark takes a while for each file.")
    (folder := tmp_path / "downloads").mkdir()
    for day in (moments := [35, 42, 45, 49]):
        getattr(report(LOG, day), f"to_{ending}")(folder / f"Campaign report {on(day).date()}.{ending}", index=False)
    flags = "nowcast", "--input", folder, "--snapshot-time", "file", *FLAGS, "--weight", "clicks"
    convprob(*flags, "--by", "week,campaign", "--output", tmp_path / "out.csv")
    expected = last_week(downloads(LOG, moments)).expected_upper
    assert list(pd.read_csv(tmp_path / "out.csv").expected_upper[-2:]) == pytest.approx(list(expected))
    (folder / f"Campaign report {on(49).date()}.{ending}").rename(folder / f"latest.{ending}")
    assert "has no date like" in convprob(*flags, exit_code=2).stderr


def test_verdicts_the_page_arrivals_and_outages_with_the_cost_as_the_size(convprob_local, tmp_path):
    def run(table, *more):
        table.to_parquet(tmp_path / "all.parquet")
        flags = "--input", tmp_path / "all.parquet", "--snapshot-time", "downloaded", *FLAGS, "--cost", "cost"
        convprob_local("nowcast", *flags, "--by", "week,campaign", *more, "--output", tmp_path / "o.csv", "--overwrite")
        return pd.read_csv(tmp_path / "o.csv")

    targets = "--value", "value", "--target-roas", 1.9
    assert list(run(TABLE, *targets, "--report", tmp_path / "page.html").verdict[-2:]) == ["on target", "off target"]
    assert "nan" not in (tmp_path / "page.html").read_text(encoding="utf-8").split("</style>")[1].split("<script")[0]
    next_week = run(TABLE, "--arrivals").query("week == '2025-02-24'").pending.sum()
    assert next_week == pytest.approx(LOG.sale.between(49, 56).sum(), rel=0.15)

    broken = downloads(LOG.assign(sale=LOG.sale.mask(LOG.sale > 45, np.inf)), range(20, 50))
    assert run(broken, *targets).verdict.iloc[-2] == "withheld"
    pd.DataFrame({"start": [on(45)], "end": [on(49)]}).to_csv(tmp_path / "outages.csv", index=False)
    assert_near(
        run(broken, "--outages", tmp_path / "outages.csv").tail(2).set_index("campaign"), final(LOG, 42, 49), 0.15
    )


@pytest.mark.simulation
def test_the_backtest_grades_the_days_of_the_downloads(convprob_local, tmp_path):
    downloads(clicks_of(days=70), [day + 0.5 for day in range(1, 70) if day % 7 in (0, 3)]).to_parquet(
        tmp_path / "all.parquet"
    )
    flags = (
        "backtest",
        "--input",
        tmp_path / "all.parquet",
        "--snapshot-time",
        "downloaded",
        *FLAGS,
        "--weight",
        "clicks",
    )
    assert "Add --nowcast" in convprob_local(*flags, "--output", tmp_path / "no", exit_code=2).stderr
    json.loads(convprob_local(*flags, "--nowcast", "--output", tmp_path / "out", "--json").stdout)
    rows = pd.read_csv(tmp_path / "out/results.csv").query("stage == 'mature' and method == 'nowcast'")
    assert rows.predicted.sum() == pytest.approx(rows.actual.sum(), rel=0.1)
    assert rows.coverage.mean() > 0.9


def test_the_weeks_of_a_weekly_report_grow_while_they_last():
    table = downloads(LOG, range(10, 47), period=7, reach=40)
    assert_near(last_week(table), final(LOG, 42, 46), 0.15)
