"""A block's design matrix, and the four products that every estimator is made of."""

from dataclasses import dataclass

import numpy as np

from convprob_spark import kernels
from convprob_spark.arrays import Floats, Integers
from convprob_spark.kernels import LANES, plain

_FEW_TERMS = 512


@dataclass(frozen=True)
class Matrix:
    dense: Floats
    """float64 ``(d, rows)``: the first ``d`` terms, starting with the intercept."""
    codes: Integers
    """uint32 ``(categorical columns and interactions, rows)``: see ``kernels``. Terms grow from column to column."""
    width: int

    def times(self, beta: Floats) -> Floats:
        """``Xβ``."""
        return kernels.times(self.dense, self.codes, plain(beta))

    def transpose_times(self, weight: Floats, columns: Floats | None = None) -> Floats:
        """``X'w``, or the matrix ``X'diag(w)C`` where ``columns`` holds the columns of ``C``."""
        if columns is None:
            spread = np.zeros((self.width, 8 if self.width <= _FEW_TERMS else 1))
            kernels.add_weights(self.codes, plain(weight), spread)
            product = spread.sum(axis=1)
            product[: len(self.dense)] = self.dense @ weight
        else:
            product = self._by_level(weight, columns)
            product[: len(self.dense)] = self.dense @ (columns * weight).T
        return product

    def gram(self, weight: Floats) -> Floats:
        """``X'diag(w)X``. Weights may be negative."""
        d, weight = len(self.dense), plain(weight)
        lower = np.zeros((self.width, self.width))
        kernels.add_level_pairs(self.codes, weight, lower)
        lower[:, :d] = self._by_level(weight, self.dense)
        if d <= 32:
            lower[:d, :d] = kernels.dense_gram(self.dense, weight)
        else:
            lower[:d, :d] = np.tril(self.dense @ (self.dense * weight).T)
        lower[0, d:] = 0
        gram = lower + lower.T
        # An indicator is its own square, so its diagonal entry is its product with the intercept.
        np.fill_diagonal(gram, np.concatenate([np.diag(lower)[:d], lower[d:, 0]]))
        return gram

    def _by_level(self, weight: Floats, columns: Floats) -> Floats:
        product = np.zeros((self.width, len(columns)))
        for start in range(0, len(columns) if len(self.codes) else 0, LANES):
            some, sums = plain(columns[start : start + LANES]), _aligned_zeros(self.width)
            kernels.add_by_level(self.codes, some, plain(weight), sums)
            product[:, start : start + LANES] = sums[:, : len(some)]
        return product

    def quadratic(self, matrix: Floats) -> Floats:
        """``x'Mx`` for each row, for a symmetric ``M``."""
        d = len(self.dense)
        levels = kernels.level_quadratic(self.dense, self.codes, plain(matrix))
        return levels + np.einsum("ji,ji->i", matrix[:d, :d] @ self.dense, self.dense)

    def take(self, rows: Integers) -> "Matrix":
        return Matrix(self.dense.take(rows, axis=1), self.codes.take(rows, axis=1), self.width)

    def pooled(self, pools: Integers) -> "Matrix":
        """The matrix in which term ``j`` has become term ``pools[j]``."""
        return Matrix(self.dense, pools.take(self.codes), int(pools.max()) + 1)

    def only(self, terms: Integers) -> "Matrix":
        """The matrix of ``terms`` alone, which must be sorted and start with the intercept."""
        codes = renumbering(terms, self.width).take(self.codes)
        return Matrix(self.dense[terms[terms < len(self.dense)]], codes, len(terms))


def renumbering(terms: Integers, width: int) -> Integers:
    """Map each term to its position in ``terms``. A dropped term maps to 0, its column's reference level."""
    numbers = np.zeros(width, np.uint32)
    numbers[terms] = np.arange(len(terms))
    return numbers


def _aligned_zeros(rows: int) -> Floats:
    """Rows of ``LANES`` zeros, aligned so that no vector load crosses a cache line."""
    space = np.zeros(rows * LANES + 8)
    first = -space.ctypes.data % 64 // 8
    return space[first : first + rows * LANES].reshape(rows, LANES)
