"""The sparse Hessian of a wide model, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import WINDOW, make_log, one_block

from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.backends.passes import PassTracker
from convprob_spark.estimator.delay.parametric import Weibull
from convprob_spark.estimator.design.cells import CellMatrix
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.logistic import Logistic
from convprob_spark.estimator.solvers import sparse_curvature
from convprob_spark.estimator.solvers.objective import L2Objective, Layout, Ridge, Sums, penalised
from convprob_spark.estimator.solvers.passes import run
from convprob_spark.estimator.solvers.smoothing import learn_ridges
from convprob_spark.estimator.solvers.solve import maximise
from convprob_spark.estimator.solvers.sparse_curvature import SparseCurvature, expected_entries
from convprob_spark.estimator.solvers.wide import newton_step
from convprob_spark.events.columns.raw import Columns

SITES, PAGES = slice(2, 21), slice(21, 80)


@pytest.fixture(scope="module")
def block():
    """A price, and 60 pages that nest in 20 sites."""
    log = make_log(4000)
    page = (60 * log.p.rank(pct=True, method="first") * np.random.default_rng(0).random(len(log)) ** 0.1).astype(int)
    page[:600] = np.arange(600) % 60
    found = one_block(log.assign(site=page // 3, page=page), Columns(("price",), ("site", "page")))
    assert found.width == PAGES.stop
    return found


def layouts():
    """The exact layout, the one for L-BFGS, and the sparse one."""
    exact = Layout(PAGES.stop, None, (SITES, PAGES), centred=True)
    wide = replace(exact, pools=np.array([0, 1, 2, 3, *[4] * 17, 5, *[6] * 58], np.uint32))
    return exact, wide, replace(wide, sparse_entries=1)


def solve(block, search):
    tracker, parts = PassTracker(), [block.take(rows) for rows in np.array_split(np.arange(len(block)), 3)]
    return run(tracker.track(SerialBlocks(parts), ""), search)[0], tracker.passes


def random_matrix(random):
    """A matrix of any shape, down to no rows and no levels, and the same written out."""
    rows, d, sizes = random.choice([0, 1, 40, 300]), random.integers(1, 4), random.integers(0, 9, random.integers(0, 5))
    starts, width = d + np.cumsum(sizes) - sizes, int(d + sizes.sum())
    positions = random.integers(0, sizes[:, None] + 1, (len(sizes), rows))
    codes = np.where(positions == 0, 0, starts[:, None] + positions - 1).astype(np.uint32)
    x = np.zeros((rows, width))
    x[np.arange(rows), codes] = 1
    x[:, :d] = np.column_stack([np.ones(rows), random.normal(size=(rows, d - 1))])
    return Matrix(x[:, :d].T.copy(), codes, width), x


@pytest.mark.parametrize("seed", range(30))
def test_products_by_cell_are_those_of_the_written_out_matrix(seed):
    random = np.random.default_rng(seed)
    matrix, x = random_matrix(random)
    cells, weight, beta = CellMatrix.of(matrix), random.normal(size=len(x)), random.normal(size=matrix.width)
    assert len(cells.by_cell(weight)) == len({tuple(row) for row in matrix.codes.T})
    assert_allclose(cells.times(beta), x @ beta, atol=1e-10)
    assert_allclose(cells.transpose_times(weight), weight @ x, atol=1e-10)
    assert_allclose(cells.gram(weight), x.T * weight @ x, atol=1e-10)


@pytest.mark.parametrize("seed", range(30))
def test_sparse_sums_add_up_to_the_dense_curvature(seed):
    random = np.random.default_rng(seed)
    matrix, x = random_matrix(random)
    weight, d, extras = random.normal(size=len(x)), len(matrix.dense), seed % 3
    cross, own = random.normal(size=(matrix.width, extras)), random.normal(size=extras)
    first, second = (
        SparseCurvature.of(CellMatrix.of(matrix.take(rows)), weight[rows]).with_extras(cross / 2, own / 2)
        for rows in np.array_split(np.arange(len(x)), 2)
    )
    whole = np.block([[x.T * weight @ x, cross], [cross.T, np.diag(own)]])
    vector = random.normal(size=len(whole))
    assert_allclose((first + second).times(vector), whole @ vector, atol=1e-10)

    pools = np.concatenate([np.arange(d), d + np.arange(matrix.width - d) // 3])
    pools = np.append(pools, pools[-1] + 1 + np.arange(extras))
    members = np.eye(pools[-1] + 1)[pools]
    assert_allclose((first + second).pooled(pools), members.T @ whole @ members, atol=1e-10)


@pytest.mark.parametrize("start", [-30.0, 0.0, 3.0])
def test_sparse_steps_reach_the_dense_maximum_from_any_start(block, start):
    theta = np.full(block.width, start)
    exact, _, sparse = (maximise(L2Objective(Logistic(), layout, 0.1), theta) for layout in layouts())
    assert_allclose(solve(block, sparse)[0].theta, solve(block, exact)[0].theta, atol=2e-5)


def test_they_take_about_the_passes_of_dense_steps_with_an_extra_parameter_too(block):
    converters, family = block.take(block.converted), Weibull(WINDOW, 0.5)
    searches = (maximise(L2Objective(family, layout, 1.0), family.initial(converters)) for layout in layouts())
    (exact, exact_passes), (_, lbfgs_passes), (sparse, passes) = (solve(converters, each) for each in searches)
    assert_allclose(sparse.theta, exact.theta, atol=2e-5)
    assert passes <= exact_passes + 2 < lbfgs_passes


@pytest.mark.parametrize("most", [5, 50], ids=["in a block", "in the total"])
def test_too_many_pairs_cost_one_pass_and_not_the_answer(block, monkeypatch, most):
    monkeypatch.setattr(sparse_curvature, "MAX_ENTRIES", most)
    block = block.take(np.argsort(block.codes[1], kind="stable"))
    _, wide, sparse = (maximise(L2Objective(Logistic(), layout, 1.0), np.zeros(block.width)) for layout in layouts())
    (expected, lbfgs_passes), (found, passes) = solve(block, wide), solve(block, sparse)
    assert_allclose(found.theta, expected.theta)
    assert passes == lbfgs_passes + 1


def test_a_sample_tells_nested_levels_from_crossed_ones(block):
    random = np.random.default_rng(0)
    nested = np.count_nonzero(np.unique(block.codes, axis=1).all(axis=0))
    assert expected_entries(block, 10**9) == nested + 2 * block.width
    codes = random.integers(2, 5000, block.codes.shape) + np.array([[0], [5000]])
    crossed = replace(block, codes=codes, width=10_000)
    assert expected_entries(crossed, 100_000) == pytest.approx(120_000, rel=0.02)
    assert expected_entries(crossed, 10**8) is None


def test_an_indefinite_sparse_hessian_still_gives_a_step_uphill(block):
    random, layout = np.random.default_rng(0), layouts()[2]
    for mean in -1, 0, 0.1:
        curvature = SparseCurvature.of(CellMatrix.of(block.matrix()), random.normal(mean, size=len(block)))
        sums = Sums(0.0, random.normal(size=block.width), sparse=curvature)
        point = penalised(sums, np.zeros(block.width), Ridge(np.ones(block.width)), layout)
        assert point.gradient @ newton_step(layout, point, point.gradient, 1e-4) > 0


def test_the_same_ridges_are_learnt_in_fewer_passes(block):
    searches = (
        learn_ridges(L2Objective(Logistic(), layout, 1.0), np.zeros(block.width), [SITES, PAGES])
        for layout in layouts()[1:]
    )
    ((_, expected), lbfgs_passes), ((_, ridge), passes) = (solve(block, search) for search in searches)
    assert_allclose(ridge, expected, rtol=0.03)
    assert 4 * passes < lbfgs_passes
