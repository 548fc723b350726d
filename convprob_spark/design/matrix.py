"""A block's design matrix, and the four products that every estimator is made of."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.design import kernels
from convprob_spark.design.kernels import plain


@dataclass(frozen=True)
class Matrix:
    dense: Floats
    """float64 ``(rows, d)``: the first ``d`` terms, starting with the intercept."""
    codes: Integers
    """uint32 ``(rows, categorical columns)``: see ``kernels``. Terms grow from column to column."""
    width: int

    def times(self, beta: Floats) -> Floats:
        """``Xβ``."""
        return kernels.times(self.dense, self.codes, plain(beta))

    def transpose_times(self, weight: Floats, columns: Floats | None = None) -> Floats:
        """``X'w``, or with ``columns`` the matrix ``X'diag(w)C``."""
        if columns is None:
            product = self._by_level(weight, np.ones((len(weight), 1)))[:, 0]
            product[: self.dense.shape[1]] = weight @ self.dense
        else:
            product = self._by_level(weight, columns)
            product[: self.dense.shape[1]] = self.dense.T @ (columns * weight[:, None])
        return product

    def gram(self, weight: Floats) -> Floats:
        """``X'diag(w)X``. Weights may be negative."""
        d, weight = self.dense.shape[1], plain(weight)
        lower = np.zeros((self.width, self.width))
        kernels.add_level_pairs(self.codes, weight, lower)
        lower[:, :d] = self._by_level(weight, self.dense)
        if d <= 32:
            lower[:d, :d] = kernels.dense_gram(self.dense, weight)
        else:
            lower[:d, :d] = np.tril(self.dense.T @ (self.dense * weight[:, None]))
        lower[0, d:] = 0
        gram = lower + lower.T
        # An indicator is its own square, so its diagonal entry is its product with the intercept.
        np.fill_diagonal(gram, np.concatenate([np.diag(lower)[:d], lower[d:, 0]]))
        return gram

    def _by_level(self, weight: Floats, columns: Floats) -> Floats:
        product = np.zeros((self.width, columns.shape[1]))
        kernels.add_by_level(self.codes, plain(columns), plain(weight), product)
        return product

    def quadratic(self, matrix: Floats) -> Floats:
        """``x'Mx`` for each row, for a symmetric ``M``."""
        d = self.dense.shape[1]
        levels = kernels.level_quadratic(self.dense, self.codes, plain(matrix))
        return levels + np.einsum("ij,ij->i", self.dense @ matrix[:d, :d], self.dense)

    def take(self, rows: Integers) -> "Matrix":
        return Matrix(self.dense.take(rows, axis=0), self.codes.take(rows, axis=0), self.width)

    def pooled(self, pools: Integers) -> "Matrix":
        """The matrix in which term ``j`` has become term ``pools[j]``."""
        return Matrix(self.dense, pools[self.codes], int(pools.max()) + 1)
