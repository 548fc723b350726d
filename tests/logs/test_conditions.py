"""``conversion_where``: flags as conditions, and what a saved model may run."""

import pandas as pd
import pytest
from support import assert_same_fit, estimator, fit_local, make_log, to_spark

import convprob_spark
from convprob_spark import InputError
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.where import is_plain

LOG = make_log(600)
WON = LOG.sale.notna()
DEALS = LOG.assign(sale=LOG.sale.fillna(LOG.click + 60), stage=WON.map({True: "won", False: "lost"}))
NOT_PLAIN = "substring(stage, 1, 1) = 'w'"


def fit(data, condition):
    return convprob_spark.fit(
        data, click_time="click", conversion_time="sale", conversion_where=condition, engine="local"
    )


@pytest.mark.parametrize(
    ("values", "condition"),
    [
        ((1, 0), "won"),
        ((1.0, None), "`WON`"),
        (("no", "Yes"), "not (won)"),
        (("True", "False"), "price > 0 AND won = true"),
        (("True", "False"), "won = 'True'"),
        ((1, 0), "1 between 0 and won"),
        (("Y", "N"), "lower(won) = 'y'"),
    ],
)
def test_a_flag_is_true_or_false_only_where_it_is_used_so(values, condition, tmp_path):
    deals = DEALS.assign(won=WON.map(dict(zip((True, False), values, strict=True))))
    deals.to_csv(tmp_path / "deals.csv")
    for data in deals, tmp_path / "deals.csv":
        assert_same_fit(fit(data, condition).summary.to_dict(), fit_local(LOG, Columns()))


def test_a_condition_that_cannot_be_used_is_named():
    with pytest.raises(InputError, match=r"`conversion_where` .* not true or false"):
        fit(DEALS, "stage")
    with pytest.raises(InputError, match=r"no column \"stage\".* set it to true"):
        fit(DEALS, "stage = 'won'").nowcast(LOG)


def test_dates_that_would_be_compared_as_text_are_refused(tmp_path):
    days = pd.to_datetime(DEALS.click, unit="s").dt
    DEALS.assign(made=days.strftime("%m/%d/%Y"), iso=days.strftime("%Y-%m-%d")).to_csv(path := tmp_path / "deals.csv")
    with pytest.raises(InputError, match='compare the dates in column "made" as text'):
        fit(path, "stage = 'won' AND made >= '2023-12-01'")
    assert_same_fit(
        fit(path, "stage = 'won' AND iso >= '2023' AND made <> ''").summary.to_dict(), fit_local(LOG, Columns())
    )


def test_a_condition_that_no_row_meets_is_suspected():
    with pytest.raises(InputError, match="its case and spaces must match"):
        fit(DEALS, "stage = 'Won'")


def test_lost_deals_with_a_close_date_are_warned_of_unless_it_is_a_placeholder():
    is_lost = ~WON & (LOG.index % 2 == 0)
    deals = LOG.assign(StageName=WON.map({True: "closedwon", False: "Open"}).mask(is_lost, "closedlost"))
    closed = deals.assign(sale=LOG.sale.mask(is_lost, LOG.click + 60))
    with pytest.warns(UserWarning, match=f'{is_lost.sum()} of the {(WON | is_lost).sum()} rows .* "closedlost"'):
        fit(closed, None)
    for data, condition in (closed, "true"), (deals.assign(sale=LOG.sale.mask(is_lost, 0)), None):
        assert "closedlost" not in " ".join(fit(data, condition).summary.to_dict()["warnings"])


def test_a_won_deal_without_a_time_is_warned_of():
    with pytest.warns(UserWarning, match="3 rows meet `conversion_where` and have nothing"):
        fit(DEALS.assign(sale=DEALS.sale.drop(DEALS.index[WON][:3])), "stage = 'won'")


@pytest.mark.parametrize(
    "condition",
    ["E", "`Deal Stage` NOT IN ('a -- b', \"select\")", "lower(trim(a.b)) LIKE 'x%' and n >= -1.5 or c is not null"],
)
def test_comparisons_are_plain(condition):
    assert is_plain(condition)


@pytest.mark.parametrize(
    "condition",
    [
        *("own_function(a)", "`own_function` (a)", "shop.lower(a) = 'x'", "a in (select b from c)", "a in (from c)"),
        *("a = '${name}'", r"a = 'it\'s'", "a -- b", "a /* b */", "a; b", "a rlike 'b'", "a = 'open"),
    ],
)
def test_anything_else_is_not(condition):
    assert not is_plain(condition)


def test_a_saved_condition_that_is_not_plain_must_be_given_again(tmp_path):
    model = fit(DEALS, NOT_PLAIN)
    model.save(tmp_path / "model")
    loaded = convprob_spark.load(tmp_path / "model")
    for call in loaded.score, loaded.nowcast:
        with pytest.raises(InputError, match=r"substring.*pass it in `conversion_where`"):
            call(DEALS)
    expected = model.score(LOG, conversion_where="true").p_pending
    pd.testing.assert_series_equal(model.score(DEALS).p_pending, expected)
    pd.testing.assert_series_equal(loaded.score(DEALS, conversion_where=NOT_PLAIN).p_pending, expected)
    assert "p_pending" not in loaded.score(DEALS.drop(columns="sale"))


def test_a_loaded_stage_asks_for_it_too(spark, tmp_path):
    fit(DEALS, NOT_PLAIN).save(tmp_path / "model")
    model, deals = convprob_spark.ConversionModel.load(str(tmp_path / "model")), to_spark(spark, DEALS)
    with pytest.raises(InputError, match="pass it in `conversionWhere`"):
        model.copy().transform(deals)
    scored = model.setConversionWhere(NOT_PLAIN).setAsOf(int(LOG.click.max())).transform(deals).collect()
    assert sum(row.p_pending for row in scored) == pytest.approx(fit(LOG, None).score(LOG).p_pending.sum())
    assert estimator(keyCol=["a", "b,c"]).getKeyCol() == '"a","b,c"'
