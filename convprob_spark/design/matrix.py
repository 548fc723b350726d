"""A block's design matrix, and the four products that every estimator is made of."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.design import kernels


@dataclass(frozen=True)
class Matrix:
    dense: Floats
    """float64 ``(rows, d)``: the first ``d`` terms, starting with the intercept."""
    codes: Integers
    """uint32 ``(rows, categorical columns)``: see ``kernels``. Terms grow from column to column."""
    width: int

    def times(self, beta: Floats) -> Floats:
        """``Xβ``."""
        return kernels.times(self.dense, self.codes, np.require(beta, np.float64, "CW"))

    def transpose_times(self, values: Floats) -> Floats:
        """``X'r``, for a vector or for each column of a matrix."""
        columns = np.require(values[:, None] if values.ndim == 1 else values, np.float64, "CW")
        product = np.zeros((self.width, columns.shape[1]))
        kernels.add_by_level(self.codes, columns, product)
        product[: self.dense.shape[1]] = self.dense.T @ columns
        return product[:, 0] if values.ndim == 1 else product

    def gram(self, weight: Floats) -> Floats:
        """``X'diag(w)X``. Weights may be negative."""
        d = self.dense.shape[1]
        lower = np.zeros((self.width, self.width))
        kernels.add_level_pairs(self.codes, np.require(weight, np.float64, "CW"), lower)
        lower[:, :d] = self.transpose_times(self.dense * weight[:, None])
        return np.tril(lower) + np.tril(lower, -1).T

    def quadratic(self, matrix: Floats) -> Floats:
        """``x'Mx`` for each row, for a symmetric ``M``."""
        d = self.dense.shape[1]
        levels = kernels.level_quadratic(self.dense, self.codes, np.require(matrix, np.float64, "CW"))
        return levels + np.einsum("ij,ij->i", self.dense @ matrix[:d, :d], self.dense)

    def take(self, rows: Integers) -> "Matrix":
        return Matrix(self.dense.take(rows, axis=0), self.codes.take(rows, axis=0), self.width)

    def pooled(self, pools: Integers) -> "Matrix":
        """The matrix in which term ``j`` has become term ``pools[j]``."""
        return Matrix(self.dense, pools[self.codes], int(pools.max()) + 1)
