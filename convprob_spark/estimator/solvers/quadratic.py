"""Rows that are no longer read, kept as the second-order expansion of their log-likelihood."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats, Integers


@dataclass(frozen=True)
class Quadratic:
    """``g'(θ - a) - ½ (θ - a)'H(θ - a)``, around the ``anchor`` ``a``."""

    anchor: Floats
    gradient: Floats
    curvature: Floats
    """Minus the Hessian."""

    def at(self, theta: Floats) -> tuple[float, Floats]:
        """The value and the gradient."""
        distance = theta - self.anchor
        pull = self.curvature @ distance
        return float((self.gradient - pull / 2) @ distance), self.gradient - pull

    def __add__(self, other: "Quadratic") -> "Quadratic":
        """Around the anchor of ``other``."""
        return Quadratic(other.anchor, self.at(other.anchor)[1] + other.gradient, self.curvature + other.curvature)

    def times(self, factor: float) -> "Quadratic":
        return Quadratic(self.anchor, factor * self.gradient, factor * self.curvature)

    def widened(self, terms: Integers, width: int) -> "Quadratic":
        """The same for a model of ``width`` terms, of which the present ones are ``terms``. Any extras follow."""
        return Quadratic(*(widened(each, terms, width) for each in (self.anchor, self.gradient, self.curvature)))


def widened(values: Floats, terms: Integers, width: int) -> Floats:
    """Give a vector or a square matrix zeros for the new terms."""
    extras = len(values) - len(terms)
    places, wider = np.append(terms, width + np.arange(extras)), np.zeros((width + extras,) * values.ndim)
    wider[np.ix_(*[places] * values.ndim)] = values
    return wider
