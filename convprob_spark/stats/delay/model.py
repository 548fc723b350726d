"""A fitted delay model, and what it asks of a family."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.design.block import Block
from convprob_spark.design.matrix import Matrix
from convprob_spark.stats.objective import Rows


class Family(Protocol):
    """A frozen dataclass of plain values, which are saved with the model. Times are seconds."""

    name: ClassVar[str]

    @property
    def window(self) -> float: ...

    @property
    def floor(self) -> float:
        """Half the log's time resolution. Shorter delays and ages are raised to it."""

    @property
    def extras(self) -> int:
        """How many parameters follow the coefficients."""

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        """The log-likelihood of each click's delay, given that it is no longer than the click's age."""

    def initial(self, sample: Block) -> Floats:
        """Rough parameters, without covariate effects."""

    def maturity(self, age: Floats, eta: Floats, extra: Floats) -> Floats:
        """``F(age | x)``."""

    def maturity_slopes(self, age: Floats, eta: Floats, extra: Floats) -> tuple[Floats, Floats]:
        """``∂F/∂η``, and ``∂F/∂extra`` of shape ``(extras, rows)``."""


@dataclass(frozen=True)
class Delay:
    family: Family
    theta: Floats

    @property
    def coefficients(self) -> Floats:
        return self.theta[: len(self.theta) - self.family.extras]

    @property
    def extra(self) -> Floats:
        return self.theta[len(self.theta) - self.family.extras :]

    def maturity(self, matrix: Matrix, age: Floats) -> Floats:
        return self.family.maturity(age, matrix.times(self.coefficients), self.extra)

    def maturity_slopes(self, matrix: Matrix, age: Floats) -> tuple[Floats, Floats]:
        return self.family.maturity_slopes(age, matrix.times(self.coefficients), self.extra)

    def arrivals(self, matrix: Matrix, conversions: Floats) -> Callable[[float], float]:
        """How many conversions have arrived by a given age, where each row expects ``conversions``."""
        eta = matrix.times(self.coefficients)
        return lambda age: float(conversions @ self.family.maturity(np.full(len(eta), age), eta, self.extra))

    def median(self, matrix: Matrix, conversions: Floats) -> float:
        """The median delay of conversions within the window, where each row expects ``conversions``."""
        arrived = self.arrivals(matrix, conversions)
        low, high = self.family.floor, self.family.window
        half = arrived(high) / 2
        while high > low * (1 + 1e-7):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if arrived(middle) < half else (low, middle)
        return high
