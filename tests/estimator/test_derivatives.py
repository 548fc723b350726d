from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import jacobian
from scipy.integrate import quad
from support import WINDOW, make_log, one_block

from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.durations import DAY
from convprob_spark.estimator.delay.firth import Firth
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.delay.parametric import Exponential, Weibull
from convprob_spark.estimator.delay.piecewise import Piecewise
from convprob_spark.estimator.likelihoods.dfm import Joint
from convprob_spark.estimator.likelihoods.logistic import Logistic
from convprob_spark.estimator.solvers.objective import L2Objective, Layout, Ridge
from convprob_spark.estimator.solvers.passes import run

CLICKS = one_block(make_log(600).assign(weight=np.linspace(0.5, 2, 600)))
CONVERTERS = CLICKS.take(CLICKS.converted)
LAYOUT = Layout(CLICKS.width)
BUCKETS = (2.0 * DAY, 5.0 * DAY, 12.0 * DAY)
FAMILIES = {
    "exponential": Exponential(WINDOW, 0.5),
    "fixed shape": Exponential(WINDOW, 0.5, shape=0.7),
    "open exponential": Exponential(WINDOW, 0.5, censored=True),
    "weibull": Weibull(WINDOW, 0.5),
    "open weibull": Weibull(WINDOW, 0.5, censored=True),
    "piecewise": Piecewise(WINDOW, 0.5, WINDOW, (3600.0, 1.0 * DAY, 5.0 * DAY)),
    "weibull of dates": Weibull(WINDOW, DAY / 2, step=DAY),
    "exponential of buckets": Exponential(WINDOW, DAY / 2, shape=0.8, step=DAY, buckets=BUCKETS),
    "open exponential of buckets": Exponential(WINDOW, 0.5, censored=True, buckets=BUCKETS),
    "weibull of buckets": Weibull(WINDOW, DAY / 2, step=DAY, buckets=BUCKETS),
    "piecewise of buckets": Piecewise(WINDOW, 0.5, WINDOW, (1.0 * DAY, 5.0 * DAY), buckets=BUCKETS),
}
BANDED = Piecewise(WINDOW, 0.5, WINDOW, (3600.0, 1.0 * DAY, 2.0 * DAY, 5.0 * DAY), splits=(1.0 * DAY, 2.0 * DAY))


def rows_for(family):
    return CLICKS if getattr(family, "censored", False) else CONVERTERS


def somewhere(family, seed=0):
    start = family.initial(rows_for(family))
    return start + np.random.default_rng(seed).uniform(-0.2, 0.2, len(start))


def assert_derivatives(objective, block, theta):
    def at(theta):
        return run(SerialBlocks([block]), objective.evaluate(theta))[0]

    assert_allclose(at(theta).gradient, jacobian(lambda theta: at(theta).value, theta), rtol=1e-6, atol=1e-6)
    assert_allclose(at(theta).curvature, -jacobian(lambda theta: at(theta).gradient, theta), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_delay_likelihoods(name):
    family = FAMILIES[name]
    assert_derivatives(L2Objective(family, LAYOUT, 10), rows_for(family), somewhere(family))


@pytest.mark.parametrize("name", ["exponential", "weibull", "weibull of buckets"])
def test_joint_likelihoods(name):
    theta = np.append(np.linspace(-1, 1, CLICKS.width), somewhere(FAMILIES[name]))
    assert_derivatives(Joint(FAMILIES[name], LAYOUT, 1, 10), CLICKS, theta)


@pytest.mark.parametrize("name", [None, "weibull", "piecewise"])
def test_logistic_likelihoods(name):
    delay = name and Delay(FAMILIES[name], somewhere(FAMILIES[name]))
    assert_derivatives(L2Objective(Logistic(delay), LAYOUT, 1), CLICKS, np.linspace(-1, 1, CLICKS.width))


@pytest.mark.parametrize("shift", [0, -5], ids=["closed form", "series"])
@pytest.mark.parametrize("name", ["fixed shape", *(name for name in FAMILIES if "exponential" in name)])
def test_firth_gradient(name, shift):
    family, block = FAMILIES[name], rows_for(FAMILIES[name])
    theta = somewhere(family) + shift * np.eye(block.width)[0]

    def at(theta):
        firth = Firth(family, Ridge(LAYOUT.ridge(2, len(theta))), block, theta, 1e-9)
        return run(SerialBlocks([block]), firth.evaluate(theta))[0]

    assert_allclose(at(theta).gradient, jacobian(lambda theta: at(theta).value, theta), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("family", [*FAMILIES.values(), BANDED], ids=[*FAMILIES, "banded"])
def test_maturity_slopes(family):
    delay, matrix = Delay(family, np.concatenate([somewhere(band) for band in family.bands])), CLICKS.matrix()
    expected = jacobian(lambda theta: Delay(family, theta).maturity(matrix, CLICKS.age), delay.theta)
    for slopes in delay.maturity_slopes(matrix, CLICKS.age, delay.maturity(matrix, CLICKS.age)):
        own, expected = np.hsplit(expected, [CLICKS.width + len(slopes.by_extra)])
        assert_allclose(slopes.by_eta, own[slopes.rows, 0], atol=1e-8)
        assert_allclose(slopes.by_extra.T, own[slopes.rows, CLICKS.width :], atol=1e-8)
        assert not np.delete(own, slopes.rows, axis=0).any()
    assert expected.size == 0


@pytest.mark.parametrize("band", BANDED.bands)
def test_a_band_with_its_centred_ridge(band):
    layout = Layout(CLICKS.width, None, (slice(3, 6), slice(6, 7)))
    assert_derivatives(L2Objective(band, layout, 10, centred=True, subset=band.informs), CONVERTERS, somewhere(band))


@pytest.mark.parametrize("u", [0.01, 0.049, 0.051, 1, 8])
def test_row_information_is_the_variance_of_the_score(u):
    row = CONVERTERS.take(np.array([0]))
    family = FAMILIES["exponential"]
    parts = family.parts(row, np.log(u * DAY / row.age))

    def squared_score(t):
        return (1 - t - u / np.expm1(u)) ** 2 * np.exp(-t) / -np.expm1(-u)

    assert family.information(parts)[0][0] == pytest.approx(quad(squared_score, 0, u)[0], rel=1e-8)


def test_a_bucket_tells_only_that_the_delay_is_in_it():
    """The click is 8 days old, so it has shown a part of the second bucket."""
    row = replace(CONVERTERS.take(np.array([0])), age=np.array([8.0 * DAY]))
    family, rate = Exponential(WINDOW, 0.5, buckets=BUCKETS), 0.3
    seen = -np.expm1(-8 * rate)

    def squared_score(days):
        return family.parts(replace(row, delay=np.array([days * DAY])), np.log([rate])).rows.score[0] ** 2

    variance = quad(lambda days: squared_score(days) * rate * np.exp(-rate * days) / seen, 0, 8, points=[2, 5])[0]
    assert squared_score(5) == squared_score(7.9)
    assert family.information(family.parts(row, np.log([rate])))[0][0] == pytest.approx(variance, rel=1e-8)


@pytest.mark.parametrize("eta", [-800, -30, 0, 30, 800])
@pytest.mark.parametrize("name", ["exponential", "weibull", "piecewise"])
def test_maturity_rises_to_one_at_any_rate(name, eta):
    family, ages = FAMILIES[name], np.append(0, np.geomspace(0.01, WINDOW, 200))
    maturity = family.maturity(ages, np.full(len(ages), float(eta)), somewhere(family)[CLICKS.width :])
    assert maturity[0] >= 0
    assert (np.diff(maturity) >= 0).all()
    assert maturity[-1] == pytest.approx(1)
