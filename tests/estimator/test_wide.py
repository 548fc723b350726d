"""Models too wide for their Hessian."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, fit_local, make_log, scores, table, with_money

from convprob_spark import InputError
from convprob_spark.durations import DAY
from convprob_spark.estimator.solvers import sparse_curvature
from convprob_spark.estimator.steps import encoding
from convprob_spark.events.blocks import input_stats
from convprob_spark.events.columns.raw import Columns
from convprob_spark.model.saved.format import decode, encode
from convprob_spark.model.summary import Summary

COLUMNS = Columns(("price", "visits"), ("campaign", "site", "page"))


def wide_log(rows=20_000, levels=150, delays="exponential"):
    """Pages nest in sites, which is what slows a first-order solver."""
    page = (2 * levels * np.random.default_rng(7).random(rows) ** 2).astype(int)
    return make_log(rows, delays=delays).assign(site=page // 2, page=page)


@pytest.mark.parametrize(("delay_model", "tolerance"), [("exponential", 5e-3), ("weibull", 5e-3), ("piecewise", 1e-4)])
def test_the_two_solvers_agree(delay_model, tolerance):
    """The piecewise fit has no Firth term to miss. The ridge is given, since pooled levels would teach another."""
    log, settings = wide_log(), {"delay_model": delay_model, "delay_l2": 10}
    exact, wide = (fit_local(log, COLUMNS, **settings, max_exact_terms=most) for most in (3000, 60))
    assert_allclose(scores(wide.naive(), log).p_conversion, scores(exact.naive(), log).p_conversion, atol=1e-4)
    assert_allclose(scores(wide, log).p_conversion, scores(exact, log).p_conversion, atol=tolerance)


def test_the_sparse_hessian_saves_passes_and_gives_the_answers_of_lbfgs(monkeypatch):
    log, settings = with_money(wide_log(4000, 40)), {"max_exact_terms": 20, "delay_model": "piecewise"}
    sparse = fit_local(log, COLUMNS, parts=2, **settings)
    monkeypatch.setattr(sparse_curvature, "MAX_ENTRIES", 0)
    lbfgs = fit_local(log, COLUMNS, **settings)
    assert 2 * sparse.metadata.passes < lbfgs.metadata.passes
    assert_allclose(sparse.coefficients, lbfgs.coefficients, atol=1e-3)
    assert_allclose(sparse.delay.theta, lbfgs.delay.theta, atol=1e-3)
    assert_allclose(sparse.value.coefficients, lbfgs.value.coefficients, atol=1e-3)


def test_a_wide_model_says_that_its_errors_are_approximate():
    log = wide_log(40_000, 2500)
    model = fit_local(log, COLUMNS, min_count=1)
    assert model.covariates.width > 7000
    assert (table(model).std_error > 0).all()
    assert "standard errors and intervals are approximate" in str(Summary(model))
    assert model.metadata.expected_conversions == pytest.approx(log.sale.count(), rel=0.03)


@pytest.mark.parametrize(
    ("categorical", "settings"),
    [
        (("page", "keyword"), {}),
        (("page", "site", "copy"), {"delay_l2": 10}),
        (("site", "device"), {"interactions": ("site:device",)}),
        (("page",), {"half_life": 7 * DAY}),
    ],
    ids=["crossed", "nested", "interaction", "half-life"],
)
def test_the_approximate_errors_are_near_the_exact_ones(categorical, settings):
    log, columns = wide_log(6000, 60), Columns(("price",), categorical)
    log = log.assign(copy=log.page, keyword=np.random.default_rng(1).integers(0, 80, len(log)))
    settings = settings | {"delay_model": "exponential"}
    exact, wide = (fit_local(log, columns, max_exact_terms=most, **settings) for most in (3000, 12))
    ratios = scores(wide, log).p_se / scores(exact, log).p_se
    assert ratios.median() == pytest.approx(1, abs=0.05)
    assert ratios.between(0.75, 1.4).all()
    assert (table(wide).std_error / table(exact).std_error > 0.9).all()


def test_they_are_saved_and_a_model_without_them_has_none():
    log = wide_log(3000, 40)
    model = fit_local(log, COLUMNS, max_exact_terms=20, delay_model="exponential")
    assert_allclose(scores(decode(encode(model), "model"), log).p_se, scores(model, log).p_se, equal_nan=False)
    earlier = decode(encode(replace(model, wide_covariance=None)), "model")
    assert scores(earlier, log)[["p_se", "p_lower", "p_upper"]].isna().all(axis=None)
    assert table(earlier).std_error.isna().all()
    damaged = replace(model.wide_covariance, pools=model.wide_covariance.pools * 2)
    with pytest.raises(InputError, match="damaged"):
        decode(encode(replace(model, wide_covariance=damaged)), "model")


def test_a_wide_model_needs_its_ridge():
    with pytest.raises(InputError, match="needs its ridge"):
        fit_local(wide_log(), COLUMNS, l2=0, max_exact_terms=60)


def test_counting_levels_by_a_shuffle_gives_the_same_vocabulary(monkeypatch):
    log = wide_log(5000, 40)
    counted = fit_local(log, COLUMNS, min_count=50)
    monkeypatch.setattr(input_stats, "MAX_COUNTED_LEVELS", 30)
    shuffled = fit_local(log, COLUMNS, min_count=50, parts=7)
    assert shuffled.metadata.passes > counted.metadata.passes
    assert shuffled.covariates.categoricals == counted.covariates.categoricals
    assert_same_fit(shuffled, counted)


@pytest.mark.parametrize("counted", [30, 20_000])
def test_past_the_limit_the_column_and_the_remedy_are_named(monkeypatch, counted):
    monkeypatch.setattr(encoding, "MAX_TERMS", 400)
    monkeypatch.setattr(input_stats, "MAX_COUNTED_LEVELS", counted)
    with pytest.raises(InputError, match=r'limit is 400\. Column "page" has 300 levels\. Raise --min-count'):
        fit_local(wide_log(), COLUMNS)
