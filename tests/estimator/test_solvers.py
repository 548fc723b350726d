import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import make_log, one_block

from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.backends.passes import PassTracker
from convprob_spark.estimator.delay.knots import choose_knots, delay_histogram
from convprob_spark.estimator.likelihoods.logistic import Logistic
from convprob_spark.estimator.solvers.linalg import Cholesky, dependent_terms
from convprob_spark.estimator.solvers.objective import L2Objective, Layout
from convprob_spark.estimator.solvers.passes import run
from convprob_spark.estimator.solvers.solve import maximise

BLOCK = one_block(make_log(800))


def solve(*searches):
    tracker = PassTracker()
    return [found.theta for found in run(tracker.track(SerialBlocks([BLOCK]), ""), *searches)], tracker.passes


def search(l2=1.0, start=0.0):
    return maximise(L2Objective(Logistic(), Layout(BLOCK.width), l2), np.full(BLOCK.width, start))


@pytest.mark.parametrize("start", [-40.0, 5.0, 40.0])
def test_newton_comes_back_from_a_bad_start(start):
    assert_allclose(solve(search(start=start))[0], solve(search())[0], atol=1e-7)


def test_searches_share_passes_and_keep_their_answers():
    (quick, quick_passes), (slow, slow_passes) = solve(search(l2=500)), solve(search(start=5.0))
    both, passes = solve(search(l2=500), search(start=5.0))
    assert passes == slow_passes > quick_passes
    assert_allclose(both, quick + slow, atol=0)


def test_an_indefinite_matrix_still_gives_a_step_uphill():
    factor, gradient = Cholesky(np.array([[1.0, 3.0], [3.0, 1.0]])), np.array([1.0, -1.0])
    assert factor.damped
    assert gradient @ factor.solve(gradient) > 0


def test_dependent_terms_leaves_out_the_innocent():
    a, b, c = np.random.default_rng(0).normal(size=(3, 50))
    x = np.column_stack([a, c, b, 1e6 * (a - b), np.zeros(50)])
    assert dependent_terms(x.T @ x).tolist() == [0, 2, 3, 4]


@given(st.lists(st.integers(0, 2_592_000), min_size=1, max_size=200), st.sampled_from([0, 3600, 86_400]))
def test_no_piece_is_empty(delays, step):
    delays, floor = np.array(delays, float) // (step or 1) * (step or 1), (step or 1) / 2
    knots = choose_knots(delay_histogram(delays, np.ones(len(delays))), floor, 2_592_000 + step, step)
    pieces = np.searchsorted(knots, np.maximum(delays + step / 2, floor), side="right")
    assert np.bincount(pieces, minlength=len(knots) + 1).all()


def test_knots_are_twelfths_and_fractions_of_the_horizon():
    delays = np.exp(np.random.default_rng(0).uniform(0, 10, 100_000))
    delays[:3] = 150_000, 300_000, 600_000
    knots = choose_knots(delay_histogram(delays, np.ones(len(delays))), 0.5, 1e6, 0)
    assert_allclose(knots, [*np.quantile(delays, np.arange(1, 12) / 12), 1e6 / 8, 1e6 / 4, 1e6 / 2], rtol=0.04)
