"""Which orders and refunds count for which click."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import START

from benchmarks.orders import Shop
from convprob_spark import InputError, fit
from convprob_spark.backends.local.backend import local_backend
from convprob_spark.durations import DAY
from convprob_spark.events.orders import credit
from convprob_spark.events.orders.ledger import Ledger
from convprob_spark.io.sources import Inputs, Source
from convprob_spark.workflows.fit import open_clicks
from convprob_spark.workflows.options import FitOptions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COLUMNS = {"click_time": "click", "conversion_time": "time", "value": "amount", "window": "10d"}
JOINED = COLUMNS | {"key": "id"}
CLOSED = {"as_of": START + 100 * DAY}


def credited(rows, clicks=((1, 0),), **options):
    """Return each click's first order, net value and number of orders, and the warnings. Times are in days."""
    orders = pd.DataFrame(rows).rename(columns=dict(enumerate(("id", "time", "amount", "order", "line"))))
    clicks = pd.DataFrame(clicks, columns=["id", "click"]).reset_index()
    tables = clicks.assign(click=START + clicks.click * DAY), orders.assign(time=START + orders.time * DAY)
    with local_backend() as backend:
        inputs = Inputs(*(Source(backend.from_rows(pa.Table.from_pandas(each))) for each in tables))
        log = open_clicks(inputs, FitOptions().updated(**JOINED | options))
        (events,), said = log.events({"row": "index"}).collect().sort_by("row").to_batches(), log.warnings()
    ledger, first = Ledger.of(events) or Ledger.empty(), events["value"].to_numpy(zero_copy_only=False)
    ledger = ledger.entries(ledger.delay <= 10 * DAY * 1e6)
    net = np.nan_to_num(first) + np.bincount(ledger.click, ledger.amount, len(first))
    count = ~np.isnan(first) + np.bincount(ledger.click, ~ledger.is_refund, len(first))
    return [(None if np.isnan(a) else a, b, c) for a, b, c in zip(first, net, count, strict=True)], " ".join(said)


@pytest.mark.parametrize(
    ("rows", "first", "every"),
    [
        ([(1, 1, 100), (1, 3, -30)], (100, 70, 1), (100, 70, 1)),
        ([(1, 1, 100), (1, 1, -30)], (70, 70, 1), (70, 70, 1)),  # A discount.
        ([(1, 1, 100), (1, 11, -30)], (100, 100, 1), (100, 100, 1)),  # Beyond the window.
        ([(1, 1, 100), (1, 2, 50), (1, 3, -50)], (100, 100, 1), (100, 100, 2)),
        ([(1, 1, 100), (1, 2, 150), (1, 3, -100)], (100, 0, 1), (100, 150, 2)),  # The order of exactly its value.
        ([(1, 1, 100), (1, 2, 50), (1, 3, -70)], (100, 30, 1), (100, 80, 2)),  # The latest that is large enough.
        ([(1, -2, 40), (1, 1, -40), (1, 2, 100)], (100, 100, 1), (100, 100, 1)),  # Of an order before the click.
        ([(1, 1, -40)], (None, -40, 0), (None, -40, 0)),  # A refund is no conversion.
        ([(1, 1, 100), (1, 10, 5), (1, 10.5, 7)], (100, 100, 1), (100, 105, 2)),
    ],
)
def test_a_refund_goes_with_its_order(rows, first, every):
    assert (credited(rows)[0], credited(rows, orders="all")[0]) == ([first], [every])


@pytest.mark.parametrize(
    ("rows", "expected", "warning"),
    [
        ([(1, 1, 30, "a", 1), (1, 1, 30, "a", 1)], (30, 30, 1), "1 of the conversions' rows are copies"),
        ([(1, 1, 30, "a", 1), (1, 1, 30, "a", 2)], (60, 60, 1), "differ from it in some column"),
        ([(1, 1, 30, "a", 1), (1, 1.001, 20, "a", 2)], (50, 50, 1), ""),
        ([(1, 1, 30, "a", 1), (1, 1, -5, "a", 2), (1, 2, 30, "a", 3), (1, 2, -5, "a", 4)], (25, 25, 1), "2 of the"),
        ([(1, 1, 30, "a", 1), (1, 1, 30, "b", 1)], (30, 60, 2), ""),
        ([(1, 1, 30, "a", 1), (1, 2, -10, "a", 1), (1, 2, -10, "a", 1), (1, 3, -10, "a", 1)], (30, 10, 1), "copies"),
        ([(1, 1, 30, None, 1), (1, 1, 30, None, 1)], (60, 60, 1), "or lack an id"),
    ],
)
def test_an_order_id_tells_copies_from_lines(rows, expected, warning):
    found, said = credited(rows, order_id="order", orders="all")
    assert found == [expected]
    assert warning in said and bool(said) == bool(warning)


def test_an_order_id_ties_a_refund_and_without_it_the_warnings_name_the_flags():
    rows = [(1, 1, 50, "a"), (1, 2, 50, "b"), (1, 3, -50, "a"), (2, 1, 9, "c"), (2, 1, 9, "c")]
    clicks = [(1, 0), (2, 0)]
    assert credited(rows, clicks, order_id="order")[0] == [(50, 0, 1), (9, 9, 1)]
    found, said = credited(rows, clicks)
    assert found == [(50, 50, 1), (18, 18, 1)]
    assert "pass --order-id" in said and "pass --orders all" in said
    assert credited([(1, 1, 50), (1, 3, -50)])[1] == ""


@pytest.mark.parametrize(
    ("attribution", "net"), [("last-click", [0, 20 + 40]), ("first-click", [20, 40]), ("every", [20, 20 + 40])]
)
def test_under_attribution_each_order_is_credited_once(attribution, net):
    rows = [(1, 1, 10), (1, 5, 20), (1, 6, -10), (1, 12, 40)]
    assert [each[1] for each in credited(rows, [(1, 0), (1, 4)], attribution=attribution, orders="all")[0]] == net


def test_clicks_that_would_share_too_many_orders_are_refused(monkeypatch):
    monkeypatch.setattr(credit, "_MAX_SHARED", 50)
    with pytest.raises(InputError, match="--attribution last-click"):
        credited([(1, 1 + day / 10, 5) for day in range(20)], [(1, 0)] * 10, orders="all")


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from(["every", "last-click", "first-click"]), st.booleans())
def test_a_closed_cohorts_net_revenue_is_the_plain_sum_of_its_rows(seed, attribution, is_dated):
    random, unit = np.random.default_rng(seed), DAY if is_dated else 1
    clicks = pd.DataFrame({"id": range(200), "click": (START + random.integers(0, 20 * DAY, 200)) // unit * unit})
    clicks["group"] = random.choice(list("abc"), 200)
    rows = clicks.iloc[random.integers(0, 120, 400)].assign(amount=random.normal(30, 40, 400).round(2))
    rows["time"] = rows.click + random.integers(0, 13 * DAY, 400) // unit * unit
    given = {"conversions": rows[["id", "time", "amount"]], **CLOSED}
    result = fit(clicks, **JOINED, **given, orders="all", attribution=attribution).nowcast(clicks, "group", **given)
    plain = rows[rows.time - rows.click <= 10 * DAY].groupby("group").amount.sum()
    for column in ("value", "expected_value", "value_lower", "value_upper"):
        assert list(result[column]) == pytest.approx(list(plain))
    assert list(result.expected_refunds) == list(result.refunds)


@pytest.fixture(scope="module")
def shop():
    """Clicks, and their orders and refunds up to the last click. Each order has at most one refund."""
    clicks, rows = Shop(50, 200, window=30).tables(0)
    return clicks, rows[rows.time <= clicks.click.max()]


def nowcast(data, by="campaign", conversions=None, **options):
    model = fit(data, **COLUMNS | {"window": "30d"} | options, conversions=conversions, categorical="campaign")
    return model.nowcast(data, by, conversions=conversions, as_of=options.get("as_of"))


def test_refunds_in_their_orders_rows_give_the_figures_of_negative_rows(shop):
    clicks, rows = shop
    first = rows[rows.amount > 0].sort_values("time").drop_duplicates("id")
    back = rows[rows.amount < 0].assign(amount=lambda r: -r.amount).rename(columns={"time": "refunded"})
    orders = first.merge(back, how="left")
    ledger = pd.concat([first, orders.dropna().assign(time=lambda o: o.refunded, amount=lambda o: -o.amount)])
    expected = nowcast(clicks, conversions=ledger[["id", "time", "amount"]], key="id")
    assert (expected.expected_refunds > expected.refunds).all()
    pd.testing.assert_frame_equal(nowcast(clicks.merge(orders, how="left"), refund_time="refunded"), expected)
    pd.testing.assert_frame_equal(nowcast(clicks, conversions=orders, key="id", refund_time="refunded"), expected)

    halves = clicks.merge(orders.assign(back=-orders.amount.where(orders.refunded.notna(), 0) / 2), how="left")
    partial = nowcast(halves, refund_time="refunded", refund_value="back")
    assert list(partial.refunds) == pytest.approx(list(expected.refunds / 2))
    same_day = nowcast(halves.assign(refunded=halves.time // DAY * DAY), refund_time="refunded")
    assert list(same_day.value) == pytest.approx([0] * 4, abs=1e-6)
    for changes in ({"refunded": "soon"}, {"refunded": halves.click - DAY}, {"refunded": None}):
        with pytest.raises(InputError, match="refund that is unreadable, has no time, or does not follow an order"):
            nowcast(halves.assign(**changes), refund_time="refunded", refund_value="back")


def test_a_table_of_orders_alone_gives_the_figures_of_its_customers(shop):
    clicks, rows = shop
    orders = rows.merge(clicks[["id", "campaign"]]).sort_values("time")
    customers = orders.drop_duplicates("id").rename(columns={"time": "click"}).drop(columns="amount")
    as_of = int(orders.time.max())
    expected = nowcast(customers, conversions=rows, key="id", orders="all", as_of=as_of)
    assert list(expected.expected_conversions) == list(expected.clicks)
    assert (expected.expected_orders > expected.orders).all()

    orders.loc[orders.duplicated("id"), "campaign"] = 9  # Only a first order gives the covariates.
    for times in ({"click_time": None}, {"click_time": "time", "conversion_time": None}, {"click_time": "time"}):
        pd.testing.assert_frame_equal(nowcast(orders, key="id", orders="all", **times), expected)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model = fit(orders, **JOINED | {"click_time": None, "window": "30d"}, orders="all")
    assert [str(each.message) for each in said] == []
    assert model.nowcast(orders, [], where="campaign = 1").clicks[0] == expected.clicks[1]
    assert model.score(orders).p_conversion.min() > 0.9999


def test_customers_may_still_be_waiting_for_their_first_order(shop):
    clicks, rows = shop
    customers = clicks[clicks.id.isin(Shop(50, 200, window=30).tables(0)[1].id)]
    result = nowcast(customers, [], conversions=rows, key="id", orders="all")
    assert result.conversions[0] < result.expected_conversions[0] == pytest.approx(len(customers), rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orders": "each"}, "`orders` is"),
        ({"orders": "all"}, "needs a table with a row for each order"),
        ({"order_id": "id"}, "needs a table with a row for each order"),
        ({"refund_value": "cost"}, "needs the time of each refund"),
        ({"refund_time": "cost", "value": None}, "Name the column of values"),
        ({"orders": "all", "key": "id", "conversion_count": "cost"}, "a table of cohorts has none"),
        ({"orders": "all", "key": "id", "conversions": "rows", "value": "cost"}, "need the value of each order"),
        ({"orders": "all", "key": "id", "conversions": "rows", "click_time": None}, "give both"),
    ],
)
def test_options_that_cannot_work_are_refused(shop, options, message):
    with pytest.raises(InputError, match=message):
        fit(shop[0], **COLUMNS | options | ({"conversions": shop[1]} if "conversions" in options else {}))
