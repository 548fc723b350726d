"""Totals add up under any ``--by``."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import START, make_log, with_money

from convprob_spark import fit
from convprob_spark.durations import DAY

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AS_OF = START + 59 * DAY + 5000
FIGURES = ["conversions", "pending", "value", "expected_value"]


def uneven_log(seed):
    """Shops and regions are no covariates. They differ in rate and value, and the campaigns drift apart."""
    log, random = with_money(make_log(8000, seed, days=60)), np.random.default_rng(seed)
    log = log.assign(shop=random.integers(0, 6, len(log)), region=random.choice(["n", "s", None], len(log)))
    swing = np.sin((log.click - START) / (6 * DAY) + log.campaign.map(ord))
    kept = random.random(len(log)) < (0.6 + 0.4 * swing) * (log.shop + 1) / 6
    return log.assign(sale=log.sale.where(kept), value=log.value * (1 + log.shop), row=log.index % 2000)


@pytest.fixture(scope="module")
def model():
    times = {"click_time": "click", "conversion_time": "sale", "as_of": AS_OF}
    return fit(uneven_log(0), **times, categorical=["campaign", "device"], numeric="price", value="value")


COLUMNS = st.lists(st.sampled_from(["campaign", "device", "shop", "region", "row"]), unique=True, max_size=3)
PERIODS = st.lists(st.sampled_from(["day", "week", "month", "quarter"]), unique=True, max_size=2)


@settings(max_examples=20)
@given(st.integers(0, 3), COLUMNS, PERIODS, st.booleans(), st.sampled_from([None, "7d"]))
@pytest.mark.simulation
def test_any_grouping_has_the_same_totals(model, seed, columns, periods, arrivals, horizon):
    log, options = uneven_log(seed), {"as_of": AS_OF, "horizon": horizon}
    rows = model.nowcast(log, [*periods, *columns], arrivals=arrivals, **options)
    assert_allclose(rows[FIGURES].sum(), model.nowcast(log, [], **options)[FIGURES].sum(), rtol=1e-3)
    if columns:  # The periods only divide a series.
        by_series = rows.groupby(columns, dropna=False)[FIGURES].sum()
        whole = model.nowcast(log, columns, **options).groupby(columns, dropna=False)[FIGURES].sum()
        assert_allclose(by_series, whole.loc[by_series.index], atol=1e-6)


def test_each_day_and_each_level_of_the_first_covariate_keeps_its_total(model):
    log = uneven_log(0)
    coarse, fine = (model.nowcast(log, ["day", "campaign", *more], as_of=AS_OF) for more in ([], ["shop", "device"]))
    assert_allclose(fine.groupby(["day", "campaign"])[FIGURES].sum(), coarse[FIGURES], rtol=1e-6)
    # That is not for want of adjusting: the model alone says otherwise, in total and for the shops.
    alone = model.score(log, as_of=AS_OF).groupby("shop").p_pending.sum()
    assert (fine.groupby("shop").pending.sum() / alone).min() < 0.6
    assert abs(coarse.pending.sum() / alone.sum() - 1) > 0.02


def test_a_quarter_is_its_three_months(model):
    log = uneven_log(0)
    months, quarters = (model.nowcast(log, period, as_of=AS_OF, cost="cost") for period in ("month", "quarter"))
    assert list(map(str, quarters.quarter)) == ["2023-10-01", "2024-01-01"]
    figures = ["clicks", "cost", *FIGURES]
    assert_allclose(months.groupby(pd.PeriodIndex(months.month, freq="Q"))[figures].sum(), quarters[figures])
    assert list(model.nowcast(log.assign(quarter="Q5"), "quarter").quarter) == ["Q5"]
