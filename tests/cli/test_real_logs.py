import json

import pandas as pd
import pytest
from support import PROJECT

import convprob_spark

DAY = 86_400
CRITEO = "--config", PROJECT / "conf/criteo-search.toml"


@pytest.mark.parametrize("day", [14, 21, 28])
def test_criteo_closes_half_the_gap(convprob_local, real_logs, tmp_path, day):
    path = real_logs / "criteo_search_partner.csv"
    log = pd.read_csv(path)
    as_of = log.click_timestamp.min() + day * DAY
    log = log[log.click_timestamp <= as_of]
    converts = log.time_delay_for_conversion.between(0, 30 * DAY)
    seen = (converts & (log.click_timestamp + log.time_delay_for_conversion <= as_of)).sum()

    result = convprob_local("fit", "--input", path, *CRITEO, "--as-of", as_of, "--output", tmp_path / "model", "--json")
    found = json.loads(result.stdout)
    assert (found["clicks"], found["conversions"]) == (len(log), seen)
    assert abs(found["expected_conversions"] - converts.sum()) <= (converts.sum() - seen) / 2


@pytest.mark.parametrize("day", [3, 7, 14])
def test_criteo_is_within_the_bounds_while_the_log_is_young(convprob_local, real_logs, tmp_path, day):
    """In the first week the tail rests on a few conversions, and the estimate alone can be far out."""
    path, model, output = real_logs / "criteo_search_partner.csv", tmp_path / "model", tmp_path / "out.csv"
    log = pd.read_csv(path)
    given = "--input", path, "--as-of", (as_of := log.click_timestamp.min() + day * DAY)
    convprob_local("fit", *given, *CRITEO, "--output", model)
    convprob_local("nowcast", *given, "--model", model, "--output", output)
    log, found = log[log.click_timestamp <= as_of], pd.read_csv(output)
    final = log.time_delay_for_conversion.between(0, 30 * DAY).groupby(log.click_timestamp // DAY).sum()
    assert found.assign(final=final.to_numpy()).eval("expected_lower <= final <= expected_upper").mean() > 0.85


def test_criteo_scores_add_up_to_the_fit(convprob, real_logs, tmp_path):
    path, model = real_logs / "criteo_search_partner.csv", tmp_path / "model"
    found = json.loads(convprob("fit", "--input", path, *CRITEO, "--output", model, "--json").stdout)
    convprob("score", "--model", model, "--input", path, "--output", tmp_path / "scores.csv")
    scored = pd.read_csv(tmp_path / "scores.csv")
    assert len(scored) == found["clicks"]
    assert scored.p_conversion.between(scored.p_lower, scored.p_upper).all()
    assert found["conversions"] + scored.p_pending.sum() == pytest.approx(found["expected_conversions"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_hotels_pending_cancellations_add_up_under_any_grouping(real_logs):
    if not (path := real_logs / "hotel_cancel.parquet").exists():
        pytest.skip("The folder of real logs lacks hotel_cancel.parquet.")
    times = {"click_time": "click", "conversion_time": "sale", "window": "90d", "as_of": "2017-03-01"}
    model = convprob_spark.fit(path, **times, numeric="n_lead_days", categorical=["c_hotel", "c_segment"])
    groupings = [], "day", "c_segment", ["day", "c_segment"], ["week", "c_room", "c_meal"]
    totals = [model.nowcast(path, by, as_of=times["as_of"]).pending.sum() for by in groupings]
    assert totals == pytest.approx([totals[0]] * 5, rel=1e-3)
    assert totals[0] > 100


def test_olist_fits_from_its_two_tables(convprob_local, real_logs, tmp_path):
    leads, deals = real_logs / "olist_leads.csv", real_logs / "olist_deals.csv"
    result = convprob_local(
        *("fit", "--input", leads, "--conversions", deals, "--key", "mql_id", "--categorical", "origin"),
        *("--click-time", "first_contact_date", "--conversion-time", "won_date"),
        *("--where", "first_contact_date >= '2018-01-01'", "--output", tmp_path / "model", "--json"),
    )
    found = json.loads(result.stdout)

    log = pd.read_csv(leads, parse_dates=["first_contact_date"]).query("first_contact_date >= '2018-01-01'")
    log = log.merge(pd.read_csv(deals, parse_dates=["won_date"]), how="left")
    converts = (log.won_date - log.first_contact_date).between(pd.Timedelta(0), pd.Timedelta(days=30))
    seen = (converts & (log.won_date.dt.normalize() <= log.first_contact_date.max())).sum()
    assert (found["clicks"], found["conversions"]) == (len(log), seen)
    assert abs(found["expected_conversions"] - converts.sum()) < converts.sum() - seen
    assert "origin=(missing)" in [coefficient["term"] for coefficient in found["coefficients"]]


def test_the_criteo_backtest_finds_the_naive_fit_low(convprob_local, real_logs, tmp_path):
    flags = "--labels-final", "--steps", 4, "--splits", 4, "--train-share", 0.5, "--output", tmp_path / "out", "--json"
    found = json.loads(
        convprob_local("backtest", "--input", real_logs / "criteo_search_partner.csv", *CRITEO, *flags).stdout
    )
    ratio = pd.DataFrame(found["estimators"]).set_index("estimator").predicted_over_actual
    assert ratio["naive"] < 0.93 * ratio["oracle"] < ratio["bias-adjusted"] < 1.05 * ratio["oracle"]
