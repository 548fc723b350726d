"""Cells: the distinct combinations of levels among some rows. A real log has far fewer of them than rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.kernels import compiled, plain


@dataclass(frozen=True)
class CellMatrix(Matrix):
    """A matrix whose products read the levels once for each cell, and not for each row."""

    cells: Matrix
    """A row for each cell: the intercept and the levels."""
    cell_of_row: Integers

    @staticmethod
    def of(matrix: Matrix) -> "CellMatrix":
        if isinstance(matrix, CellMatrix):
            return matrix
        cell_of_row, first_rows = group_rows(matrix.codes)
        cells = Matrix(np.ones((1, len(first_rows))), matrix.codes.take(first_rows, axis=1), matrix.width)
        return CellMatrix(matrix.dense, matrix.codes, matrix.width, cells, cell_of_row)

    def by_cell(self, weight: Floats) -> Floats:
        """Add up the rows' weights by cell."""
        return np.bincount(self.cell_of_row, weight, self.cells.codes.shape[1]).astype(np.float64, copy=False)

    def times(self, beta: Floats) -> Floats:
        return self.cells.times(beta).take(self.cell_of_row) + beta[1 : len(self.dense)] @ self.dense[1:]

    def transpose_times(self, weight: Floats, columns: Floats | None = None) -> Floats:
        if columns is not None:
            return super().transpose_times(weight, columns)
        product = self.cells.transpose_times(self.by_cell(weight))
        product[: len(self.dense)] = self.dense @ weight
        return product

    def gram(self, weight: Floats) -> Floats:
        gram, border = self.cells.gram(self.by_cell(weight)), self.border(weight)
        gram[:, : len(self.dense)], gram[: len(self.dense)] = border, border.T
        return gram

    def border(self, weight: Floats) -> Floats:
        """The dense terms' columns of ``X'diag(w)X``."""
        border, d = self._by_level(weight, self.dense), len(self.dense)
        border[:d] = Matrix(self.dense, self.codes[:0], d).gram(weight)
        return border

    def pairs(self, weight: Floats, most: int) -> csr_matrix | None:
        """The levels' part of ``X'diag(w)X`` below its diagonal, or None if that has more than ``most`` entries."""
        values, others, ends = _pairs(*self._index, self.by_cell(weight), most)
        return csr_matrix((values, others, ends), shape=(self.width, self.width)) if len(values) <= most else None

    @cached_property
    def _index(self) -> tuple[Integers, Integers, Integers, Integers]:
        return _by_term(self.cells.codes, self.width)

    def _by_level(self, weight: Floats, columns: Floats) -> Floats:
        return _by_level(self.cells.codes, self.cell_of_row, plain(columns), plain(weight), self.width)


@compiled
def group_rows(codes: Integers) -> tuple[Integers, Integers]:
    """Each row's cell, and each cell's first row. Rows are compared by a 64-bit hash."""
    rows = codes.shape[1]
    keys = np.zeros(rows, np.uint64)
    for terms in codes:
        for i in range(rows):
            key = (keys[i] + np.uint64(terms[i]) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            keys[i] = key ^ (key >> np.uint64(29))
    mask = (2 << int(np.log2(2 * rows + 1))) - 1
    table, cell_of, first_rows = np.full(mask + 1, -1, np.int32), np.empty(rows, np.intp), np.empty(rows, np.intp)
    count = 0
    for i in range(rows):
        slot = np.int64(keys[i] >> np.uint64(32)) & mask
        while table[slot] >= 0 and keys[table[slot]] != keys[i]:
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot], cell_of[i], first_rows[count] = i, count, i
            count += 1
        cell_of[i] = cell_of[table[slot]]
    return cell_of, first_rows[:count]


@compiled
def _by_level(codes: Integers, cell_of: Integers, columns: Floats, weight: Floats, width: int) -> Floats:
    """The levels' part of ``X'diag(w)C``. Row 0 gets junk."""
    by_cell, product = np.zeros((codes.shape[1], len(columns))), np.zeros((width, len(columns)))
    for i in range(len(weight)):
        cell, w = np.uint64(cell_of[i]), weight[i]
        for j in range(len(columns)):
            by_cell[cell, j] += w * columns[j, i]
    for i in range(len(by_cell)):
        for c in range(len(codes)):
            term = codes[c, i]
            for j in range(len(columns)):
                product[term, j] += by_cell[i, j]
    return product


@compiled
def _by_term(codes: Integers, width: int) -> tuple[Integers, Integers, Integers, Integers]:
    """Each cell's terms side by side, and the entries of each term from ``starts[term]`` on.

    An entry is a cell that has the term, and the number of terms that come before it there.
    """
    counts = np.zeros(width + 1, np.int64)
    for terms in codes:
        for i in range(len(terms)):
            counts[terms[i] + 1] += terms[i] != 0
    starts = np.cumsum(counts)
    packed, filled = np.empty((codes.shape[1], len(codes)), np.uint32), starts.copy()
    cells, before = np.empty(starts[-1], np.uint32), np.empty(starts[-1], np.uint32)
    for cell in range(len(packed)):
        count = 0
        for c in range(len(codes)):
            term = codes[c, cell]
            if term:
                packed[cell, count] = term
                cells[filled[term]], before[filled[term]] = cell, count
                filled[term] += 1
                count += 1
    return packed, starts, cells, before


@compiled
def _pairs(
    packed: Integers, starts: Integers, cells: Integers, before: Integers, weight: Floats, most: int
) -> tuple[Floats, Integers, Integers]:
    """Gustavson's product, as the arrays of a CSR matrix: each term's row is added up from the cells that have it.

    It stops at the first term that takes it past ``most`` entries.
    """
    width = len(starts) - 1
    room = min(before.astype(np.int64).sum(), most + width) + 1
    values, others, ends = np.empty(room), np.empty(room, np.uint32), np.zeros(width + 1, np.int32)
    sums, last_seen, size = np.zeros(width), np.zeros(width, np.int32), np.uint64(0)
    for term in range(1, width):
        for entry in range(starts[term], starts[term + 1]):
            cell, w = cells[entry], weight[cells[entry]]
            for k in range(np.uint64(before[entry])):
                other = packed[cell, k]
                sums[other] += w
                others[size] = other  # It stays only if it is new. A branch here would often be mispredicted.
                size += np.uint64(last_seen[other] != term)
                last_seen[other] = term
        for j in range(np.uint64(ends[term]), size):
            values[j] = sums[others[j]]
            sums[others[j]] = 0.0
        ends[term + 1] = size
        if ends[term + 1] > most:
            break
    return values[:size].copy(), others[:size].astype(np.int32), ends
