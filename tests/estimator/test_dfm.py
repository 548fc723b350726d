"""The joint model, beside scipy's optimiser and a published fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import DAY, Dense, hessian, maximise
from scipy.special import expit
from support import COLUMNS, START, assert_same_fit, fit_local, make_log, scores

from convprob_spark import ConvergenceError, InputError
from convprob_spark.events.columns.raw import Columns

FAILURE_HOURS = [0.1, 0.1, 0.15, 0.6, 0.8, 0.8, 1.2, 2.5, 3, 4, 4, 6, 10, 10, 12.5, 20, 20, 43, 43, 48, 48, 54, 74]
FAILURE_HOURS += [84, 94, 168, 263, 593]


@pytest.mark.parametrize(("delays", "days", "l2"), [("exponential", 45, 1), ("exponential", 14, 1), ("weibull", 45, 0)])
@pytest.mark.simulation
def test_it_matches_a_dense_optimiser(delays, days, l2):
    log = make_log(1500, delays=delays, days=days)
    dense = Dense(log)
    model = fit_local(log, estimator="dfm", delay_model=delays, l2=l2, delay_l2=10 * l2)

    def objective(theta):
        return dense.joint_objective(theta, l2, 10 * l2)

    theta = maximise(objective, np.append(np.full(14, -0.1), [1.0] * (delays == "weibull")))
    assert_allclose(np.append(model.coefficients, model.delay.theta), theta, atol=1e-5)
    joint = np.block([[model.covariance, model.cross_covariance], [model.cross_covariance.T, *model.delay_covariance]])
    assert_allclose(joint, np.linalg.inv(-hessian(objective, theta)), rtol=2e-3, atol=2e-6)
    assert_allclose(model.naive_coefficients, dense.adjusted(1.0, l2), atol=1e-6)


def test_it_gives_meekers_limited_failure_values():
    """4,156 units watched for 1,370 hours: shape 0.496, scale 28.37 hours, and 0.674% ever fail."""
    log = pd.DataFrame({"click": START, "sale": START + 3600 * pd.Series(FAILURE_HOURS).reindex(range(4156))})
    settings = {"estimator": "dfm", "delay_model": "weibull", "l2": 0, "delay_l2": 0, "window": 36_500 * DAY}
    model = fit_local(log, Columns(), START + 1370 * 3600, **settings)
    rate, shape = model.delay.theta
    assert shape == pytest.approx(0.496, abs=5e-4)
    assert 24 * np.exp(-rate / shape) == pytest.approx(28.37, abs=5e-3)
    assert 100 * expit(model.coefficients[0]) == pytest.approx(0.674, abs=5e-4)


@pytest.mark.parametrize(("delays", "chosen"), [("exponential",) * 2, ("weibull",) * 2, ("spike-tail", "weibull")])
def test_auto_chooses_between_its_two_families(delays, chosen):
    assert fit_local(make_log(delays=delays), estimator="dfm").delay.family.name == chosen


def test_weights_are_repeats_and_partitions_do_not_matter():
    log = make_log(1500, delays="weibull")
    log["weight"] = 1 + np.arange(len(log)) % 2
    repeated = log.loc[log.index.repeat(log.pop("weight"))]
    weighted = log.assign(weight=1 + np.arange(len(log)) % 2)
    assert_same_fit(fit_local(weighted, estimator="dfm"), fit_local(repeated, estimator="dfm", parts=5))


@pytest.mark.parametrize("delays", ["exponential", "weibull"])
def test_the_wide_solver_finds_the_same_fit(delays):
    log = make_log(8000, delays=delays).assign(site=np.random.default_rng(3).integers(0, 100, 8000))
    columns = Columns(COLUMNS.numeric, ("campaign", "site"))
    exact, wide = (fit_local(log, columns, estimator="dfm", delay_l2=10, max_exact_terms=most) for most in (3000, 30))
    assert wide.covariance is None
    assert_allclose(scores(wide, log).p_conversion, scores(exact, log).p_conversion, atol=1e-4)


@pytest.mark.parametrize("most", [3000, 3])
def test_a_probability_that_runs_to_one_is_a_failure(most):
    """Five days of a log whose conversions have not begun to thin out."""
    log = make_log(2000, days=5)
    log["sale"] = log.click + 500 * np.sqrt(np.random.default_rng(0).integers(0, 12 * DAY, len(log)))
    with pytest.raises(ConvergenceError, match="joint fit did not converge"):
        fit_local(log, estimator="dfm", max_exact_terms=most)


@pytest.mark.parametrize("settings", [{"delay_model": "piecewise"}, {"delay_sample": "open"}])
def test_what_it_has_no_form_for_is_refused(settings):
    with pytest.raises(InputError, match="dfm takes neither"):
        fit_local(make_log(100), estimator="dfm", **settings)
