"""The moments and the cells of a backtest of the nowcast."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import OPTIONS, START, make_log, table_of, with_money

from convprob_spark.backtest.moments import Moment
from convprob_spark.backtest.nowcast import cells as nowcast_cells
from convprob_spark.backtest.nowcast.cells import Cells
from convprob_spark.backtest.nowcast.grader import NowcastGrader
from convprob_spark.backtest.nowcast.grades import measures
from convprob_spark.backtest.nowcast.targets import ARRIVALS, CONVERSIONS, PENDING, VALUE
from convprob_spark.backtest.plan import Plan
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import Inputs, Source, open_inputs
from convprob_spark.nowcast.grouping import Grouping
from convprob_spark.workflows.fit import open_clicks
from convprob_spark.workflows.options import FitOptions

ONE_DAY = DAY * MICROS
ZONE = "Europe/Paris"


@pytest.fixture
def grader_of(local):
    def made(days, window, zone="UTC", as_of=None, steps=8, **plan):
        """The clicks are at noon on each of the days."""
        clicks = pa.table({"click": (np.array(days) + 0.5) * DAY, "sale": pa.nulls(len(days), pa.float64())})
        options = FitOptions("click", "sale", window=f"{window}d", time_unit="s", timezone=zone).updated(as_of=as_of)
        inputs = Inputs(Source(local.from_rows(clicks)), None)
        return NowcastGrader(local, inputs, Plan(options, "nowcast", steps=steps, **plan), lambda status: None)

    return made


@pytest.fixture
def moments_of(grader_of):
    return lambda *arguments, **options: grader_of(*arguments, **options).moments


def test_moments_are_spread_over_the_days_whose_windows_have_closed(moments_of):
    found = moments_of(range(121), 30)
    assert [moment.day for moment in found] == [12, 24, 35, 45, 55, 65, 75, 85]
    assert [moment.stage for moment in found] == ["young"] * 2 + ["mature"] * 6
    assert [moment.day for moment in moments_of(range(121), 30, steps=1000)] == list(range(6, 90))
    assert moments_of(range(121), 30, steps=1000, labels_final=True)[-1].day == 119
    assert moments_of(range(121), 30, steps=1000, as_of=200 * DAY)[-1].day == 120
    assert [moment.stage for moment in moments_of(range(62), 30)] == ["young"] * 7 + ["mature"]


def test_arrivals_need_only_their_14_days_after_the_moment(moments_of):
    """The last whole day is 119. Under the short window, day 116 is the last whose clicks are final."""
    assert moments_of(range(121), 30, steps=1000, arrivals=True)[-1].day == 105
    assert moments_of(range(121), 3, steps=1000, arrivals=True)[-1].day == 116


def test_days_without_clicks_or_without_open_windows_are_not_graded(grader_of):
    grader = grader_of([0, *range(5000, 5100, 2)], 2.5)
    assert len(grader.moments) == 8
    assert all(grader.graded_days(moment) == [moment.day, moment.day - 2] for moment in grader.moments)
    grader = grader_of(range(5000, 5100, 2), 2.5, arrivals=True)
    assert all(grader.graded_days(m) == [m.day + 1, m.day + 2, m.day + 3] for m in grader.moments)


def test_a_moment_ends_its_day_in_the_zone_when_the_clocks_change(moments_of):
    first = (date(2024, 3, 20) - date(1970, 1, 1)).days
    found = moments_of(range(first, first + 20), 1, steps=1000, zone=ZONE)
    after = pd.to_datetime([moment.as_of + 1 for moment in found], unit="us", utc=True).tz_convert(ZONE)
    assert list(after) == list(pd.date_range("2024-03-27", "2024-04-07", tz=ZONE))


@pytest.mark.parametrize(("days", "final", "remedy"), [(37, False, "pass --labels-final"), (7, True, "a longer log")])
def test_a_log_one_day_too_short_is_refused(moments_of, days, final, remedy):
    assert len(moments_of(range(days + 1), 30, labels_final=final)) == 1
    with pytest.raises(InputError, match=f"too short to grade.*{remedy}"):
        moments_of(range(days), 30, labels_final=final)


def local_day(seconds):
    times = pd.to_datetime(seconds, unit="s", utc=True).dt.tz_convert(ZONE).dt.tz_localize(None)
    return (times - pd.Timestamp(0)).dt.days


def moment_at(days):
    """The end of the day that comes this many days after the log's first."""
    day = int(local_day(pd.Series([START]))[0]) + days
    return Moment((pd.Timestamp(day + 1, unit="D").tz_localize(ZONE).value // 1000) - 1, day, days + 1, "mature")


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
    return pd.DataFrame(rows, columns=["shop", "age", "seen", "actual", *PENDING.rivals])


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
    moment = moment_at(20)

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
    sums = Cells(clicks.columns, grouping, window, moment, PENDING, CONVERSIONS).grade(
        clicks, table_of(backend, pa.table(made_up))
    )

    table = measures(sums, ["age"])
    assert list(table.cells) == [3] * 28
    for method, found in table.groupby("method"):
        total = cells.assign(miss=(cells[method] - cells.actual).abs()).groupby("age").sum(numeric_only=True)
        np.testing.assert_allclose(found.actual, total.actual)
        np.testing.assert_allclose(found.predicted, total[method], atol=1e-9)
        np.testing.assert_allclose(found.error, total.miss / total.actual.where(total.actual > 1e-9))
    held = cells.actual.between(cells.nowcast / 2, cells.nowcast * 2).where(cells.age != 3).astype(float)
    np.testing.assert_allclose(table[table.method == "nowcast"].coverage, held.groupby(cells.age).mean())


def textbook_arrivals(log, today, window):
    """A row for each group and each later day that its clicks' windows reach, with what came and Cape Cod's guess."""
    log = log.assign(age=today - local_day(log.click), lag=local_day(log.sale) - local_day(log.click))
    log = log[log.age >= 0].assign(won=log.amount.where(log.sale - log.click <= window * DAY, 0))
    rows = []
    for shop, own in log.groupby("shop"):
        seen, clicks, share = own[own.lag <= own.age], own.groupby("age").n.sum(), np.ones(100)
        for lag in range(window + 1, 0, -1):
            before, after = (seen.won[(seen.age >= lag) & (seen.lag <= k)].sum() for k in (lag - 1, lag))
            share[lag - 1] = share[lag] * (before / after if before else 1)
        rate = seen.won.sum() / (clicks @ share[clicks.index])
        for ahead in range(1, min(14, window - own.age.min()) + 1):
            guess = rate * clicks @ np.diff(share)[clicks.index + ahead - 1]
            rows.append((shop, ahead, own.won[own.lag - own.age == ahead].sum(), guess))
    return pd.DataFrame(rows, columns=["shop", "days_ahead", "actual", "cape-cod"])


@pytest.mark.parametrize(("quantity", "window", "age"), [(CONVERSIONS, 20, 30), (VALUE, 10, 30), (CONVERSIONS, 30, 8)])
def test_arrivals_are_graded_as_plain_pandas_does(backend, tmp_path, monkeypatch, quantity, window, age):
    """One shop stops before the moment, and the forecast lacks some rows and has others that are not graded."""
    monkeypatch.setattr(nowcast_cells, "_MAX_DENSE_ENTRIES", 50)
    random, moment = np.random.default_rng(2), moment_at(age)
    log = with_money(make_log(9000, days=50)).assign(
        shop=random.choice(list("xyz"), 9000), n=random.uniform(1, 2, 9000)
    )
    log = log[(log.shop != "z") | (local_day(log.click) <= moment.day - 4)]
    log.to_parquet(tmp_path / "log.parquet", index=False, row_group_size=2000)
    inputs = open_inputs(backend, str(tmp_path / "log.parquet"), None, ReadOptions())
    clicks = open_clicks(inputs, replace(OPTIONS, weight="n", value="value", timezone=ZONE))

    amount = log.n * log.value if quantity == VALUE else log.n
    cells = textbook_arrivals(log.assign(amount=amount), moment.day, window)
    cells["nowcast"] = (cells["cape-cod"] + 1) * random.uniform(0.5, 1.5, len(cells)) * (cells.index % 5 > 0)
    assert cells.actual[cells.nowcast == 0].sum() > 0
    ungraded = pd.DataFrame({"shop": "x", "days_ahead": [-3, 0, 15], "nowcast": 1000.0})
    rows = pd.concat([cells[cells.nowcast > 0], ungraded])
    figures = 0 * rows.nowcast, rows.nowcast, 0.7 * rows.nowcast, 1.4 * rows.nowcast
    forecast = dict(zip(quantity.columns, figures, strict=True)) | {"pending": rows.nowcast, "shop": list(rows.shop)}
    forecast["day"] = pa.array(moment.day + rows.days_ahead, pa.int32()).cast(pa.date32())
    grouping = Grouping.of(clicks.clicks.schema, ["shop"], clicks.spec, ())
    grader = Cells(clicks.columns, grouping, window * ONE_DAY, moment, ARRIVALS, quantity)
    table = measures(grader.grade(clicks, table_of(backend, pa.table(forecast))), ["days_ahead"])

    assert set(table.method) == {"nowcast", "cape-cod"}
    for method, grades in table.groupby("method"):
        days = cells.assign(miss=(cells[method] - cells.actual).abs()).groupby("days_ahead")
        assert list(grades.cells) == list(days.size())
        np.testing.assert_allclose(grades.actual, days.actual.sum())
        np.testing.assert_allclose(grades.predicted, days[method].sum(), atol=1e-9)
        np.testing.assert_allclose(grades.error, days.miss.sum() / days.actual.sum().replace(0, np.nan))
    miss = (cells.actual - cells.actual.clip(0.7 * cells.nowcast, 1.4 * cells.nowcast)).abs()
    days = cells.assign(held=miss == 0, loss=0.7 * cells.nowcast + 40 * miss).groupby("days_ahead")
    grades = table[table.method == "nowcast"]
    np.testing.assert_allclose(grades.coverage, days.held.mean())
    np.testing.assert_allclose(grades.interval_score, days.loss.sum() / days.actual.sum().replace(0, np.nan))
