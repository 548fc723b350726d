import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import kstest

from convprob_spark.durations import DAY, MICROS
from convprob_spark.simulate import campaign
from convprob_spark.simulate.campaign import Cell
from convprob_spark.simulate.study import Study, run_replicate, tabulate
from convprob_spark.simulate.study_page import study_page

MEDIUM = Cell("exponential", 0.3, 4.0)


def run(cell, estimators, replicates):
    fits = [run_replicate(estimators, 0, cell, replicate) for replicate in range(replicates)]
    return tabulate(Study((cell,), estimators, replicates), fits)


@pytest.mark.parametrize("cell", [Cell("exponential", 0.6, 2.0), Cell("weibull", 0.1, 7.0)])
def test_a_cell_has_its_probability_and_its_true_delays(cell):
    assert cell.p.mean() == pytest.approx(cell.probability)
    logs = [cell.draw(0, replicate) for replicate in range(10)]
    matrix = campaign._TRUE_TERMS.matrix(logs[0].covariates)
    assert (matrix.width, len(logs[0].click)) == (1 + 4 + 16, 8500)
    truth = cell.true_delay(campaign._TRUE_TERMS)
    shares = np.concatenate([truth.maturity(matrix, log.delay / MICROS)[log.delay < 10**15] for log in logs])
    assert len(shares) / 85_000 == pytest.approx(cell.probability, abs=0.006)
    assert kstest(shares, "uniform").pvalue > 0.01


def test_the_mean_delay_is_over_all_clicks():
    delays = np.concatenate([Cell("weibull", 0.6, 0.5).draw(0, replicate).delay for replicate in range(10)])
    assert delays[delays < 10**15].mean() / MICROS / DAY == pytest.approx(0.5, rel=0.04)


def test_the_measures_match_a_replicate_worked_with_statsmodels():
    log, moment = MEDIUM.draw(0, 0), 11
    made = log.click <= campaign.as_of(moment)
    levels = pd.DataFrame({j: np.array(c.levels())[c.indices] for j, c in enumerate(log.covariates.categories)})
    x = sm.add_constant(np.hstack([log.covariates.values.T, pd.get_dummies(levels, drop_first=True)]))[made]
    seen = (log.delay <= campaign.as_of(moment) - log.click)[made]
    found = sm.GLM(seen, x.astype(float), sm.families.Binomial()).fit().get_prediction().summary_frame()
    p = MEDIUM.p[made]
    error = found["mean"] - p

    row = run(MEDIUM, ("naive",), 1).table.iloc[moment]
    assert (made.sum(), row.day) == (6000, pytest.approx(12 * 60 / 17))
    # Ours has a ridge of 1, which is slight on 6,000 clicks.
    assert_allclose([row.bias, row.rmse], [error.mean(), np.sqrt(np.mean(error**2))], atol=3e-4)
    assert row.weighted_bias == pytest.approx(np.average(error, weights=(p * (1 - p)) ** -0.5), abs=3e-4)
    assert row.coverage == pytest.approx(np.mean((found.mean_ci_lower <= p) & (p <= found.mean_ci_upper)), abs=0.015)


@pytest.mark.simulation
def test_the_estimators_come_out_in_the_order_that_they_should():
    table = run(MEDIUM, ("oracle", "true-bias-adjusted", "naive", "bias-adjusted"), 6).table
    found = table[table.day.between(14, 30)].groupby("estimator")[["bias", "rmse", "coverage", "coverage_paper"]].mean()
    assert found.bias["naive"] < -0.04
    assert found.bias.drop("naive").abs().max() < 0.015
    assert list(found.rmse.sort_values().index) == ["oracle", "true-bias-adjusted", "bias-adjusted", "naive"]
    assert found.coverage["bias-adjusted"] > found.coverage_paper["bias-adjusted"]


def test_failed_fits_are_counted_and_shown():
    results = run(Cell("spike-tail", 0.001, 4.0), ("naive", "true-bias-adjusted"), 4)
    failed = round((results.table.failed_share * 4).sum())
    assert len(results.table) == 17
    assert failed > 0
    assert results.failures == {("naive", "There are no conversions"): failed}
    assert b"There are no conversions" in study_page(results)
