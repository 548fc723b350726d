import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from convprob_spark.estimator.design.matrix import Matrix


@given(
    rows=st.sampled_from([0, 1, 7, 300]),
    numbers=st.sampled_from([0, 1, 3, 4, 10, 40]),
    widths=st.lists(st.integers(0, 6), max_size=5),
    seed=st.integers(0, 999),
)
def test_products_equal_those_of_one_hot_rows(rows, numbers, widths, seed):
    random = np.random.default_rng(seed)
    dense = np.column_stack([np.ones(rows), random.normal(size=(rows, numbers))])
    codes, parts = np.zeros((rows, len(widths)), np.uint32), [dense]
    for j, width in enumerate(widths):
        level = random.integers(0, width + 1, rows)
        codes[:, j] = np.where(level > 0, sum(part.shape[1] for part in parts) + level - 1, 0)
        parts.append(np.eye(width + 1)[level, 1:])
    x = np.hstack(parts)
    matrix = Matrix(dense.T.copy(), codes.T.copy(), x.shape[1])

    beta, weight, columns = random.normal(size=x.shape[1]), random.normal(size=rows), random.normal(size=(rows, 14))
    square = random.normal(size=(x.shape[1], x.shape[1]))
    square += square.T
    assert_allclose(matrix.times(beta), x @ beta, atol=1e-10)
    assert_allclose(matrix.transpose_times(weight), x.T @ weight, atol=1e-10)
    assert_allclose(matrix.transpose_times(weight, columns.T), x.T @ (columns * weight[:, None]), atol=1e-10)
    assert_allclose(matrix.gram(weight), x.T @ (x * weight[:, None]), atol=1e-10)
    assert_allclose(matrix.quadratic(square), ((x @ square) * x).sum(axis=1), atol=1e-10)
