"""Whole fits beside statsmodels, and beside the dense formulae of ``reference``."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference import DAY, Dense, hessian
from scipy.special import expit
from support import fit_local, make_log, table


def test_naive_fit_matches_statsmodels():
    log = make_log()
    dense = Dense(log)
    theirs = sm.Logit(dense.y, dense.raw).fit(disp=False, tol=1e-12)
    ours = table(fit_local(log, estimator="naive", l2=0))
    assert list(ours.index) == list(theirs.params.index)
    assert_allclose(ours.estimate, theirs.params, rtol=1e-7, atol=1e-8)
    assert_allclose(ours.std_error, theirs.bse, rtol=1e-7)
    assert_allclose(table(fit_local(log, l2=0)).naive_estimate, theirs.params, rtol=1e-7, atol=1e-8)


def test_weighted_naive_fit_matches_statsmodels():
    log = make_log()
    log["weight"] = np.random.default_rng(1).uniform(0.2, 5, len(log))
    dense = Dense(log)
    theirs = sm.GLM(dense.y, dense.raw, sm.families.Binomial(), freq_weights=log.weight).fit(tol=1e-13)
    ours = table(fit_local(log, estimator="naive", l2=0))
    assert_allclose(ours.estimate, theirs.params, atol=1e-7)
    assert_allclose(ours.std_error, theirs.bse, rtol=1e-6)


@pytest.mark.parametrize(("days", "l2", "delay_l2"), [(45, 1, 10), (45, 0, 0), (10, 1, 10)])
def test_exponential_fit_and_its_sandwich(days, l2, delay_l2):
    log = make_log(days=days)
    dense, model = Dense(log), fit_local(log, delay_model="exponential", l2=l2, delay_l2=delay_l2)
    gamma = dense.firth(l2=delay_l2)
    assert_allclose(model.delay.theta, gamma, atol=2e-6)

    maturity = dense.weibull_maturity(gamma)
    beta = dense.adjusted(maturity, l2)
    assert_allclose(model.coefficients, beta, atol=2e-6)
    delay_covariance = np.linalg.inv(dense.information(gamma, 1, delay_l2))
    assert_allclose(
        model.covariance, dense.sandwich(beta, dense.weibull_maturity, gamma, delay_covariance, l2), atol=1e-7
    )

    p = expit(dense.x @ beta)
    pending = (p * (1 - maturity) / (1 - p * maturity))[~dense.y]
    assert model.metadata.conversions == dense.y.sum()
    assert model.metadata.expected_conversions == pytest.approx(dense.y.sum() + pending.sum(), rel=1e-6)
    assert model.metadata.adjusted_rate == pytest.approx(p.mean(), rel=1e-6)


def test_weibull_fit_and_its_sandwich():
    log = make_log(delays="weibull")
    dense, model = Dense(log), fit_local(log, delay_model="weibull", delay_l2=10)
    theta = dense.weibull()
    assert_allclose(model.delay.theta, theta, atol=5e-6)

    def maturity(theta):
        return dense.weibull_maturity(theta[:-1], theta[-1])

    def objective(theta):
        return dense.weibull_loglik(theta[:-1], theta[-1]) - theta[:-1] @ dense.ridge(10) @ theta[:-1] / 2

    beta = dense.adjusted(maturity(theta))
    assert_allclose(model.coefficients, beta, atol=5e-6)
    # Ours has Fisher's information for the rates and this the observed one, which agree only roughly.
    expected = dense.sandwich(beta, maturity, theta, np.linalg.inv(-hessian(objective, theta)))
    without_delay = dense.sandwich(beta, maturity, theta, np.zeros((len(theta), len(theta))))
    assert_allclose(np.diag(model.covariance - without_delay), np.diag(expected - without_delay), rtol=0.15)


def test_piecewise_fit_and_its_sandwich():
    log = make_log(delays="spike-tail")
    dense, model = Dense(log), fit_local(log, delay_model="piecewise", delay_l2=10)
    pieces = np.array(model.delay.family.knots) / DAY, np.array(model.delay.family.splits) / DAY
    theta, bands = dense.piecewise(*pieces), model.delay.bands
    assert len(bands) == 3
    assert_allclose(np.concatenate([band.coefficients[1:] for band in bands]), theta[:18], atol=2e-5)
    assert_allclose(np.concatenate([b.coefficients[0] + np.append(0, b.extra) for b in bands]), theta[18:], atol=1e-4)

    beta = dense.adjusted(dense.piecewise_maturity(theta, *pieces))
    assert_allclose(model.coefficients, beta, atol=5e-6)
    delay_covariance = np.linalg.inv(-hessian(lambda theta: dense.piecewise_objective(theta, *pieces), theta))
    expected = dense.sandwich(beta, lambda theta: dense.piecewise_maturity(theta, *pieces), theta, delay_covariance)
    assert_allclose(model.covariance, expected, atol=1e-7)


def test_open_sample_is_the_papers_censored_fit():
    log = make_log(days=120)
    dense, model = Dense(log), fit_local(log, delay_sample="open", delay_l2=10)
    gamma = dense.open_sample()
    assert_allclose(model.delay.theta, gamma, atol=2e-6)
    assert_allclose(model.coefficients, dense.adjusted(-np.expm1(-np.exp(dense.x @ gamma) * dense.age)), atol=1e-5)
    assert any("printed approximation" in warning for warning in model.metadata.warnings)


def test_adjusted_fit_solves_the_papers_equation():
    """``Σ p F x = Σ θ̂ x``, where ``θ̂`` is the naive fit."""
    log = make_log()
    dense, model = Dense(log), fit_local(log, delay_model="exponential", l2=0)
    arrived = expit(dense.x @ model.coefficients) * dense.weibull_maturity(model.delay.theta)
    assert_allclose(arrived @ dense.x, expit(dense.x @ model.naive_coefficients) @ dense.x, atol=1e-5)
