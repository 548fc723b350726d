"""What a nowcast adds up of values and costs. These sums follow those of ``nowcast_sums`` in a group's row."""

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.events.columns.amounts import Sign, as_counted, signs
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.outlook import Outlook

STAGE_ENDS = np.array([1 / 32, 1 / 8, 3 / 8])
"""Where each stage of delay but the last ends, as shares of the window. Each is also the end of a band."""
STAGES = len(STAGE_ENDS) + 1


class Money:
    """Positions among the sums. ``y`` is a conversion's value, and ``μ`` the model's mean for it."""

    VALUE = 0
    """``Σ y``."""
    COST = 1
    PENDING_SQUARES = 2
    """``Σ q E[μ²]``, over the delays that a click may still have."""
    SQUARED_PENDING = 3
    """``Σ (q E[μ])²``."""
    PAYING = 4
    """The conversions whose value is above 0."""
    PRODUCTS = slice(5, 9)
    """``Σ y²``, ``Σ yμ`` and ``Σ μ²``; and ``Σ μ²`` over ``ValueModel.draws``."""
    DRAWS = 9
    PENDING = slice(10, 10 + STAGES)
    """The value still to come in each stage."""
    CONVERSIONS = slice(PENDING.stop, PENDING.stop + STAGES)
    OBSERVED = slice(CONVERSIONS.stop, CONVERSIONS.stop + STAGES)
    EXPECTED = slice(OBSERVED.stop, OBSERVED.stop + STAGES)
    """For each stage: the conversions, their ``Σ y`` and their ``Σ μ``."""
    VALUE_SIGNS = slice(EXPECTED.stop, EXPECTED.stop + len(Sign))
    COST_SIGNS = slice(VALUE_SIGNS.stop, VALUE_SIGNS.stop + len(Sign))
    """The rows of each ``Sign``."""
    WIDTH = COST_SIGNS.stop


def cost_sums(cost: Floats, weight: Floats | float, group: Integers, groups: int) -> Floats:
    sums = np.zeros((groups, Money.WIDTH))
    sums[:, Money.COST] = np.bincount(group, weight * as_counted(cost), groups)
    sums[:, Money.COST_SIGNS] = _by_class(group, groups, signs(cost), len(Sign))
    return sums


def value_sums(
    model: FittedModel,
    outlook: Outlook,
    delay: Floats,
    amounts: Floats,
    weight: Floats,
    recent: Mask,
    group: Integers,
    groups: int,
) -> Floats:
    """``delay`` is NaN for a click that has not converted. Only ``recent`` clicks are evidence of a series' values."""
    value, sums = model.value, np.zeros((groups, Money.WIDTH))
    assert value is not None
    seen = np.flatnonzero(~np.isnan(delay))
    sums[:, Money.VALUE] = np.bincount(group[seen], weight[seen] * as_counted(amounts[seen]), groups)
    sums[:, Money.VALUE_SIGNS] = _by_class(group[seen], groups, signs(amounts[seen]), len(Sign))

    rows = seen[recent[seen]]
    own, y, mean = group[rows], as_counted(amounts[rows]), value.mean(outlook.matrix.take(rows), delay[rows])
    repeats, draws = weight[rows], value.draws(weight[rows])
    stage = np.searchsorted(STAGE_ENDS * model.metadata.window, delay[rows])
    for place, terms in ((Money.CONVERSIONS, 1), (Money.OBSERVED, y), (Money.EXPECTED, mean)):
        sums[:, place] = _by_class(own, groups, stage, STAGES, repeats * terms)
    products = repeats * y * y, repeats * y * mean, repeats * mean * mean, draws * mean * mean
    sums[:, Money.PRODUCTS] = np.column_stack([np.bincount(own, terms, groups) for terms in products])
    sums[:, Money.PAYING] = np.bincount(own, repeats * (y > 0), groups)
    sums[:, Money.DRAWS] = np.bincount(own, draws, groups)
    _add_pending(sums, model, outlook, weight, group)
    return sums


def _add_pending(sums: Floats, model: FittedModel, outlook: Outlook, weight: Floats, group: Integers) -> None:
    value, delay, rows = model.value, model.delay, np.flatnonzero(outlook.q > 0)
    assert value is not None and delay is not None
    matrix, so_far, final = outlook.matrix.take(rows), outlook.maturity[rows], outlook.final[rows]
    by_end = np.clip(delay.grid(value.ends[:-1])(delay.etas(matrix)), so_far, final)
    chance = np.diff(np.vstack([so_far, by_end, final]), axis=0) / (final - so_far) * outlook.q[rows]
    means = value.by_band(matrix.times(value.coefficients))
    to_come, stage = chance * means, np.searchsorted(STAGE_ENDS * model.metadata.window, value.ends * (1 - 1e-9))

    def total(terms: Floats) -> Floats:
        return np.bincount(group[rows], weight[rows] * terms, len(sums))

    sums[:, Money.PENDING] = np.column_stack([total(to_come[stage == j].sum(axis=0)) for j in range(STAGES)])
    sums[:, Money.PENDING_SQUARES] = total((to_come * means).sum(axis=0))
    sums[:, Money.SQUARED_PENDING] = total(to_come.sum(axis=0) ** 2)


def _by_class(group: Integers, groups: int, kind: Integers, kinds: int, terms: Floats | None = None) -> Floats:
    return np.bincount(group * kinds + kind, terms, groups * kinds).reshape(groups, kinds)
