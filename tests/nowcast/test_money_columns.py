"""The nowcast's revenue, cost, CPA and ROAS, and the command that fits first."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FLAGS, START, make_log, to_spark, with_money
from support import NOWCAST_COLUMNS as COLUMNS

from convprob_spark import InputError, fit
from convprob_spark.backends.local import parquet_reader
from convprob_spark.durations import DAY

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LOG = with_money(make_log(4000, days=70))
DATE = pd.to_datetime(LOG.click, unit="s").dt.normalize()
SEEN = LOG.sale <= LOG.click.max()
SPEND = LOG.groupby([DATE.dt.date.rename("Date"), "campaign"]).cost.sum().rename("Spend").reset_index()
TIMES = {"click_time": "click", "conversion_time": "sale"}


@pytest.fixture(scope="module")
def model():
    return fit(LOG, **TIMES, categorical="campaign", value="value")


def with_warnings(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), " ".join(str(each.message) for each in caught)


def test_the_columns_follow_their_definitions(model):
    found = model.nowcast(LOG, ["week", "campaign"], cost="cost", target_cpa=25, target_roas=2)
    groups = LOG.assign(value=LOG.value * SEEN).groupby([DATE.dt.to_period("W").dt.start_time.dt.date, "campaign"])
    assert list(zip(found.week, found.campaign, strict=True)) == list(groups.size().index)
    assert_allclose(found[["value", "cost"]], groups[["value", "cost"]].sum())
    for name, count in (
        ("cpa", "conversions"),
        ("expected_cpa", "expected_conversions"),
        ("cpa_lower", "expected_upper"),
    ):
        assert_allclose(found[name], found.cost / found[count].replace(0, np.nan))
    for name in ("roas", "expected_roas", "roas_lower", "roas_upper"):
        assert_allclose(found[name], found[name.replace("roas", "value")] / found.cost)

    final = found[found.maturity == 1]
    assert len(final) > 10
    assert (final.value_lower == final.value_upper).all()
    assert list(final.p_target_cpa) == list(final.cpa <= 25)
    assert list(final.p_target_roas) == list(final.roas >= 2)


def test_a_target_at_a_bound_has_the_bounds_probability(model):
    last = model.nowcast(LOG, "month", cost="cost").iloc[-1]
    assert (last.month.day, last.pending > 20) == (1, True)
    for bound, chance in (("lower", 0.975), ("upper", 0.025)):
        targets = {"target_roas": last[f"roas_{bound}"], "target_cpa": last[f"cpa_{bound}"]}
        found = model.nowcast(LOG, "month", cost="cost", **targets).iloc[-1]
        assert found.p_target_roas == pytest.approx(chance)
        assert found.p_target_cpa == pytest.approx(1 - chance, abs=0.015)


def test_without_the_flags_the_columns_stay_and_the_datas_own_week_wins(model):
    plain = fit(LOG, **TIMES, categorical="campaign")
    found = plain.nowcast(LOG.assign(week=LOG.campaign, cost=1), ["week", "cost"])
    assert list(found) == ["week", "cost", *COLUMNS, "as_of"]
    assert list(found.week) == list("abcd")
    pd.testing.assert_frame_equal(model.nowcast(LOG)[list(COLUMNS)], plain.nowcast(LOG)[list(COLUMNS)])


@pytest.mark.parametrize("horizon", [None, 3])
def test_the_pending_value_is_what_comes_even_by_a_column_that_the_model_lacks(horizon):
    log = with_money(make_log(60_000, days=50, mean_delay=8))
    as_of = START + 50 * DAY
    model = fit(log, **TIMES, value="value", as_of=as_of)
    found = model.nowcast(log, "campaign", as_of=as_of, horizon=horizon and f"{horizon}d")
    in_time = log.sale - log.click <= (horizon or 30) * DAY
    assert_allclose(found.value, log.value.where(in_time & (log.sale <= as_of)).groupby(log.campaign).sum())
    each = log.worth.where(in_time & (log.sale > as_of)).groupby(log.campaign).mean()
    assert_allclose((found.expected_value - found.value) / found.pending, each, rtol=0.07)


def test_a_table_of_spend_gives_what_the_clicks_costs_give(model):
    as_of = (START // DAY + 60) * DAY - 1
    for by, spend in ((["month", "campaign"], SPEND), ([], SPEND.astype({"Date": str}))):
        found, said = with_warnings(model.nowcast, LOG, by, spend=spend, as_of=as_of)
        pd.testing.assert_frame_equal(found, model.nowcast(LOG, by, cost="cost", as_of=as_of))
        assert f"with a cost of {LOG.cost[LOG.click > as_of].sum():,.2f}, are from before" in said


def test_spend_and_clicks_that_do_not_meet_are_kept_and_named_and_totals_are_not_spend(model, tmp_path):
    (tmp_path / "spend.csv").write_text('Campaign,Cost\na,"$1,200.50"\nb,$0\nTotal Gym,$7\nc,\nTotal: Account,$9\n')
    found, said = with_warnings(model.nowcast, LOG, "campaign", spend=tmp_path / "spend.csv", target_roas=1)
    assert list(found.campaign) == ["Total Gym", *"abcd"]
    assert_allclose(found.cost, [7, 1200.5, 0, np.nan, np.nan])
    assert list(found.expected_roas.notna()) == [True, True, False, False, False]
    assert list(found.p_target_roas.notna()) == [False, True, True, False, False]
    for part in (
        'spend and no clicks. One is "Total Gym"',
        "2 of the groups have no cost",
        "Rows of totals",
        "empty for 1",
    ):
        assert part in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_cpa": 5}, "`target_cpa` needs the cost"),
        ({"cost": "cost", "target_roas": 0}, "above 0"),
        ({"cost": "cost", "target_roas": "3"}, "Give a number"),
        ({"cost": "device"}, "something other than a number"),
        ({"cost": "cost", "by": "cost"}, 'has its own "cost"'),
        ({"horizon": "31d"}, "only 30 days"),
        ({"spend_date": "Date"}, "is about `spend`"),
        ({"spend": SPEND, "by": "device"}, 'the spend table has no column "device"'),
        ({"spend": SPEND.drop(columns="Date")}, "no column of dates"),
        ({"spend": SPEND.rename(columns={"Date": "Week"})}, "is by week, so it cannot be divided by day"),
        ({"spend": SPEND.assign(Spend="a lot")}, 'cannot be read: .*"a lot"'),
        ({"spend": SPEND.assign(visits="many"), "by": "visits"}, "Write it alike in both tables"),
        ({"spend": SPEND.assign(campaign="A"), "by": "campaign"}, 'The clicks have "a", and the spend "A"'),
    ],
)
def test_what_cannot_be_answered_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        model.nowcast(LOG, **options)


MONEY = "--by", "week,campaign", "--target-cpa", 25, "--target-roas", 2, "--horizon", "10d"


def test_one_command_on_either_engine_gives_what_two_give(convprob, convprob_local, tmp_path):
    LOG.to_parquet(tmp_path / "log.parquet")
    SPEND.to_csv(tmp_path / "spend.csv", index=False)
    log, fitting = ("--input", tmp_path / "log.parquet"), (*FLAGS, "--value", "value")
    convprob_local("fit", *log, *fitting, "--output", tmp_path / "model")
    saved = "--model", tmp_path / "model"
    convprob_local("nowcast", *log, *saved, *MONEY, "--cost", "cost", "--output", tmp_path / "two.csv")
    convprob("nowcast", *log, *fitting, *MONEY, "--spend", tmp_path / "spend.csv", "--output", tmp_path / "one.csv")
    one, two = (pd.read_csv(tmp_path / name) for name in ("one.csv", "two.csv"))
    assert pd.Timestamp(one.pop("as_of")[0]) == pd.Timestamp(two.pop("as_of")[0])
    pd.testing.assert_frame_equal(one, two, rtol=1e-6)


def test_the_stages_give_what_python_gives(model, spark):
    from convprob_spark import ConversionEstimator

    clicks = to_spark(spark, LOG)
    columns = {"clickTimeCol": "click", "conversionTimeCol": "sale", "categoricalCols": "campaign", "valueCol": "value"}
    stage = ConversionEstimator(**columns).fit(clicks)
    found = stage.nowcast(clicks, "campaign", cost="cost", targetRoas=2).drop("as_of").toPandas()
    expected = model.nowcast(LOG, "campaign", cost="cost", target_roas=2).drop(columns="as_of")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, check_dtype=False)
    scored = stage.transform(clicks.drop("value", "sale")).agg({"expected_value": "sum"}).first()[0]
    assert scored == pytest.approx(model.score(LOG.drop(columns="value")).expected_value.sum())


def test_one_command_reads_the_log_once_and_prints_the_table(convprob_local, tmp_path, monkeypatch):
    LOG.assign(campaign=LOG.campaign.replace("a", "\x1b[31m")).to_parquet(tmp_path / "log.parquet")
    reads, read = [], parquet_reader.read_row_group
    monkeypatch.setattr(parquet_reader, "read_row_group", lambda *given: reads.append(given) or read(*given))
    flags = "--input", tmp_path / "log.parquet", *FLAGS, "--value", "value", "--cost", "cost"
    lines = convprob_local("nowcast", *flags, "--by", "campaign", "--target-roas", 2).stdout.splitlines()
    assert len(reads) == 1
    assert [line.split()[0] for line in lines[2:]] == ["campaign", "\\x1b[31m", *"bcd"]
    assert {"ROAS", "expected", "verdict"} < set(lines[2].split())
    assert "more groups are not shown" in convprob_local("nowcast", *flags, "--by", "price").stdout


def test_a_saved_model_refuses_a_typed_flag_of_the_fit_and_ignores_one_in_a_config(model, convprob_local, tmp_path):
    LOG.to_parquet(tmp_path / "log.parquet")
    model.save(tmp_path / "model")
    (tmp_path / "job.toml").write_text('click-time = "click"\nwindow = "7d"\n')
    command = "nowcast", "--input", tmp_path / "log.parquet", "--model", tmp_path / "model"
    assert "--window is a flag of the fit" in convprob_local(*command, "--window", "7d", exit_code=2).stderr
    assert convprob_local(*command, "--config", tmp_path / "job.toml").stdout == convprob_local(*command).stdout
    assert "Give a saved model in --model" in convprob_local(*command[:3], exit_code=2).stderr
