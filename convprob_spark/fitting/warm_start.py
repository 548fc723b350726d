"""An earlier model as the starting point of a new fit, whose scaling and levels have changed since."""

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.design.covariates import Covariates
from convprob_spark.model.fitted import FittedModel
from convprob_spark.stats.delay.model import Family
from convprob_spark.stats.delay.piecewise import Piecewise


def carry_over(beta: Floats, old: Covariates, new: Covariates) -> Floats:
    """Coefficients of the new terms that give each click the linear predictor it had under the old ones."""
    carried = np.zeros(new.width)
    carried[0] = beta[0]

    slopes = {numeric.name: (numeric, beta[1 + j]) for j, numeric in enumerate(old.varying)}
    shifts = {}
    for j, numeric in enumerate(new.varying):
        if numeric.name in slopes:
            before, slope = slopes[numeric.name]
            carried[1 + j] = slope * numeric.scale / before.scale
            shifts[numeric.name] = slope * (numeric.mean - before.mean) / before.scale
    carried[0] += sum(shifts.values())

    indicators = {numeric.name: beta[1 + len(old.varying) + j] for j, numeric in enumerate(old.flagged)}
    for j, numeric in enumerate(new.flagged):
        carried[1 + len(new.varying) + j] = indicators.get(numeric.name, 0) - shifts.get(numeric.name, 0)

    columns = {column.name: (column, start) for column, start in zip(old.categoricals, old.offsets, strict=False)}
    for column, start in zip(new.categoricals, new.offsets, strict=False):
        if column.name in columns and column.width:
            earlier, first = columns[column.name]
            positions = np.append(earlier.positions(column.levels), earlier.other)[: column.width + 1]
            effects = np.append(0.0, beta[first : first + earlier.width])[positions]
            carried[0] += effects[0]
            carried[start : start + column.width] = effects[1:] - effects[0]
    return carried


def carry_over_delay(previous: FittedModel, family: Family, covariates: Covariates) -> Floats | None:
    """The previous delay fit as parameters of ``family``, or None if it was of another kind."""
    old = previous.delay
    if old is None or old.family.name != family.name:
        return None
    coefficients, extra = carry_over(old.coefficients, previous.covariates, covariates), old.extra
    if isinstance(old.family, Piecewise) and isinstance(family, Piecewise):
        edges = np.array([family.floor, *family.knots, family.horizon])
        alpha = np.append(0.0, old.extra)[old.family.piece(np.sqrt(edges[:-1] * edges[1:]))]
        coefficients[0] += alpha[0]
        extra = alpha[1:] - alpha[0]
    return np.concatenate([coefficients, extra])
