import numpy as np
import pytest
from support import START, assert_same_fit, fit_local, make_log

from convprob_spark import ConvergenceError, InputError
from convprob_spark.events.columns.raw import Columns

LOG = make_log()


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (LOG.assign(sale=np.nan), {}, "no conversions among the 3,000 clicks"),
        (LOG, {"as_of": START - 1}, "no clicks by the as-of, 2023-11-14"),
        (LOG.assign(sale=LOG.click), {}, "All 3,000 clicks have converted"),
        (LOG.assign(weight=0), {}, "no clicks"),
        (LOG.assign(price=LOG.price * 1e200), {}, '"price" spans .* too wide'),
        (LOG.assign(price="cheap"), {}, "3,000 x unreadable or infinite number, for example .price = cheap"),
        (LOG.assign(sale=LOG.sale - START), {}, "conversion before its click.*--conversion-delay"),
        (LOG, {"l2": -1}, "--l2 is -1"),
        (LOG, {"l2": np.nan}, "--l2 is nan"),
        (LOG, {"delay_model": "gamma"}, "Use one of: auto, exponential"),
        (LOG, {"delay_model": "piecewise", "delay_sample": "open"}, "no piecewise form"),
    ],
)
def test_bad_input_names_its_cause(log, options, message):
    with pytest.raises(InputError, match=message):
        fit_local(log, **options)


def test_collinearity_names_only_the_terms_involved():
    log = LOG.assign(total=LOG.price + 2 * LOG.visits, noise=np.random.default_rng(1).normal(size=len(LOG)))
    columns = Columns(("price", "noise", "visits", "total"), ("device",))
    with pytest.raises(InputError, match=r'collinear or absent: "price", "visits", "total"\. .* --l2 above 0'):
        fit_local(log, columns, l2=0)
    assert np.isfinite(fit_local(log, columns).covariance).all()


@pytest.mark.parametrize("estimator", ["naive", "bias-adjusted"])
@pytest.mark.parametrize("level", ["a", "d"], ids=["reference", "other"])
def test_a_level_without_conversions_is_named(level, estimator):
    log = LOG.assign(sale=LOG.sale.where(LOG.campaign != level))
    with pytest.raises(ConvergenceError, match=f'for "campaign={level}" with no conversions'):
        fit_local(log, l2=0, estimator=estimator)
    assert np.abs(fit_local(log, estimator=estimator).coefficients).max() < 10


def test_a_level_with_more_conversions_than_could_have_arrived_is_named():
    log = LOG.assign(sale=LOG.sale.where(LOG.campaign != "d", LOG.click + 86_400))
    with pytest.raises(ConvergenceError, match='"campaign=d" with as many conversions as could have arrived'):
        fit_local(log, l2=0, delay_model="exponential", delay_l2=1e6)


@pytest.mark.parametrize("estimator", ["naive", "bias-adjusted"])
def test_a_number_that_separates_is_named(estimator):
    """The conversions come at once. If they were slow, such a column would be left out as an outcome."""
    log = LOG.assign(revenue=LOG.sale.notna() * LOG.price, sale=LOG.click + (LOG.sale - LOG.click) / 3000)
    with pytest.raises(ConvergenceError, match=r'"revenue".* kept moving'):
        fit_local(log, Columns(("visits", "revenue")), LOG.click.max() + 1000, l2=0, estimator=estimator)


def test_a_few_bad_rows_are_counted_and_left_out():
    log = LOG.assign(weight=1.0)
    bad = log.index[log.sale.isna()][:4]
    log.loc[bad[0], "price"] = np.inf
    log.loc[bad[1], "weight"] = -1
    log.loc[bad[2], "sale"] = log.click[bad[2]] - 5
    log["click"] = log.click.where(log.index != bad[3])
    model = fit_local(log)
    assert_same_fit(model, fit_local(LOG.drop(bad)))
    assert model.metadata.set_aside == {
        "no click time": 1,
        "conversion before its click": 1,
        "missing, negative or unreadable weight": 1,
        "unreadable or infinite number": 1,
    }


def test_the_bad_share_is_judged_among_conversions_too():
    log = LOG.copy()
    log.loc[log.index[log.sale < log.click.max()][:20], "price"] = np.inf
    with pytest.raises(InputError, match=r"20 of \d+ conversions cannot be used"):
        fit_local(log)
    assert sum(fit_local(log, max_bad_share=0.05).metadata.set_aside.values()) == 20


def test_one_bad_row_never_stops_a_fit():
    log = LOG.head(60).copy()
    log.loc[0, "price"] = np.inf
    assert fit_local(log, max_bad_share=0).metadata.clicks == 59
