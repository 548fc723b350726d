import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference import Dense, hessian, jacobian
from scipy.special import expit
from support import OPTIONS, START, assert_same_fit, estimator, fit_local, local_log, make_log, scores

from convprob_spark import InputError
from convprob_spark.backtest.estimators.grader import EstimatorGrader
from convprob_spark.backtest.plan import Plan
from convprob_spark.durations import DAY

WEEK = 7 * DAY
LOG = make_log(2000)
DENSE = Dense(LOG)


def decay_of(log):
    return 0.5 ** ((log.click.max() - log.click) / WEEK).to_numpy()


DECAY = decay_of(LOG)


def test_the_naive_fit_is_a_weighted_regression_whose_sandwich_takes_the_squares():
    log = make_log(50_000, mean_delay=0.001)  # So that the naive model is the true one.
    dense, model = Dense(log), fit_local(log, estimator="naive", l2=0, half_life=WEEK)
    theirs = sm.GLM(dense.y, dense.x, sm.families.Binomial(), var_weights=decay_of(log)).fit(cov_type="HC0", tol=1e-12)
    assert_allclose(model.coefficients, theirs.params, atol=1e-7)
    # Theirs has squared residuals where ours has their expectation. Without the squares, ours would be 40% larger.
    assert_allclose(np.sqrt(np.diag(model.covariance)), theirs.bse, rtol=0.03)


def test_the_adjusted_fit_follows_its_formulae_and_leaves_the_delay_alone():
    model, plain = (fit_local(LOG, delay_model="exponential", half_life=half_life) for half_life in (WEEK, None))
    assert_allclose(model.delay.theta, plain.delay.theta)
    assert model.metadata.conversions == plain.metadata.conversions

    x, p, ridge = DENSE.x, expit(DENSE.x @ model.coefficients), DENSE.ridge(1)
    maturity = DENSE.weibull_maturity(model.delay.theta)
    assert_allclose(x.T @ (DECAY * (DENSE.y - p * maturity)), ridge @ model.coefficients, atol=1e-5)
    naive = model.naive_coefficients
    assert_allclose(x.T @ (DECAY * (DENSE.y - expit(x @ naive))), ridge @ naive, atol=1e-5)
    bread = np.linalg.inv((x.T * DECAY * maturity * p * (1 - p)) @ x + ridge)
    b = (x.T * DECAY**2 * p * maturity * (1 - p * maturity)) @ x
    c, v = (x.T * DECAY * p) @ jacobian(DENSE.weibull_maturity, model.delay.theta), model.delay_covariance[0]
    assert_allclose(model.covariance, bread @ (b + ridge + c @ v @ c.T) @ bread, rtol=1e-3, atol=1e-6)
    assert_allclose(model.cross_covariance, -bread @ c @ v, rtol=1e-3, atol=1e-6)


def test_the_joint_model_has_the_sandwich_of_its_weighted_scores():
    model = fit_local(LOG, estimator="dfm", delay_model="weibull", half_life=WEEK, delay_l2=10)
    theta, ridge = np.append(model.coefficients, model.delay.theta), np.diag([0] + [1] * 6 + [0] + [10] * 6 + [0])

    def rows(theta):
        p, rate, shape = expit(DENSE.x @ theta[:7]), np.exp(DENSE.x @ theta[7:14]), theta[14]
        density = shape * rate * DENSE.delay ** (shape - 1) * np.exp(-rate * DENSE.delay**shape)
        seen = p * density / -np.expm1(-rate * DENSE.window**shape)
        return DECAY * np.log(np.where(DENSE.y, seen, 1 - p * DENSE.weibull_maturity(theta[7:14], shape)))

    score = jacobian(rows, theta)
    assert_allclose(score.sum(axis=0), ridge @ theta, atol=1e-4)
    bread = np.linalg.inv(ridge - hessian(lambda theta: rows(theta).sum(), theta))
    expected = bread @ (score.T @ score + ridge) @ bread
    assert_allclose(model.covariance, expected[:7, :7], rtol=5e-3, atol=1e-5)
    assert_allclose(model.delay_covariance[0], expected[7:, 7:], rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize("kind", ["bias-adjusted", "naive", "dfm"])
def test_row_weights_are_still_repeats(kind):
    log = LOG.assign(weight=1 + np.arange(len(LOG)) % 3)
    repeated = log.loc[log.index.repeat(log.weight)].drop(columns="weight")
    settings = {"estimator": kind, "delay_model": "exponential", "half_life": WEEK}
    assert_same_fit(fit_local(log, **settings), fit_local(repeated, parts=3, **settings), 1e-6)


def test_a_wide_model_finds_the_same_coefficients():
    exact, wide = (fit_local(LOG, estimator="naive", half_life=WEEK, max_exact_terms=most) for most in (3000, 5))
    assert_allclose(wide.coefficients, exact.coefficients, atol=1e-3)


def test_it_predicts_the_next_day_better_after_a_shift():
    log = make_log(30_000, days=61)
    halved = log.click > START + 45 * DAY
    log.loc[halved, "p"] /= 2
    log.loc[halved & (np.arange(len(log)) % 2 == 0), "sale"] = np.nan
    now = START + 60 * DAY
    tomorrow = log[log.click > now]

    def excess_loss(half_life):
        p, truth = scores(fit_local(log, as_of=now, half_life=half_life), tomorrow).p_conversion, tomorrow.p
        return np.mean(truth * np.log(truth / p) + (1 - truth) * np.log((1 - truth) / (1 - p)))

    assert excess_loss(WEEK) < excess_loss(None) / 3


@pytest.mark.simulation
def test_intervals_cover_on_a_steady_log():
    covered = []
    for log in (make_log(2000, seed) for seed in range(60)):
        found = scores(fit_local(log, delay_model="exponential", half_life=WEEK), log)
        covered.append(log.p.between(found.p_lower, found.p_upper).mean())
    assert 0.925 < np.mean(covered) < 0.975


def test_too_short_a_half_life_is_warned_of_and_then_refused():
    assert not fit_local(LOG, half_life=WEEK).metadata.warnings
    assert "Use a longer --half-life" in fit_local(LOG, half_life=2 * DAY).metadata.warnings[0]
    with pytest.raises(InputError, match="together weigh less than one"):
        fit_local(LOG, half_life=60)


def test_the_param_is_a_duration():
    assert estimator(halfLife="1w")._options().settings().half_life == WEEK
    with pytest.raises(InputError, match="--half-life"):
        estimator(halfLife="7")._options().settings()


def test_a_backtest_weighs_the_fitted_and_the_graded_clicks():
    log = LOG.assign(identity=np.arange(len(LOG)))
    plan = Plan(OPTIONS.updated(half_life="1w"), steps=1, splits=1, train_share=0.5, labels_final=True)
    grader = EstimatorGrader(local_log(log), 1, plan, print)
    fits = grader.grade(range(1), grader.fit(range(1)))
    trains = grader.design.trains(0, local_log(log).blocks.sum(lambda block: [block])[0])
    p = scores(fit_local(log[trains], as_of=log.click.max(), half_life=WEEK), log[~trains]).p_conversion
    assert fits.set_index("estimator").predicted["bias-adjusted"] == pytest.approx(DECAY[~trains] @ p)
