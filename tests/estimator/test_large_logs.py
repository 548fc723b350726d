"""The passes that a large log saves, beside plain Newton steps on the same log."""

from functools import cache

import numpy as np
import pytest
from support import START, assert_same_fit, fit_local, make_log

from convprob_spark.durations import DAY
from convprob_spark.estimator.steps import snapshot, steps

TODAY = START + 44 * DAY
log_of = cache(lambda delays: make_log(240_000, delays=delays))


@pytest.fixture
def fit_large(monkeypatch):
    """Fits a log as a large one. The samples are made small, to be as small a share of it."""
    monkeypatch.setattr(snapshot, "block_rows", lambda columns: 8192)

    def fit(log, **options):
        with monkeypatch.context() as patch:
            patch.setattr(steps, "_LARGE_LOG", 0)
            return fit_local(log, **{"as_of": TODAY, **options})

    return fit


def assert_same_uncertainty(one, other, tolerance):
    errors = np.sqrt(np.diag(other.covariance))
    np.testing.assert_allclose(*(fit.covariance / np.outer(errors, errors) for fit in (one, other)), atol=tolerance)


@pytest.mark.parametrize(
    ("delays", "options"),
    [
        ("exponential", {}),
        ("weibull", {}),
        ("spike-tail", {}),
        ("exponential", {"half_life": 10.0 * DAY}),
        ("exponential", {"estimator": "naive"}),
    ],
)
def test_the_guided_fit_takes_fewer_passes_to_the_same_answer(fit_large, delays, options):
    guided, plain = fit_large(log_of(delays), **options), fit_local(log_of(delays), as_of=TODAY, **options)
    assert guided.metadata.passes <= plain.metadata.passes - 2
    assert_same_fit(guided, plain, 1e-5)
    assert_same_uncertainty(guided, plain, 1e-4)


def test_a_nightly_refit_takes_three_passes(fit_large):
    log = log_of("exponential")
    warm = fit_large(log, previous=fit_large(log, as_of=TODAY - DAY // 4))
    plain = fit_local(log, as_of=TODAY)
    assert warm.metadata.passes == 3
    assert_same_fit(warm, plain, 1e-5)
    assert_same_uncertainty(warm, plain, 1e-4)


@pytest.mark.parametrize("oddity", ["rare levels", "outliers"])
def test_a_sample_that_is_unlike_the_log_does_not_guide(fit_large, oddity):
    log = log_of("exponential").copy()
    if oddity == "rare levels":
        log.loc[:599, "campaign"] = [f"rare{row % 40}" for row in range(600)]
    else:
        log.loc[:11, "visits"] = 2000
    large, plain = fit_large(log), fit_local(log, as_of=TODAY)
    np.testing.assert_allclose(large.coefficients, plain.coefficients, atol=1e-8)
    assert_same_uncertainty(large, plain, 1e-4)
