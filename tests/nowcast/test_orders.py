"""Values and costs in logs of other shapes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import START, make_log, with_money

from convprob_spark import fit
from convprob_spark.durations import DAY

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("seed", range(3))
def test_a_click_is_worth_its_first_order_as_a_plain_loop_has_it(seed):
    random = np.random.default_rng(seed)

    def times(rows):
        return START + 3600 * random.integers(0, 200, rows)

    clicks = pd.DataFrame({"user": random.integers(0, 150, 400), "time": times(400)}).drop_duplicates()
    orders = pd.DataFrame({"user": random.integers(0, 100, 250), "time": times(250)})
    lines = orders.sample(400, replace=True, random_state=seed).assign(amount=random.integers(1, 90, 400) * 1.0)
    lines.iloc[::15, -1] = np.nan

    worth, later = {}, []
    for (user, time), amount in lines.groupby(["user", "time"]).amount.sum().items():
        if len(before := clicks[(clicks.user == user) & (clicks.time <= time)]):
            owner = before.time.idxmax()
            later += [amount] if owner in worth else []
            worth.setdefault(owner, amount)

    tables = {"conversions": lines, "as_of": START + 50 * DAY}
    options = {"click_time": "time", "conversion_time": "time", "key": "user", "attribution": "last-click"}
    with pytest.warns(UserWarning, match=f"{len(later)} later orders, worth {sum(later):,.2f} in all"):
        model = fit(clicks, **tables, **options, value="amount")
    found = model.nowcast(clicks.assign(row=clicks.index), "row", **tables)
    assert_allclose(found.value, [worth.get(row, 0) for row in found.row])


def test_a_value_may_be_among_the_clicks_when_the_conversions_are_not():
    log = with_money(make_log(1000)).assign(id=range(1000))
    options = {"click_time": "click", "conversion_time": "sale", "value": "value"}
    apart = fit(log.drop(columns="sale"), conversions=log[["id", "sale"]].dropna(), key="id", **options)
    assert apart.summary.to_dict()["value"]["total"] == pytest.approx(log.value[log.sale <= log.click.max()].sum())


@pytest.mark.parametrize("tables", [1, 2])
def test_cohorts_give_the_figures_of_their_clicks(tables):
    log = with_money(make_log(20_000), spread=1)
    log = log.assign(date=pd.to_datetime(log.click // DAY, unit="D"), lag=log.sale // DAY - log.click // DAY)
    log = log.assign(lag=log.lag.where(log.sale // DAY <= log.click.max() // DAY))
    options = {"click_time": "date", "conversion_delay": "lag", "delay_unit": "d", "categorical": "campaign"}
    expected = fit(log, **options, value="value").nowcast(log, "campaign", cost="cost")

    key = ["date", "campaign"]
    cohorts = log.groupby(key).cost.agg(clicks="size", cost="sum").reset_index()
    lags = log.groupby([*key, "lag"]).value.agg(sales="size", value="sum").reset_index()
    data, other = (cohorts.merge(lags, "left"), None) if tables == 1 else (cohorts, lags)
    model = fit(data, conversions=other, key=key, weight="clicks", conversion_count="sales", value="value", **options)
    found = model.nowcast(data, "campaign", conversions=other, cost="cost")
    assert_allclose(found[["value", "cost"]], expected[["value", "cost"]])
    assert_allclose(found.expected_value, expected.expected_value, rtol=0.005)
    assert_allclose(found.value_upper - found.value_lower, expected.value_upper - expected.value_lower, rtol=0.2)


def test_a_weight_multiplies_the_cost_of_a_click_and_a_warning_says_so():
    log = with_money(make_log(1000)).assign(weight=3)
    model = fit(log, click_time="click", conversion_time="sale", weight="weight")
    with pytest.warns(UserWarning, match="is multiplied by `weight`"):
        assert model.nowcast(log, [], cost="cost").cost[0] == pytest.approx(3 * log.cost.sum())
