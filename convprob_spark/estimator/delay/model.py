"""A fitted delay model, and what it asks of a family."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.delay.piecewise import Piecewise, capped_exp
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.solvers.objective import Rows


class Family(Protocol):
    """A frozen dataclass of plain values, which are saved with the model. Times are seconds."""

    name: ClassVar[str]

    @property
    def window(self) -> float: ...

    @property
    def floor(self) -> float:
        """Half the log's time resolution. Shorter delays and ages are raised to it."""

    @property
    def step(self) -> float:
        """See ``resolution``."""

    @property
    def buckets(self) -> tuple[float, ...]:
        """See the module ``buckets``. Only the fit needs them, so they are not saved."""

    @property
    def horizon(self) -> float:
        """From this age on, ``F`` is 1."""

    @property
    def extras(self) -> int:
        """How many parameters there are beside the coefficients."""

    @property
    def bands(self) -> tuple["Family", ...]:
        """The factors of ``F``, each with coefficients of its own. The methods below are for a family of one band."""

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        """The log-likelihood of each click's delay, given that it is no longer than the click's age."""

    def initial(self, sample: Block) -> Floats:
        """Rough parameters, without covariate effects."""

    def maturity(self, age: Floats, eta: Floats, extra: Floats) -> Floats:
        """``F(age | x)``."""

    def maturity_slopes(self, age: Floats, eta: Floats, extra: Floats) -> tuple[Floats, Floats]:
        """``∂F/∂η``, and ``∂F/∂extra`` of shape ``(extras, rows)``."""


@dataclass(frozen=True)
class Slopes:
    """The derivatives of ``F`` in one band's parameters. They are 0 but in ``rows``."""

    rows: Integers
    matrix: Matrix
    """Of those rows."""
    by_eta: Floats
    by_extra: Floats
    """``(extras, rows)``."""


@dataclass(frozen=True)
class Delay:
    family: Family
    theta: Floats
    """For each band in turn, its coefficients and then its extra parameters."""

    @cached_property
    def bands(self) -> tuple["Delay", ...]:
        families = self.family.bands
        width = (len(self.theta) - self.family.extras) // len(families)
        ends = np.cumsum([width + family.extras for family in families])
        return tuple(map(Delay, families, np.split(self.theta, ends[:-1])))

    @property
    def coefficients(self) -> Floats:
        """Of a delay that has one band. So with ``extra``."""
        assert len(self.family.bands) == 1
        return self.theta[: len(self.theta) - self.family.extras]

    @property
    def extra(self) -> Floats:
        return self.theta[len(self.coefficients) :]

    def with_bands(self, change: Callable[["Delay"], Floats]) -> "Delay":
        """The delay in which each band has the parameters that ``change`` makes of it."""
        return Delay(self.family, np.concatenate([change(band) for band in self.bands]))

    @cached_property
    def _piecewise(self) -> list[tuple[Piecewise, "Delay"]]:
        """The bands of a piecewise delay, whose hazards add. Empty for another family."""
        return [(band.family, band) for band in self.bands if isinstance(band.family, Piecewise)]

    def maturity(self, matrix: Matrix, age: Floats) -> Floats:
        if not self._piecewise:
            maturity, rows = np.ones(len(age)), np.flatnonzero(age < self.family.horizon)
            maturity[rows] = self.family.maturity(age[rows], matrix.times(self.coefficients)[rows], self.extra)
            return maturity
        hazard = np.zeros(len(age))
        for family, band in self._piecewise:
            rows = np.flatnonzero(age < family.horizon)
            if 2 * len(rows) > len(age):
                hazard += capped_exp(matrix.times(band.coefficients)) * family.ahead(age, band.extra)
            elif len(rows):
                eta = matrix.take(rows).times(band.coefficients)
                hazard[rows] += capped_exp(eta) * family.ahead(age[rows], band.extra)
        return np.exp(-hazard)

    def maturity_slopes(self, matrix: Matrix, age: Floats, maturity: Floats) -> Iterator[Slopes]:
        """An entry for each band. ``maturity`` is that of these rows."""
        for band in self.bands:
            family, rows = band.family, np.flatnonzero(age < band.family.horizon)
            some = matrix if len(rows) == len(age) else matrix.take(rows)
            given = age[rows], some.times(band.coefficients), band.extra
            if isinstance(family, Piecewise):
                yield Slopes(rows, some, *family.slopes_of(maturity[rows], *given))
            else:
                yield Slopes(rows, some, *family.maturity_slopes(*given))

    def curves(self, matrix: Matrix) -> Callable[[float], Floats]:
        """Each row's maturity at any one age."""
        etas = self.etas(matrix)
        if not self._piecewise:
            return lambda age: self.family.maturity(np.array([age]), etas[0], self.extra)
        risks = capped_exp(etas)
        return lambda age: np.exp(-self._ahead(np.array([age]))[0] @ risks)

    def _ahead(self, ages: Floats) -> Floats:
        """The baseline hazard that is still ahead, at each age and in each band of a piecewise delay."""
        return np.column_stack([family.ahead(ages, band.extra) for family, band in self._piecewise])

    def etas(self, matrix: Matrix) -> Floats:
        """The linear predictor of each band and row."""
        return np.array([matrix.times(band.coefficients) for band in self.bands])

    def grid(self, ages: Floats) -> Callable[[Floats], Floats]:
        """Return a function from ``etas`` to the maturity at each of these ages, for each row."""
        if not self._piecewise:
            return lambda etas: self.family.maturity(ages[:, None], etas, self.extra)
        ahead = self._ahead(ages)
        return lambda etas: np.exp(-ahead @ capped_exp(etas))

    def arrivals(self, matrix: Matrix, conversions: Floats) -> Callable[[float], float]:
        """How many conversions have arrived by a given age, where each row expects ``conversions``."""
        curves = self.curves(matrix)
        return lambda age: float(conversions @ curves(age))

    def median(self, matrix: Matrix, conversions: Floats) -> float:
        """The median delay of conversions within the window, where each row expects ``conversions``."""
        arrived = self.arrivals(matrix, conversions)
        low, high = self.family.floor, self.family.window
        half = arrived(high) / 2
        while high > low * (1 + 1e-7):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if arrived(middle) < half else (low, middle)
        return high
