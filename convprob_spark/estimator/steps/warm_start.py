"""An earlier model as the starting point of a new fit, whose scaling and levels have changed since."""

from typing import Any

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.delay.fit import in_bands_of
from convprob_spark.estimator.delay.model import Delay, Family
from convprob_spark.estimator.delay.piecewise import Piecewise
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.terms import Interaction, Kind
from convprob_spark.model.fitted import FittedModel


def carry_over(beta: Floats, old: Covariates, new: Covariates) -> Floats:
    """Coefficients of the new terms that give each click the linear predictor it had under the old ones."""
    carried = np.zeros(new.width)
    carried[0] = beta[0]
    earlier = {group.key: group for group in old.groups}

    shifts = {}
    for numeric, group in new.numeric_groups(Kind.SLOPE):
        if before := earlier.get((Kind.SLOPE, numeric.name)):
            slope, scaled = beta[before.start], old.numerics[before.index]
            carried[group.start] = slope * numeric.scale / scaled.scale
            shifts[numeric.name] = slope * (numeric.mean - scaled.mean) / scaled.scale
    for index, numeric in enumerate(new.numerics):
        if before := earlier.get((Kind.CURVE, numeric.name)):
            starts, ends = np.reshape(numeric.ramps, (-1, 2)).T
            terms, ramps = old.along(before.index, np.concatenate([[numeric.middle], starts, ends]), Kind.CURVE)
            height, at_starts, at_ends = np.split(ramps @ beta[terms], [1, 1 + len(starts)])
            carried[new.along(index, starts, Kind.CURVE)[0]] = at_ends - at_starts
            shifts[numeric.name] = shifts.get(numeric.name, 0) + height[0]
    carried[0] += sum(shifts.values())

    for numeric, group in new.numeric_groups(Kind.MISSING):
        before = earlier.get((Kind.MISSING, numeric.name))
        carried[group.start] = (beta[before.start] if before else 0) - shifts.get(numeric.name, 0)

    for column, group in new.level_groups():
        if (before := earlier.get((Kind.LEVELS, column.name))) and column.width:
            known = old.categoricals[before.index]
            positions = np.append(known.positions(column.levels), known.other)[: column.width + 1]
            effects = before.level_effects(beta)[positions]
            carried[0] += effects[0]
            carried[group.positions] = effects[1:] - effects[0]

    for pairs, group in new.pair_groups():
        if before := earlier.get(group.key):
            carried[group.positions] = before.level_effects(beta)[_earlier_pairs(old.interactions[before.index], pairs)]
    return carried


def _earlier_pairs(old: Interaction, new: Interaction) -> Integers:
    """The position in ``old`` of each pair of ``new``, or 0 if it has none."""
    positions = []
    for before, side, own in zip((old.first, old.second), (new.first, new.second), new.split(new.pairs), strict=True):
        if type(before) is not type(side):  # A number has become a category, or the reverse.
            return np.zeros(new.width, np.int64)
        examples: Any = side.examples
        positions.append(before.positions(examples)[own])
    return old.positions(old.key(*positions))


def reencode_delay(delay: Delay, old: Covariates, new: Covariates) -> Delay:
    return delay.with_bands(lambda band: np.append(carry_over(band.coefficients, old, new), band.extra))


def carry_over_delay(previous: FittedModel, family: Family, covariates: Covariates) -> Delay | None:
    """Convert the previous model's delay to a start for ``family``. None if it is of another family."""
    if previous.delay is None or previous.delay.family.name != family.name:
        return None
    carried = reencode_delay(previous.delay, previous.covariates, covariates)
    return in_bands_of(family, carried) if isinstance(family, Piecewise) else Delay(family, carried.theta)
