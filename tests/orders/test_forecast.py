"""Net revenue, profit and payback on simulated shops, whose later orders and refunds are known."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import PROJECT, keeps_every_key

import convprob_spark
from benchmarks.orders import CAMPAIGNS, FIRST_MONDAY, FLAGS, MARGIN, Shop
from convprob_spark import InputError, fit
from convprob_spark.durations import DAY
from convprob_spark.serving import Scorer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHOP = Shop(70, 1200, window=30)
AS_OF = (FIRST_MONDAY + SHOP.days) * DAY - 1
SAVED = PROJECT / "tests/model/orders"


@pytest.fixture(scope="module")
def tables():
    return SHOP.tables(0)


@pytest.fixture(scope="module")
def given(tables):
    return {"conversions": tables[1][tables[1].time <= AS_OF], "as_of": AS_OF}


@pytest.fixture(scope="module")
def model(tables, given):
    return fit(tables[0], **FLAGS, **given, categorical="campaign")


@pytest.mark.parametrize(
    ("shop", "bias", "most"),
    [
        (replace(SHOP, daily_clicks=600), 0.03, 0.99),
        (Shop(70, 600, 30, "partial", is_covariate=False), 0.04, 0.99),
        (Shop(21, 1500), 0.15, 1),
    ],
    ids=["steady", "no covariate", "young"],
)
@pytest.mark.simulation
def test_net_revenue_is_unbiased_and_the_bounds_hold(shop, bias, most):
    cells = pd.concat(map(shop.cells, range(6)))
    assert cells.value.sum() < 0.85 * cells.came.sum()
    assert cells.expected_value.sum() == pytest.approx(cells.came.sum(), rel=bias)
    by_campaign = cells.groupby("campaign")[["expected_value", "came"]].sum()
    assert list(by_campaign.expected_value) == pytest.approx(list(by_campaign.came), rel=3 * bias)
    assert 0.9 <= cells.came.between(cells.value_lower - 1e-6, cells.value_upper + 1e-6).mean() <= most
    assert cells.came_orders.between(cells.orders_lower, cells.orders_upper).mean() >= 0.9
    assert cells.payback.between(cells.payback_lower.fillna(np.inf), cells.payback_upper.fillna(np.inf)).mean() >= 0.9


def test_refunds_to_come_take_the_revenue_and_its_bounds_below_what_is_seen():
    clicks, rows = SHOP.tables(1, CAMPAIGNS.assign(repeats=0, mean_delay=0.01, returns=[0.05, 0.5, 0.05, 0.05]))
    given = {"conversions": rows[rows.time <= AS_OF], "as_of": AS_OF}
    model = fit(clicks, **FLAGS | {"orders": "first"}, **given, categorical="campaign")
    result = model.nowcast(clicks, ["week", "campaign"], **given, cost="cost", target_roas=2.5, margin=0.4)
    row = result[result.campaign == 1].iloc[-1]
    assert row.value_lower < row.expected_value < row.value_upper < row.value
    assert (row.roas > 2.5, row.verdict, row.profit > 0 > row.profit_upper) == (True, "off target", True)
    assert np.isnan(row.payback_days) and "orders" not in result


def test_what_a_customer_has_bought_informs_what_they_will_buy(tables, given, model):
    clicks, rows = tables
    seen = given["conversions"].query("amount > 0").groupby("id").amount.agg(["size", "mean"])
    buyers = clicks.join(seen, "id", "inner").query(f"campaign == 3 and 12 < ({AS_OF} - click) / {DAY} < 20")
    each = model.nowcast(clicks, "id", **given).set_index("id").loc[buyers.id]
    orders, gross = (
        each.expected_orders - each.orders,
        each.expected_value + each.expected_refunds - each.value - each.refunds,
    )
    came = rows.query(f"amount > 0 and time > {AS_OF}").groupby("id").size().reindex(buyers.id, fill_value=0)
    is_regular = buyers["size"].to_numpy() > 2
    assert orders[is_regular].mean() > 2 * orders[~is_regular].mean()
    assert orders[is_regular].mean() == pytest.approx(came[is_regular].mean(), rel=0.35)
    assert np.corrcoef(gross / orders, buyers["mean"])[0, 1] > 0.5


def test_totals_add_up_under_any_grouping_and_by_arrival(tables, given, model):
    clicks, names = tables[0].assign(half=tables[0].id % 2), ["expected_value", "expected_orders", "expected_refunds"]
    whole = model.nowcast(clicks, [], **given)
    for by, arrivals in (["day"], False), (["week", "half", "campaign"], False), (["week", "half"], True):
        rows = model.nowcast(clicks, by, **given, arrivals=arrivals)
        assert list(rows[names].sum()) == pytest.approx(list(whole[names].sum()), rel=1e-6)

    later = tables[1].assign(week=(tables[1].time // DAY - FIRST_MONDAY) // 7).groupby("week").amount.sum()
    weeks = model.nowcast(clicks, "week", **given, arrivals=True).iloc[: len(later)]
    assert list(weeks.value[:10]) == pytest.approx(list(later[:10]))
    assert later[10:].between(weeks.value_lower[10:], weeks.value_upper[10:]).sum() >= 4


def test_the_weekdays_of_repeat_orders_are_learnt(tables):
    clicks, rows = tables
    is_sunday = (rows.time // DAY - FIRST_MONDAY) % 7 == 6
    rows = rows[(rows.time <= AS_OF) & ~(is_sunday & rows.duplicated("id") & (rows.amount > 0))]
    model = fit(clicks, **FLAGS, conversions=rows, as_of=AS_OF)
    days = model.nowcast(clicks, conversions=rows, as_of=AS_OF, arrivals=True).iloc[SHOP.days :]
    repeats = (days.expected_orders - days.expected_conversions).to_numpy()
    assert repeats[6] < 0.15 * repeats[7]


def test_a_score_is_the_net_value_that_the_click_brings(tables, model, tmp_path):
    clicks = tables[0].drop(columns="click")
    scored = model.score(clicks)
    came = tables[1].merge(clicks).groupby("campaign").amount.sum()
    assert list(scored.groupby("campaign").expected_value.sum()) == pytest.approx(list(came), rel=0.05)
    model.save(tmp_path / "model")
    scorer = Scorer.load(tmp_path / "model")
    assert scorer.expected_value_batch(clicks[:9]) == pytest.approx(scored.expected_value[:9])
    assert scorer.expected_value({"campaign": clicks.campaign[0]}) == pytest.approx(scored.expected_value[0])


def test_each_horizon_has_the_row_of_its_own_nowcast(tables, given, model):
    asked = {"by": "campaign", **given, "cost": "cost", "margin": MARGIN}
    rows = model.nowcast(tables[0], **asked, horizon=["30d", pd.Timedelta(days=7), "14d"])
    assert list(rows.horizon[:3]) == ["604800.000000s", "14d", "30d"]
    alone = model.nowcast(tables[0], **asked, horizon="14d")
    pd.testing.assert_frame_equal(rows[1::3].reset_index(drop=True).drop(columns="horizon"), alone)
    orders = tables[1].merge(tables[0])
    came = orders[orders.time - orders.click <= 14 * DAY].groupby("campaign").amount.sum()
    assert list(alone.expected_value) == pytest.approx(list(came), rel=0.03)
    assert list(alone.expected_profit) == pytest.approx(list(MARGIN * alone.expected_value - alone.cost))


def test_a_column_of_margins_prices_each_order_and_its_refund(tables, given, model):
    clicks, rows = tables[0], given["conversions"]
    rows = rows.assign(share=0.2 + 0.1 * (rows.id % 5))
    asked = {"by": "week", "as_of": AS_OF, "cost": "cost", "margin": "share"}
    result = model.nowcast(clicks, **asked, conversions=rows.assign(share=rows.share.where(rows.amount > 0)))
    assert (result.profit + result.cost).sum() == pytest.approx(rows.amount @ rows.share)
    assert (result.expected_profit - result.profit).sum() == pytest.approx(
        0.4 * (result.expected_value - result.value).sum(), rel=0.02
    )
    of_clicks = model.nowcast(
        clicks.assign(share=0.2 + 0.1 * (clicks.id % 5)), **asked, conversions=given["conversions"]
    )
    pd.testing.assert_frame_equal(of_clicks, result)
    for share, message in (40, "no share from -1 to 1"), (None, "no order with a value has a margin"):
        with pytest.raises(InputError, match=message):
            model.nowcast(clicks, **asked, conversions=rows.assign(share=share))
    for changes, message in ({"margin": 40}, "up to 1"), ({"cost": None}, "needs the cost"):
        with pytest.raises(InputError, match=message):
            model.nowcast(clicks, **asked | changes, conversions=rows)


def test_a_giant_repeat_order_and_its_refund_teach_nothing(tables, given, model):
    last = given["conversions"].query(f"amount > 0 and {AS_OF - 9 * DAY} < time < {AS_OF - DAY}").iloc[0]
    giants = pd.DataFrame({"id": int(last.id), "time": [AS_OF - 60, AS_OF - 30], "amount": [1e6, -4e5]})
    changed = given | {"conversions": pd.concat([given["conversions"], giants])}
    usual = model.nowcast(tables[0], [], **given).iloc[0]
    with pytest.warns(UserWarning, match="A giant order counts in the value seen"):
        row = fit(tables[0], **FLAGS, **changed, categorical="campaign").nowcast(tables[0], [], **changed).iloc[0]
    assert row.value == pytest.approx(usual.value + 6e5)
    assert row.expected_value - row.value == pytest.approx(usual.expected_value - usual.value, rel=0.02)


def test_refunds_that_the_figures_miss_get_a_warning(tables, given):
    clicks, rows = tables[0], given["conversions"]
    with pytest.warns(UserWarning, match=r"window of its click, which is 14 days.*longer `window`"):
        fit(clicks, **FLAGS, **given, window="14d")
    with pytest.warns(UserWarning, match="has refunds, and the model has learnt from none"):
        fit(clicks, **FLAGS, conversions=rows[rows.amount > 0]).nowcast(clicks, conversions=rows)
    first = rows[rows.amount > 0].sort_values("time").drop_duplicates("id")
    with pytest.warns(UserWarning, match="no repeat order has come"):
        fit(clicks, **FLAGS, conversions=first)

    log, columns = (
        clicks.merge(first, how="left"),
        {"click_time": "click", "conversion_time": "time", "value": "amount"},
    )
    is_refunded = log.id.isin(rows.id[rows.amount < 0])
    with pytest.warns(UserWarning, match="refunds seem to overwrite it, and recent clicks look too good"):
        fit(log.assign(amount=log.amount.mask(is_refunded, 0)), **columns)
    assert "overwrite" not in str(fit(log.assign(amount=log.amount.mask(log.id % 5 == 0, 0)), **columns).summary)


def test_a_backtest_grades_the_net_value_and_the_orders_of_customers(tables):
    orders = tables[1].merge(tables[0][["id", "campaign"]])
    flags = FLAGS | {"click_time": None, "as_of": AS_OF, "categorical": "campaign"}
    result = convprob_spark.run_backtest(orders, nowcast=True, by="campaign", steps=2, **flags).to_dict()
    assert result["trust"] == result["value"]["trust"] == result["orders"]["trust"] == "yes"
    own = next(row for row in result["value"]["moments"] if row["method"] == "nowcast")
    moment, first = pd.Timestamp(own["as_of"]).timestamp(), orders.groupby("id").time.transform("min")
    is_pending = first.between(moment - 7 * DAY, moment) & (orders.time > moment)
    assert own["actual"] == pytest.approx(orders.amount[is_pending].sum())


def test_the_command_writes_the_figures_and_the_page_on_each_engine(convprob, tmp_path):
    clicks, rows = Shop(40, 100, window=30).tables(0)
    rows = rows.assign(order=range(len(rows)), share=0.5)
    rows = pd.concat([rows, rows[::7]])
    for name, table in ("clicks", clicks), ("orders", rows):
        table.to_parquet(tmp_path / f"{name}.parquet", index=False)
    fitted, asked = (
        FLAGS | {"categorical": "campaign", "order_id": "order"},
        {"cost": "cost", "margin": "share", "horizon": "7d,30d"},
    )
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in (fitted | asked).items()]
    paths = {"input": "clicks.parquet", "conversions": "orders.parquet", "output": "out.csv", "report": "page.html"}
    convprob("nowcast", *flags, "--by=campaign", *(f"--{flag}={tmp_path / name}" for flag, name in paths.items()))
    expected = fit(clicks, **fitted, conversions=rows).nowcast(clicks, "campaign", conversions=rows, **asked)
    written = pd.read_csv(tmp_path / "out.csv")
    pd.testing.assert_frame_equal(
        *(each.drop(columns="as_of") for each in (written, expected)), rtol=1e-4, check_dtype=False
    )
    page, last = (tmp_path / "page.html").read_text(encoding="utf-8"), expected.iloc[-1]
    assert f"<td>{last.expected_value + last.expected_refunds:,.0f} <small>" in page
    assert page.partition("<h2>Payback</h2>")[2].partition("<h2")[0].count("<img") == 4


def test_the_printed_table_has_the_horizons_in_order(convprob_local, tmp_path):
    Shop(40, 100, window=30).tables(0)[1].assign(cost=5).to_csv(tmp_path / "orders.csv")
    flags = "--conversion-time=time", "--key=id", "--value=amount", "--orders=all", "--cost=cost", "--margin=40%"
    printed = convprob_local(
        "nowcast", "--input", tmp_path / "orders.csv", *flags, "--by=month", "--horizon=30d,7d"
    ).stdout
    assert "repeat orders and refunds of about" in printed.replace("\n", " ")
    assert [line.split()[1] for line in printed.splitlines()[-3:]] == ["horizon", "7d", "30d"]
    assert "paid back" in printed and max(map(len, printed.splitlines())) <= 100


def test_a_saved_order_model_keeps_its_scores_and_a_damaged_one_is_refused(tmp_path):
    expected = json.loads((SAVED / "expected.json").read_text())
    scored = convprob_spark.load(SAVED / "model").score(pd.DataFrame({"campaign": range(4)}))
    assert list(scored.expected_value) == pytest.approx(expected["expected_value"], rel=1e-9)
    assert keeps_every_key(SAVED / "model")
    part = shutil.copytree(SAVED / "model", tmp_path / "model") / "fit/part-00000.json"
    stored = json.loads(part.read_text())
    stored["orders"]["refunds"]["totals"].reverse()
    part.write_text(json.dumps(stored))
    with pytest.raises(InputError, match="damaged"):
        convprob_spark.load(tmp_path / "model")
