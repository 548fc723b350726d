"""A fitted delay model, and the interface of a delay family."""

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
        """The resolution of coarse times, or 0 for exact ones: see the module ``resolution``."""

    @property
    def buckets(self) -> tuple[float, ...]:
        """The edges of the lag buckets: see the module ``resolution``. Only the fit uses them, so none are saved."""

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

    def maturity_slopes(self, age: Floats, eta: Floats, extra: Floats, maturity: Floats) -> tuple[Floats, Floats]:
        """``∂F/∂η``, and ``∂F/∂extra`` of shape ``(extras, rows)``, given the ``maturity`` of all bands together."""


@dataclass(frozen=True)
class Slopes:
    """The derivatives of ``F`` in one band's parameters. They are 0 outside ``rows``."""

    rows: Integers
    matrix: Matrix
    """The design matrix of ``rows``."""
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
        """The covariates' coefficients. Like ``extra``, this is defined only for a delay with one band."""
        assert len(self.family.bands) == 1
        return self.theta[: len(self.theta) - self.family.extras]

    @property
    def extra(self) -> Floats:
        return self.theta[len(self.coefficients) :]

    def with_bands(self, change: Callable[["Delay"], Floats]) -> "Delay":
        """Return a copy in which each band's parameters are ``change(band)``."""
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
                hazard += capped_exp(matrix.times(band.coefficients)) * family.remaining_hazard(age, band.extra)
            elif len(rows):
                eta = matrix.take(rows).times(band.coefficients)
                hazard[rows] += capped_exp(eta) * family.remaining_hazard(age[rows], band.extra)
        return np.exp(-hazard)

    def maturity_slopes(self, matrix: Matrix, age: Floats, maturity: Floats) -> Iterator[Slopes]:
        """Yield the derivatives of ``F`` for each band, given each row's ``F`` in ``maturity``."""
        for band in self.bands:
            family, rows = band.family, np.flatnonzero(age < band.family.horizon)
            subset = matrix if len(rows) == len(age) else matrix.take(rows)
            eta = subset.times(band.coefficients)
            yield Slopes(rows, subset, *family.maturity_slopes(age[rows], eta, band.extra, maturity[rows]))

    def curves(self, matrix: Matrix) -> Callable[[float], Floats]:
        """Return a function from one age to every row's maturity at that age."""
        etas = self.etas(matrix)
        if not self._piecewise:
            return lambda age: self.family.maturity(np.array([age]), etas[0], self.extra)
        risks = capped_exp(etas)
        return lambda age: np.exp(-self._remaining_hazard(np.array([age]))[0] @ risks)

    def _remaining_hazard(self, ages: Floats) -> Floats:
        """The baseline reverse-time hazard from each age to the horizon, for each band of a piecewise delay."""
        return np.column_stack([family.remaining_hazard(ages, band.extra) for family, band in self._piecewise])

    def etas(self, matrix: Matrix) -> Floats:
        """The linear predictor of each band and row."""
        return np.array([matrix.times(band.coefficients) for band in self.bands])

    def grid(self, ages: Floats) -> Callable[[Floats], Floats]:
        """Return a function from ``etas`` to the maturity at each of these ages, for each row."""
        if not self._piecewise:
            return lambda etas: self.family.maturity(ages[:, None], etas, self.extra)
        remaining = self._remaining_hazard(ages)
        return lambda etas: np.exp(-remaining @ capped_exp(etas))

    def arrivals(self, matrix: Matrix, conversions: Floats) -> Callable[[float], float]:
        """Return a function from an age to the conversions arrived by then, if each row expects ``conversions``."""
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
