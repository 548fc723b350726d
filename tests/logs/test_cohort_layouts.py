"""Cohort tables that are not one row for each day and lag, against the same clicks in a table that is."""

import numpy as np
import pandas as pd
import pytest
from cohort_tables import START, clicks_of, final, lag_table, on

import convprob_spark
from convprob_spark import InputError
from convprob_spark.events.cohorts.names import last_lags

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LOG = clicks_of(days=63, a_day=3000)
COHORTS = {"click_time": "date", "weight": "clicks", "categorical": ["campaign"], "window": "21d"}
ROWS = COHORTS | {
    "key": "date,campaign",
    "conversion_count": "conversions",
    "conversion_delay": "lag",
    "delay_unit": "d",
}


def days(sales):
    return np.floor(sales.sale) - sales.day


def latest(table, by="week", options=ROWS, **more):
    model = convprob_spark.fit(table, **options | more)
    found = model.nowcast(table, [by, "campaign"]).tail(2).set_index("campaign")
    return found, " ".join(model.summary.to_dict()["warnings"])


def twin(since, end):
    """What the plain daily table expects of these days. It shares the sample's luck, which the truth would add."""
    table = lag_table(LOG, end, days)
    rows = convprob_spark.fit(table, **ROWS).nowcast(table, ["day", "campaign"])
    return rows[pd.to_datetime(rows.day) >= on(since)].groupby("campaign").expected_conversions.sum()


def assert_near(found, truth, tolerance=0.05):
    assert list(found.expected_conversions) == pytest.approx(list(truth), rel=tolerance)
    assert ((found.expected_lower <= truth) & (truth <= found.expected_upper)).all()


def test_a_negative_correction_takes_a_conversion_back():
    table = lag_table(LOG, 63, days)
    extra = table[table.lag == 1].iloc[:20]
    corrected = pd.concat([table, extra.assign(conversions=1), extra.assign(lag=2, conversions=-1)])
    (found, warnings), clean = latest(corrected), latest(table)[0]
    assert list(found.expected_conversions) == pytest.approx(list(clean.expected_conversions), rel=0.01)
    assert warnings == ""


@pytest.mark.parametrize("end", [63, 60])
def test_weekly_cohorts_with_a_whole_or_a_partial_last_week(end):
    table = lag_table(LOG, end, lambda sales: sales.sale // 7 - sales.day // 7, lambda day: day // 7 * 7)
    found, warnings = latest(table, delay_unit="w")
    assert_near(found, twin(56, end), 0.12)
    assert f"calendar weeks. The table seems to end on {on(end - 1).date()}" in warnings


def test_weekly_cohorts_keep_the_conversions_of_their_last_week_at_finer_lags():
    table = lag_table(LOG, 63, lambda sales: np.floor(sales.sale) - sales.day // 7 * 7, lambda day: day // 7 * 7)
    assert_near(latest(table, window="28d")[0], twin(56, 63))


def test_monthly_cohorts_lose_no_conversion_to_a_short_month():
    def month(day):
        return on(day).dt.to_period("M").dt.start_time

    def lags(sales):
        return 30 * np.rint((month(np.floor(sales.sale)) - month(sales.day)).dt.days / 30)

    log = clicks_of(days=85)
    table = lag_table(log, 85, lags, lambda day: (month(day) - START).dt.days)
    rows = convprob_spark.fit(table, **ROWS | {"window": "30d"}).nowcast(table, "month")
    assert rows.conversions.sum() == pytest.approx(table.conversions.sum())
    assert rows.expected_conversions.iloc[-1] == pytest.approx(final(log, 54, 85).sum(), rel=0.05)
    with pytest.raises(InputError, match="Group by month"):
        convprob_spark.fit(table, **ROWS).nowcast(table, ["week", "campaign"], spend=table.assign(cost=1))


@pytest.mark.parametrize("end", [56, 61])
def test_conversions_that_are_uploaded_once_a_week(end):
    uploaded = LOG.assign(sale=np.ceil(LOG.sale / 7) * 7 - 1e-6)
    found, warnings = latest(lag_table(uploaded, end, days))
    assert_near(found, twin((end - 1) // 7 * 7, end))
    assert "come in batches, and the latest came on 2025-03-02" in warnings


@pytest.mark.parametrize("is_elapsed", [True, False])
def test_the_data_decides_whether_googles_buckets_are_elapsed_time(is_elapsed):
    def buckets(sales):
        lags = np.floor(sales.sale - sales.click if is_elapsed else days(sales)).astype(int)
        named = lags.map(
            lambda lag: f"{lag}-{lag + 1} days" if lag < 14 else "14-21 days" if lag < 21 else "21-30 days"
        )
        return named.replace("1-2 days", "CONVERSION_ONE_TO_TWO_DAYS")

    found, warnings = latest(lag_table(LOG, 63, buckets), "day")
    assert_near(found, twin(62, 63))
    assert ("taken to count elapsed time" in warnings) == is_elapsed


def wide(lags, are_totals, shows_open=False):
    table = lag_table(LOG, 63, days).pivot_table("conversions", ["date", "campaign", "clicks"], "lag")
    totals = table.reindex(columns=range(22)).fillna(0).cumsum(axis=1)[lags]
    age = 62 - np.asarray((totals.index.get_level_values("date") - START).days)
    cells = totals if are_totals else totals.diff(axis=1).fillna(totals)
    needed = np.append(-1, lags[:-1]) + 1 if shows_open else np.array(lags)
    cells = cells.where(needed <= age[:, None]).rename(columns="D{}".format)
    return pd.concat([cells, 30 * cells.add_prefix("revenue ")], axis=1).reset_index(), list(cells)


@pytest.mark.parametrize(("are_totals", "shows_open"), [(True, False), (True, True), (False, False)])
def test_a_column_for_each_of_a_few_lags(are_totals, shows_open):
    table, names = wide([0, 1, 3, 7, 21], are_totals, shows_open)
    values = ",".join(f"revenue {name}" for name in names)
    found, warnings = latest(table, options=COHORTS, conversion_count=names, value=values)
    assert_near(found, twin(56, 63))
    assert list(found.expected_value) == pytest.approx(list(30 * found.expected_conversions), rel=0.01)
    assert ("not taken as running totals" in warnings) != are_totals


def test_running_totals_in_a_column_for_every_lag_equal_the_rows_even_with_zeros_for_the_future():
    table, names = wide(list(range(22)), True)
    found = latest(table.fillna(0), options=COHORTS, conversion_count=names)[0]
    pd.testing.assert_frame_equal(found, latest(lag_table(LOG, 63, days))[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("headings", "lags"),
    [
        (["D0", "D1", "D7"], [0, 1, 7]),
        (["2025 sales day 3", "2025 sales day 14"], [3, 14]),
        (["conv_7d", "conv_30d"], [7, 30]),
        (["Week 0", "Week 1"], [6, 13]),
        (["W1", "W2"], [6, 13]),
        (["<1 day", "1-2 days", "14-21 days"], [0, 1, 20]),
    ],
)
def test_the_last_lag_of_a_heading(headings, lags):
    assert last_lags(headings, 1.0) == lags


def test_a_heading_without_a_lag_is_refused():
    with pytest.raises(InputError, match='"total" does not show one lag'):
        last_lags(["D0", "total"], 1.0)
