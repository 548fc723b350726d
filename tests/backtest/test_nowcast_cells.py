"""The moments and the cells of a backtest of the nowcast."""

from dataclasses import replace
from datetime import date, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import OPTIONS, make_log, table_of

from convprob_spark.backtest.moments import Calendar, choose_moments, read_calendar
from convprob_spark.backtest.nowcast import cells as nowcast_cells
from convprob_spark.backtest.nowcast.grades import METHODS, measures, sums_frame
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_inputs
from convprob_spark.nowcast.grouping import Grouping
from convprob_spark.workflows.fit import open_clicks

ONE_DAY = DAY * MICROS
ZONE = "Europe/Paris"


def moments_of(days, window, steps=8, labels_final=False, as_of=None, zone=timezone.utc):
    """The clicks are at noon on each of the days."""
    clicks = Span(*(int((day + 0.5) * ONE_DAY) for day in (min(days), max(days))))
    calendar = Calendar(clicks, None, dict.fromkeys(days, 1))
    return choose_moments(calendar, zone, int(window * ONE_DAY), as_of, steps, labels_final)


def test_moments_are_spread_over_the_days_whose_windows_have_closed():
    found = moments_of(range(121), 30)
    assert [moment.day for moment in found] == [12, 24, 35, 45, 55, 65, 75, 85]
    assert [moment.stage for moment in found] == ["young"] * 2 + ["mature"] * 6
    assert [moment.day for moment in moments_of(range(121), 30, steps=1000)] == list(range(6, 90))
    assert moments_of(range(121), 30, steps=1000, labels_final=True)[-1].day == 119
    assert moments_of(range(121), 30, steps=1000, as_of=200 * ONE_DAY)[-1].day == 120
    assert [moment.stage for moment in moments_of(range(62), 30)] == ["young"] * 7 + ["mature"]


def test_days_without_clicks_or_without_open_windows_are_not_graded():
    found = moments_of([0, *range(5000, 5100, 2)], 2.5)
    assert len(found) == 8
    assert all(moment.click_days == (moment.day, moment.day - 2) for moment in found)


def test_a_moment_ends_its_day_in_the_zone_when_the_clocks_change():
    first = (date(2024, 3, 20) - date(1970, 1, 1)).days
    found = moments_of(range(first, first + 20), 1, steps=1000, zone=ZoneInfo(ZONE))
    after = pd.to_datetime([moment.as_of + 1 for moment in found], unit="us", utc=True).tz_convert(ZONE)
    assert list(after) == list(pd.date_range("2024-03-27", "2024-04-07", tz=ZONE))


@pytest.mark.parametrize(("days", "final", "remedy"), [(37, False, "pass --labels-final"), (7, True, "a longer log")])
def test_a_log_one_day_too_short_is_refused(days, final, remedy):
    assert len(moments_of(range(days + 1), 30, labels_final=final)) == 1
    with pytest.raises(InputError, match=f"too short to grade.*{remedy}"):
        moments_of(range(days), 30, labels_final=final)


def local_day(seconds):
    times = pd.to_datetime(seconds, unit="s", utc=True).dt.tz_convert(ZONE).dt.tz_localize(None)
    return (times - pd.Timestamp(0)).dt.days


def textbook_cells(log, today, window):
    """A row for each cell, from each group's whole cumulative triangle."""
    log = log.assign(age=today - local_day(log.click), lag=local_day(log.sale) - local_day(log.click))
    log = log[log.age >= 0].assign(won=log.n.where(log.sale - log.click <= window * DAY, 0))
    ages, rows = np.arange(log.age.max() + 1), []
    for shop, own in log.groupby("shop", dropna=False):
        age, lag, won = own.age.to_numpy(), own.lag.to_numpy(), own.won.to_numpy()
        triangle = np.array([[won[(age == a) & (lag <= k)].sum() for k in ages] for a in ages])
        steps = [triangle[k:, k - 1 : k + 1].sum(axis=0) for k in ages[1:]]
        factors = [after / before if before else 1 for before, after in steps]
        share = np.array([1 / np.prod(factors[a:]) for a in ages])
        clicks, seen = np.bincount(age, own.n, len(ages)), triangle.diagonal()
        estimates = seen / share - seen, seen.sum() / (clicks @ share) * clicks * (1 - share)
        actual = np.bincount(age, won, len(ages)) - seen
        rows += [(shop, a, seen[a], actual[a], 0, *(e[a] for e in estimates)) for a in range(7) if clicks[a]]
    return pd.DataFrame(rows, columns=["shop", "age", "seen", "actual", *METHODS[1:]])


def test_the_grades_are_those_of_each_groups_own_triangle(backend, tmp_path, monkeypatch):
    monkeypatch.setattr(nowcast_cells, "_MAX_DENSE_ENTRIES", 30)
    random = np.random.default_rng(1)
    log = make_log(6000, days=40, mean_delay=2).assign(
        shop=random.choice(np.array(["x", "", None]), 6000), n=random.uniform(0.5, 2, 6000)
    )
    unusable = log[:20].assign(sale=log.click - 5)
    pd.concat([log, unusable]).to_parquet(tmp_path / "log.parquet", index=False, row_group_size=2000)
    inputs = open_inputs(backend, str(tmp_path / "log.parquet"), None, ReadOptions())
    options = replace(OPTIONS, weight="n", timezone=ZONE, where="device = 'phone'")
    clicks, window = open_clicks(inputs, options), 10 * ONE_DAY
    grouping = Grouping.of(clicks.clicks.schema, ["shop"], clicks.spec, ())
    (moment,) = choose_moments(read_calendar(clicks, window, None), grouping.zone, window, None, 1, False)

    cells = textbook_cells(log[log.device == "phone"], moment.day, 10)
    cells["nowcast"] = random.uniform(0, 10, len(cells))
    made_up = {
        "day": pa.array(moment.day - cells.age, pa.int32()).cast(pa.date32()),
        "shop": pa.array(cells.shop).cast(pa.string()),
        "conversions": cells.seen,
        "pending": cells.nowcast,
        "expected_conversions": cells.seen + cells.nowcast,
        "expected_lower": cells.seen + cells.nowcast / 2,
        "expected_upper": (cells.seen + cells.nowcast * 2).where(cells.age != 3),
    }
    sums = nowcast_cells.grade_moment(clicks, grouping, window, moment, table_of(backend, pa.table(made_up)))

    table = measures(sums_frame(sums), ["age"])
    assert list(table.cells) == [3] * 28
    for method, found in table.groupby("method"):
        total = cells.assign(miss=(cells[method] - cells.actual).abs()).groupby("age").sum(numeric_only=True)
        np.testing.assert_allclose(found.actual, total.actual)
        np.testing.assert_allclose(found.predicted, total[method], atol=1e-9)
        np.testing.assert_allclose(found.error, total.miss / total.actual.where(total.actual > 1e-9))
    held = cells.actual.between(cells.nowcast / 2, cells.nowcast * 2).where(cells.age != 3).astype(float)
    np.testing.assert_allclose(table[table.method == "nowcast"].coverage, held.groupby(cells.age).mean())
