"""Curves and interactions, named or found."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit
from scipy.stats import multivariate_normal
from support import COLUMNS, START, assert_same_fit, curved_log, events, fit_local, scores, table

from convprob_spark import InputError
from convprob_spark.durations import DAY
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.estimator.solvers.smoothing import evidence
from convprob_spark.estimator.steps import encoding, snapshot
from convprob_spark.estimator.steps.warm_start import carry_over
from convprob_spark.estimator.terms import pairs, pilot
from convprob_spark.estimator.terms.named import named_terms
from convprob_spark.events.columns.raw import Columns, RawCovariates
from convprob_spark.model.effects import curves
from convprob_spark.model.summary import Summary
from convprob_spark.settings import Settings

LOG = curved_log()
QUICK = {"delay_model": "exponential"}
NAMED = {"smooth": ("price",), "interactions": ("campaign:device", "visits:device", "price:visits"), **QUICK}


@pytest.fixture(scope="module")
def named():
    return fit_local(LOG, **NAMED)


@pytest.fixture(scope="module")
def found():
    return fit_local(LOG, terms="auto", **QUICK)


def error(model, log=LOG):
    return np.sqrt(np.mean((scores(model, log).p_conversion - log.p) ** 2))


def kept(model):
    summary = Summary(model).to_dict()
    return [curve["column"] for curve in summary["curves"]], [pair["columns"] for pair in summary["interactions"]]


def column_of(term, log):
    """A column of the design matrix, from nothing but the term's name."""
    if ":" in term:
        return np.prod([column_of(side, log) for side in term.split(":")], axis=0)
    if " from " in term:
        name, _, start, _, end = term.split()
        return ((log[name] - float(start)) / (float(end) - float(start))).clip(0, 1).fillna(0)
    name, _, level = term.partition("=")
    if level == "(missing)":
        return log[name].isna()
    if level.startswith("("):
        return log[name].between(*map(float, level[1:-1].split(",")), inclusive="right")
    return log[name] == level if level else ((log[name] - log[name].mean()) / log[name].std(ddof=0)).fillna(0)


def test_the_fit_is_the_penalised_regression_on_the_terms_that_it_names():
    log = LOG.head(3000).assign(price=lambda log: log.price.mask(log.index % 9 == 0))
    model = fit_local(log, estimator="naive", **NAMED)
    x = np.column_stack([np.ones(len(log)), *(column_of(term, log) for term in table(model).index[1:])]).astype(float)
    ridge = np.append(0, np.ones(x.shape[1] - 1))
    for group in model.covariates.groups:
        ridge[group.positions] = model.covariates.ridges.get(group.key, 1)
    plain = sm.Logit((log.sale <= np.minimum(log.click.max(), log.click + 30 * DAY)).to_numpy(float), x)
    assert "price=(missing):visits=(-inf, 1.5]" in table(model).index
    assert_allclose(plain.score(model.coefficients), ridge * model.coefficients, atol=1e-6)
    assert_allclose(model.covariance, np.linalg.inv(np.diag(ridge) - plain.hessian(model.coefficients)), atol=1e-8)
    assert_allclose(scores(model, log).p_conversion, plain.predict(model.coefficients), rtol=1e-9)


def test_a_learnt_ridge_maximises_the_marginal_likelihood():
    random = np.random.default_rng(0)
    site = random.integers(0, 60, 12_000)
    is_sold = random.random(len(site)) < expit(random.normal(-1, 0.4, 60)[site])
    log = pd.DataFrame({"click": START, "site": site, "sale": np.where(is_sold, START, np.nan)})
    model = fit_local(log, Columns((), ("site",)), terms="auto", estimator="naive")
    rate, clicks = pd.Series(is_sold).groupby(site).mean(), np.bincount(site)

    def loss(ridge):
        return -multivariate_normal.logpdf(
            logit(rate) - logit(rate).mean(), cov=np.diag(1 / ridge + 1 / (clicks * rate * (1 - rate)))
        )

    best = minimize_scalar(loss, bounds=(1, 100), method="bounded").x
    assert model.covariates.ridges[Kind.LEVELS, "site"] == pytest.approx(best, rel=0.1)
    # Levels are pulled towards their mean, so the reference is shrunk like any other.
    p = scores(model, log).p_conversion.groupby(site).mean()
    assert_allclose(
        (rate - p) * clicks, model.covariates.ridges[Kind.LEVELS, "site"] * (logit(p) - logit(p).mean()), atol=1e-5
    )


def test_the_evidence_is_the_ratio_of_two_normal_densities():
    score, information = np.array([9.0, -14.0, 3.0]), np.array([10.0, 30.0, 5.0])
    factor, ridge = evidence(score, information)

    def density(variance):
        return multivariate_normal.logpdf(score / information, cov=np.diag(variance + 1 / information))

    assert factor == pytest.approx(density(1 / ridge) - density(0))
    assert density(1 / ridge) > max(density(2 / ridge), density(0.5 / ridge))


def test_a_planted_curve_and_interaction_are_found_and_nothing_else(found, named):
    assert kept(found) == (["price"], [["campaign", "device"]])
    assert max(error(found), error(named)) < 0.4 * error(fit_local(LOG, **QUICK))
    assert found.metadata.adjusted_rate == pytest.approx(LOG.p.mean(), rel=0.03)
    assert "Curves                price\nInteractions          campaign:device (8 pairs)" in str(Summary(found))


def test_the_drawn_curve_and_its_band_hold_the_truth(found):
    (curve,), middle = curves(found), found.covariates.numerics[0].middle
    price = np.array([*curve.knots, middle])
    truth = -0.03 * price + 1.5 * np.exp(-(((price - 50) / 8) ** 2))
    ratios = np.exp(truth[:-1] - truth[-1])
    assert np.mean((curve.bounds[0] <= ratios) & (ratios <= curve.bounds[1])) > 0.8
    clicks = LOG.head(len(price)).assign(price=price, visits=3, campaign="a", device="desk")
    eta = logit(scores(found, clicks).p_conversion.to_numpy())
    assert_allclose(curve.ratios, np.exp(eta[:-1] - eta[-1]))


def test_a_linear_log_gets_no_more_terms():
    log = curved_log(curve=0, interaction=0)
    model = fit_local(log, terms="auto", **QUICK)
    assert kept(model) == ([], [])
    assert "Interactions          none found" in str(Summary(model))
    assert error(model, log.assign(p=scores(fit_local(log, **QUICK), log).p_conversion)) < 0.01


def test_an_interaction_that_has_ended_is_not_kept():
    early = curved_log(seed=1, curve=0)
    log = pd.concat(
        [early.assign(click=early.click - 45 * DAY, sale=early.sale - 45 * DAY), curved_log(6000, 2, 0, -0.3)]
    )
    assert kept(fit_local(log, terms="auto", estimator="naive")) == ([], [])


def test_a_sample_finds_the_same_whatever_the_order_and_the_parts(monkeypatch):
    for module in pilot, snapshot:
        monkeypatch.setattr(module, "block_rows", lambda columns: 2000)
    monkeypatch.setattr(pilot, "_SAMPLE_BYTES", 60 * 6000)
    monkeypatch.setattr(pairs, "_PAIRS_PER_BUCKET", 10)
    settings = {"terms": "auto", "interactions": ("visits:campaign",), **QUICK}
    model = fit_local(LOG, **settings)
    assert model.profile.stages["Choosing terms"] == 1
    assert kept(model) == (["price"], [["visits", "campaign"], ["campaign", "device"]])
    assert_same_fit(model, fit_local(LOG.sample(frac=1, random_state=0), parts=5, **settings), 1e-6)


def test_weights_are_repeats():
    log = LOG.head(1500).assign(weight=1 + np.arange(1500) % 3)
    repeated = log.loc[log.index.repeat(log.weight)].drop(columns="weight")
    assert_same_fit(fit_local(log, terms="auto", **NAMED), fit_local(repeated, terms="auto", **NAMED), 1e-6)


def test_the_search_leaves_a_model_its_intervals():
    model = fit_local(LOG, terms="auto", max_exact_terms=24, **QUICK)
    assert model.covariates.width == 24
    assert model.covariance is not None


def test_the_wide_solver_agrees():
    settings = NAMED | {"delay_model": "piecewise", "delay_l2": 10}
    exact, wide = (fit_local(LOG, max_exact_terms=most, **settings) for most in (3000, 40))
    assert wide.covariance is None
    assert_allclose(scores(wide, LOG).p_conversion, scores(exact, LOG).p_conversion, atol=1e-3)


def test_a_wide_search_finds_the_same(monkeypatch, found):
    monkeypatch.setattr(pilot, "_MAX_EXACT_TERMS", 22)
    model = fit_local(LOG, terms="auto", **QUICK)
    assert kept(model) == kept(found)
    assert error(model) < 1.15 * error(found)


def test_the_joint_model_has_them_too():
    assert error(fit_local(LOG, terms="auto", estimator="dfm", half_life=200 * DAY, **QUICK)) < 0.04


def test_a_curve_is_flat_beyond_the_range_seen():
    log = LOG.head(2000)
    model, ends = fit_local(log, smooth=("price",), **QUICK), [log.price.min(), log.price.max()]
    clicks = LOG.loc[[0] * 4].assign(price=[*ends, ends[0] - 5, ends[1] + 5])
    p = scores(model, clicks).p_conversion.to_numpy()
    assert list(p[:2]) == list(p[2:])


def test_a_rare_or_unseen_pair_has_only_its_main_effects():
    log = LOG.drop(LOG.index[(LOG.campaign == "d") & (LOG.device == "desk")][9:])
    model = fit_local(log, interactions=("campaign:device",), **QUICK)
    main = replace(model, coefficients=model.coefficients * ~model.covariates.is_kind(Kind.PAIRS))
    clicks = LOG.head(4).assign(campaign=["d", "new", "b", "a"], device=["desk", "desk", "new", "desk"])
    assert list(scores(model, clicks).p_conversion == scores(main, clicks).p_conversion) == [True, True, True, False]


def test_a_warm_start_carries_curves_and_pairs_and_changes_nothing(named):
    earlier = fit_local(LOG.head(5000), **NAMED)
    raw = RawCovariates.from_arrow(events(LOG), COLUMNS)
    carried = carry_over(earlier.coefficients, earlier.covariates, named.covariates)
    gap = named.covariates.matrix(raw).times(carried) - earlier.covariates.matrix(raw).times(earlier.coefficients)
    assert np.abs(gap).mean() < 0.02
    assert_allclose(carry_over(named.coefficients, named.covariates, named.covariates), named.coefficients, atol=1e-12)
    assert_same_fit(fit_local(LOG, previous=earlier, **NAMED), named, 1e-4)
    assert_same_fit(fit_local(LOG, previous=earlier, **QUICK), fit_local(LOG, **QUICK), 1e-4)


def test_selection_chooses_among_ramps_and_pairs_too():
    model = fit_local(LOG, select=12, **NAMED)
    assert "campaign=b:device=desk" in table(model).index
    assert 0 < len(model.covariates.numerics[0].ramps) < 10
    assert error(model) < 0.05
    assert scores(model, LOG).p_conversion.mean() == pytest.approx(model.metadata.adjusted_rate)


def test_columns_that_cannot_have_the_terms_are_warned_of():
    log = LOG.head(600).assign(visits=lambda log: log.visits > 2, price=np.nan, device=np.arange(600))
    model = fit_local(log, terms="auto", smooth=("visits", "price"), interactions=("device:campaign",), **QUICK)
    assert 'there is none for "price", "visits"' in str(Summary(model))
    assert 'No pair of "device:campaign" has 10 clicks' in str(Summary(model))


def test_too_many_pairs_are_refused_by_name(monkeypatch):
    monkeypatch.setattr(encoding, "MAX_TERMS", 60)
    with pytest.raises(InputError, match=r'limit is 60\. The interaction "price:visits" has \d+ pairs\. Raise --min'):
        fit_local(LOG, **NAMED)


def test_names_are_matched_as_columns_are_and_may_hold_colons():
    settings = Settings(smooth=("Utm:Cost",), interactions=("utm:cost:utm:source", "utm:source:utm:cost"))
    found = named_terms(settings, Columns(("n", "utm:cost"), ("utm:source",)))
    assert (found.curves, found.interactions) == ((1,), ((1, 2),))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"smooth": ("device",)}, '"device" is not among the numeric covariates, which are "price", "visits"'),
        ({"interactions": ("price:site",)}, '"site" in "price:site" is not among the covariates'),
        ({"interactions": ("price",)}, "is not two covariates with a colon between"),
        ({"interactions": ("price:visits:device",)}, "is not two covariates"),
        ({"interactions": ("price:price",)}, "names one column twice. For a curve, use --smooth"),
        ({"terms": "all"}, "Use one of: linear, auto"),
        ({"smooth": ("price",), "l2": 0}, "need the ridges"),
    ],
)
def test_a_bad_request_names_its_cause(settings, message):
    with pytest.raises(InputError, match=message):
        fit_local(LOG, **settings)
