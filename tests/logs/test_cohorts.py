"""Cohort tables, as the weighted events that they become."""

import pandas as pd
import pytest

import convprob_spark
from convprob_spark import InputError
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.faults import Fault
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_inputs
from convprob_spark.workflows.fit import open_clicks
from convprob_spark.workflows.options import FitOptions

OPTIONS = FitOptions(
    "date", None, "lag", "date,campaign", (), ["campaign"], weight="clicks", delay_unit="d", conversion_count="sales"
)
HEADER = "date,campaign,clicks,lag,sales\n"


def expanded(backend, folder, text, conversions=None):
    """The weight of each campaign and lag in days, with -1 for no conversion; and the faults of each campaign."""
    (folder / "clicks.csv").write_text(text)
    (folder / "lags.csv").write_text(conversions or "")
    inputs = open_inputs(backend, str(folder / "clicks.csv"), conversions and str(folder / "lags.csv"), ReadOptions())
    events = open_clicks(inputs, OPTIONS).events().collect().to_pandas().fillna({"c0": "", "delay": -DAY * MICROS})
    sound, faulty = events[events.fault.isna() & (events.weight > 0)], events.dropna(subset="fault")
    weights = sound.groupby(["c0", sound.delay / (DAY * MICROS)]).weight.sum().round(9).to_dict()
    return weights, dict(zip(faulty.c0, faulty.fault.str[0], strict=True))


def test_one_table_gives_an_event_for_each_lag_and_sets_aside_what_cannot_be(backend, tmp_path):
    rows = {
        "repeated": ["10,0,1", "10,2,0.5", "10,2,0.25", "10,3,"],
        "once": ["0,1,2", "5,,", ",4,1"],
        "": ["4,1,0.1", "4,2,3.9"],
        "none": ["7,,"],
        "no lag": ["7,,2"],
        "disagrees": ["10,0,1", "11,1,1"],
        "too many": ["2,0,3"],
        "no clicks": ["0,0,1"],
        "corrected": ["9,0,2", "9,0,-0.5"],
        "negative": ["9,0,1", "9,1,-2"],
        "cut": ["9"],
    }
    text = HEADER + "".join(f"2024-03-01,{name},{row}\n" for name, own in rows.items() for row in own)
    weights, faults = expanded(backend, tmp_path, text)
    assert weights == {
        ("repeated", 0): 1,
        ("repeated", 2): 0.75,
        ("repeated", -1): 8.25,
        ("once", 1): 2,
        ("once", 4): 1,
        ("once", -1): 2,
        ("", 1): 0.1,
        ("", 2): 3.9,
        ("none", -1): 7,
        ("corrected", 0): 1.5,
        ("corrected", -1): 7.5,
        ("no lag", -1): 5,
    }
    assert faults == {
        "no lag": Fault.CONVERSION.mark,
        "disagrees": Fault.COHORT.mark,
        "cut": Fault.LINE.mark,
        **dict.fromkeys(("too many", "no clicks", "negative"), Fault.COUNT.mark),
    }


def test_a_wide_bucket_is_shared_among_the_days_that_have_begun(local, tmp_path):
    clicks = (
        "date,campaign,clicks\n2024-03-01,old,20\n2024-03-16,young,20\n2024-03-31,new,0\n" + "2024-03-31,twice,3\n" * 2
    )
    lags = "date,campaign,lag,sales\n2024-03-01,old,FOURTEEN_TO_TWENTY_ONE_DAYS,7\n2024-03-16,young,14-21 days,4\n"
    weights, faults = expanded(local, tmp_path, clicks, lags + "2024-03-01,old,1-3 days,1\n")
    old = {("old", day): 1 for day in range(14, 21)}
    assert weights == old | {("old", -1): 12, ("young", 14): 2, ("young", 15): 2, ("young", -1): 16}
    assert faults == {"twice": Fault.COHORT.mark, "old": Fault.CONVERSION.mark}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_in_python_with_dates_of_conversion_and_a_condition():
    days = pd.DataFrame({"date": pd.date_range("2024-03-01", periods=40), "clicks": 50})
    kinds = [("sale", 0, 2.5), ("sale", 1, 1.5), ("sale", 3, 1), ("lead", 0, 60)]
    rows = pd.concat(days.assign(kind=kind, sold=days.date + pd.Timedelta(days=lag), n=n) for kind, lag, n in kinds)
    names = {
        "click_time": "date",
        "conversion_time": "sold",
        "weight": "clicks",
        "conversion_count": "n",
        "key": "date",
    }
    model = convprob_spark.fit(rows, **names, conversion_where="kind = 'sale'", window="7d")
    total = model.nowcast(rows, []).iloc[0]
    assert (total.clicks, total.conversions) == (2000, 200 - 1.5 - 3)
    assert total.expected_conversions == pytest.approx(200, abs=1.5)
    with pytest.warns(UserWarning, match="fitted to cohorts"):
        assert "p_pending" not in model.score(rows)
    with pytest.raises(InputError, match="Pass that table in `conversions`"):
        model.nowcast(days)
    for changes, message in ({}, "more conversions than clicks"), ({"key": None}, "needs `key`"):
        with pytest.raises(InputError, match=message):
            convprob_spark.fit(rows, **names | changes)


def test_a_cohorts_date_may_be_a_timestamp_in_one_table(local, tmp_path):
    clicks, lags = "date,campaign,clicks\n2024-03-01 00:00:00,a,9\n", "date,campaign,lag,sales\n2024-03-01,a,1,2\n"
    assert expanded(local, tmp_path, clicks, lags) == ({("a", 1): 2, ("a", -1): 7}, {})


def test_running_totals_and_dates_across_a_change_of_the_clocks_are_warned_of(fit_json):
    days = pd.DataFrame({"date": pd.date_range("2024-03-01", periods=40), "clicks": 50})
    flags = "--input", "cohorts.csv", "--click-time", "date", "--key", "date", "--weight", "clicks", "--window", "20d"

    def warnings(counts, *more):
        pd.concat(days.assign(lag=f"Day {lag}", n=n) for lag, n in enumerate(counts)).to_csv("cohorts.csv")
        return " ".join(fit_json(*flags, "--conversion-delay", "lag", "--conversion-count", "n", *more)["warnings"])

    assert warnings([1, 3, 2, 1]) == ""
    assert "seems to be a running total" in warnings([1, 4, 6, 6])
    assert "Leave out --timezone" in warnings([1, 3, 2, 1], "--timezone", "Europe/Paris")
