"""No fit is surer than its log allows, and what keeps it so adds no bias."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import jacobian
from scipy.special import expit, logit
from support import START, WINDOW, fit_local, make_log, one_block, scores, table

import convprob_spark
from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.durations import DAY
from convprob_spark.estimator.delay.fit import DelayFit
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.delay.parametric import Exponential
from convprob_spark.estimator.likelihoods.inference import estimate
from convprob_spark.estimator.likelihoods.logistic import Logistic, adjusted_rows
from convprob_spark.estimator.solvers.objective import L2Objective, Layout
from convprob_spark.estimator.solvers.passes import run
from convprob_spark.events.columns.raw import Columns
from convprob_spark.serving import Scorer

X = Columns(("x",))


def steep_log(rows, seed=0, days=20):
    """A fifth of the clicks have a probability above 0.9, and every window is open."""
    random = np.random.default_rng(seed)
    x, click = random.normal(size=rows), START + random.integers(0, days * DAY, rows)
    delay = np.ceil(-5 * DAY * np.log1p(-random.random(rows) * -np.expm1(-6)))
    sale = np.where(random.random(rows) < expit(0.5 + 2 * x), click + delay, np.nan)
    return pd.DataFrame({"click": click, "x": x, "sale": sale})


@pytest.mark.parametrize("maturity", [0.05, 0.6, 1.0])
def test_the_row_objective_is_smooth_and_bounded_and_its_score_has_no_bias(maturity):
    eta = np.append(np.linspace(-4, 12, 33), logit(0.9))

    def rows(eta, y):
        return adjusted_rows(eta, np.full(len(eta), y), np.full(len(eta), maturity))

    for y in (False, True):
        found, below, above = (rows(eta + shift, y) for shift in (0, -1e-6, 1e-6))
        assert_allclose(found.score, (above.value - below.value) / 2e-6, atol=1e-6)
        assert_allclose(found.curvature[:-1], (below.score - above.score)[:-1] / 2e-6, atol=1e-6)
        assert rows(np.array([1e4]), y).value < rows(np.array([20.0]), y).value + 1e-6
    arrived = expit(eta) * maturity
    assert_allclose(arrived * rows(eta, True).score + (1 - arrived) * rows(eta, False).score, 0, atol=1e-12)


def test_high_probabilities_are_fitted_without_bias():
    found = table(fit_local(steep_log(100_000), X, delay_model="exponential"))
    assert found.std_error.max() < 0.03
    assert (np.abs(found.estimate - [0.5, 2]) < 2.5 * found.std_error).all()


def test_the_sandwich_allows_for_the_fading_scores():
    block, family = one_block(steep_log(800), X), Exponential(WINDOW, 0.5)
    rates, spread, x = np.array([np.log(0.2), 0.1]), np.diag([0.01, 0.02]), block.matrix().dense.T
    delay = DelayFit(Delay(family, rates), (spread,))
    search = estimate(L2Objective(Logistic(delay.model), Layout(2), 0), np.zeros(2), delay, None, None)
    (found,) = run(SerialBlocks([block]), search)

    def maturity(rates):
        return Delay(family, rates).maturity(block.matrix(), block.age)

    def weight(beta):
        p, f = expit(x @ beta), maturity(rates)
        return np.minimum(1, (1 - 0.9 * f) / 0.1 * (1 - p) / (1 - p * f))

    def equations(beta):
        return x.T @ (weight(beta) * (block.converted - expit(x @ beta) * maturity(rates)))

    p, w = expit(x @ found.beta), weight(found.beta)
    arrived, bread = p * maturity(rates), np.linalg.inv(-jacobian(equations, found.beta))
    carried = jacobian(lambda rates: x.T @ (w * p * maturity(rates)), rates)
    filling = x.T * (w**2 * arrived * (1 - arrived)) @ x + carried @ spread @ carried.T
    assert (w < 0.5).sum() > 20
    assert_allclose(equations(found.beta), 0, atol=1e-5)
    assert_allclose(found.covariance, bread @ filling @ bread, rtol=1e-4)


@pytest.mark.parametrize("l2", [1, 0.01])
def test_clicks_that_convert_sooner_than_the_delay_fit_says_do_not_become_certain(l2):
    """Regulars convert four times in five, and at once. A stiff ridge keeps that from the delay fit."""
    log = make_log(days=12, mean_delay=8).assign(x=np.arange(3000) % 10 == 0)
    log.loc[log.x, "sale"] = (log.click + 3600).where(log.index % 50 > 0)
    model = fit_local(log, X, l2=l2, delay_l2=1e6, delay_model="exponential")
    assert 0.8 < scores(model, log[log.x]).p_conversion.max() < 0.999


@pytest.mark.parametrize("estimator", ["bias-adjusted", "naive", "dfm"])
def test_a_wild_number_scores_as_the_end_of_its_range_and_within_what_the_log_can_show(tmp_path, estimator):
    log = steep_log(2000, days=90).assign(mild=np.linspace(0, 1, 2000))
    model = convprob_spark.fit(
        log, click_time="click", conversion_time="sale", numeric=["x", "mild"], estimator=estimator
    )
    model.save(tmp_path / "model")
    scorer, end = Scorer.load(tmp_path / "model"), log.mild.mean() + 6 * log.mild.std(ddof=0)
    new = pd.DataFrame({"x": [1e9, -1e9, 0, 0, 0], "mild": [0, 0, 1e9, end, 0.9 * end]})
    p, rate = model.score(new).p_conversion, model.summary.to_dict()["naive_rate"]
    assert_allclose(logit(p[:2]), logit(rate) + np.log(2000) * np.array([1, -1]))
    assert p[2] == pytest.approx(p[3]) != p[4]
    assert_allclose(scorer.predict_batch(new), p, rtol=1e-12)
    assert_allclose([scorer.predict(click) for click in new.to_dict("records")], p, rtol=1e-12)
