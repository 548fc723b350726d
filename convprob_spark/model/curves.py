"""A model's curves, as odds ratios."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.design.terms import Kind
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.predict import Z95


@dataclass(frozen=True)
class Curve:
    """A number's effect at each of its knots, against its effect at the middle one."""

    name: str
    knots: list[float]
    ratios: Floats
    bounds: Floats | None
    """The lower and the upper 95% bounds. None for a model without a covariance."""


def curves(model: FittedModel) -> list[Curve]:
    found, covariance = [], model.dense_covariance
    for column, group in model.covariates.numeric_groups(Kind.CURVE):
        terms, rows = model.covariates.along(group.index, np.array(column.knots), Kind.SLOPE, Kind.CURVE)
        rows = rows - rows[column.knots.index(column.middle)]
        effects, bounds = rows @ model.coefficients[terms], None
        if covariance is not None:
            margins = Z95 * np.sqrt(np.abs(np.einsum("ij,jk,ik->i", rows, covariance[np.ix_(terms, terms)], rows)))
            bounds = np.exp(np.clip([effects - margins, effects + margins], -99, 99))
        found.append(Curve(column.name, column.knots, np.exp(np.clip(effects, -99, 99)), bounds))
    return found
