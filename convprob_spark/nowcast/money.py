"""A group's revenue, cost per acquisition and return on ad spend, from its sums. docs/money.md gives the method."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.events.columns.amounts import Sign
from convprob_spark.nowcast.distributions import PendingValue
from convprob_spark.nowcast.forecast import Forecast, Groups
from convprob_spark.nowcast.money_sums import Money
from convprob_spark.nowcast.sums import Total

VALUE_COLUMNS = ("value", "expected_value", "value_lower", "value_upper")
CPA_COLUMNS = ("cost", "cpa", "expected_cpa", "cpa_lower", "cpa_upper")
ROAS_COLUMNS = ("roas", "expected_roas", "roas_lower", "roas_upper")
P_TARGET_CPA, P_TARGET_ROAS = "p_target_cpa", "p_target_roas"

_LEVEL_SPREAD, _STAGE_SPREAD = 0.5, 0.25
"""The prior standard deviations of a series' values over the model's: as a whole, and then within a stage of delay."""
_UNSEEN_SPREAD = 0.5
"""Of the value of conversions that will take longer than the model's log was old."""
_SPREAD_PRIOR = 30.0
_PAYING_PRIOR = 2.0
"""How many conversions the model counts for against a series' own: in the values' spread, and the share above 0."""
_MIN_RELATIVE_VARIANCE = 0.01


@dataclass(frozen=True)
class Targets:
    cpa: float | None = None
    roas: float | None = None


def money_columns(has_value: bool, has_cost: bool, targets: Targets) -> tuple[str, ...]:
    parts = {
        VALUE_COLUMNS: has_value,
        CPA_COLUMNS: has_cost,
        ROAS_COLUMNS: has_value and has_cost,
        (P_TARGET_CPA,): has_cost and targets.cpa is not None,
        (P_TARGET_ROAS,): has_cost and targets.roas is not None,
    }
    return tuple(name for names, is_wanted in parts.items() if is_wanted for name in names)


def known_costs(sums: Floats) -> Floats:
    """Return each group's cost, or NaN where none of its rows has one."""
    return np.where(sums[:, Money.COST_SIGNS][:, : Sign.MISSING].any(axis=1), sums[:, Money.COST], np.nan)


def money_figures(value: ValueModel | None, groups: Groups, forecast: Forecast, targets: Targets) -> dict[str, Floats]:
    """Every column of money that can be worked out, with NaN where there is no answer."""
    sums = groups.money_sums
    cost, (seen, expected, lower, upper) = known_costs(sums), forecast.counts
    is_judged = ~np.isnan(cost) & (forecast.clicks > 0)
    cpas = (_ratio(cost, count) for count in (seen, expected, upper, lower))
    figures = dict(zip(CPA_COLUMNS, (cost, *cpas), strict=True))
    if targets.cpa is not None:
        figures[P_TARGET_CPA] = np.where(is_judged, forecast.pending.chance_of(cost / targets.cpa - seen), np.nan)
    if value is None:
        return figures

    so_far, pending = sums[:, Money.VALUE], _pending_value(value, groups, forecast)
    values = [so_far + late for late in (0, pending.mean, *pending.bounds())]
    figures |= zip(VALUE_COLUMNS, values, strict=True)
    figures |= zip(ROAS_COLUMNS, (_ratio(each, cost) for each in values), strict=True)
    if targets.roas is not None:
        shortfall = targets.roas * cost - so_far - 1e-12 * np.abs(so_far)  # Rounding does not miss a target.
        figures[P_TARGET_ROAS] = np.where(is_judged, pending.chance_of(shortfall), np.nan)
    return figures


def _pending_value(value: ValueModel, groups: Groups, forecast: Forecast) -> PendingValue:
    sums, count = groups.money_sums, forecast.pending
    evidence = _SeriesValues.of(value, groups.of_series(sums))
    modelled = sums[:, Money.PENDING]
    by_stage = forecast.moved[:, None] * modelled * evidence.multipliers
    mean = by_stage.sum(axis=1)

    scale = _ratio(mean, forecast.moved * modelled.sum(axis=1), 1.0)
    squares = forecast.moved * sums[:, Money.PENDING_SQUARES] * (1 + evidence.relative_variance)
    chance = scale**2 * np.maximum(squares - forecast.moved**2 * sums[:, Money.SQUARED_PENDING], 0)
    through_count = (count.variance - forecast.chance) * _ratio(mean, count.mean, 0.0) ** 2
    through_means = (by_stage**2 * evidence.stage_variance).sum(axis=1) + mean**2 * evidence.level_variance
    unseen = mean * np.minimum(_ratio(forecast.total[Total.TAIL], forecast.total[Total.PENDING], 0.0), 1)
    through_means += (_UNSEEN_SPREAD * unseen) ** 2
    return PendingValue(mean, chance + through_count + through_means, count.chance_of_none(evidence.paying_share))


@dataclass(frozen=True)
class _SeriesValues:
    """What the conversions of each group's series say of its values, against the model."""

    multipliers: Floats
    """For each group and stage."""
    stage_variance: Floats
    level_variance: Floats
    """These two are relative variances: of each multiplier, and of all of a group's together."""
    relative_variance: Floats
    paying_share: Floats

    @classmethod
    def of(cls, value: ValueModel, sums: Floats) -> "_SeriesValues":
        counts, observed, expected = (sums[:, part] for part in (Money.CONVERSIONS, Money.OBSERVED, Money.EXPECTED))
        count, noise = counts.sum(axis=1), max(value.relative_variance, _MIN_RELATIVE_VARIANCE)
        ratio = np.maximum(_ratio(observed.sum(axis=1), expected.sum(axis=1), 1.0), 0)
        level = _blend(1.0, noise / _LEVEL_SPREAD**2, ratio, count)

        squares, products, means, drawn = sums[:, Money.PRODUCTS].T
        errors = np.maximum(squares - 2 * level * products + level**2 * means, 0)
        own = _ratio(errors, level**2 * drawn, 0.0)
        spread = _blend(value.relative_variance, _SPREAD_PRIOR, own, sums[:, Money.DRAWS])

        noises = np.maximum(spread, _MIN_RELATIVE_VARIANCE)[:, None]
        ratios = np.maximum(_ratio(observed, expected, 1.0), 0)
        return cls(
            multipliers=_blend(level[:, None], noises / _STAGE_SPREAD**2, ratios, counts),
            stage_variance=1 / (_STAGE_SPREAD**-2 + counts / noises),
            level_variance=1 / (_LEVEL_SPREAD**-2 + count / noises[:, 0]),
            relative_variance=spread,
            paying_share=(_PAYING_PRIOR * value.paying_share + sums[:, Money.PAYING]) / (_PAYING_PRIOR + count),
        )


def _blend(prior: Floats | float, prior_weight: Floats | float, own: Floats, own_weight: Floats) -> Floats:
    return np.asarray((prior_weight * prior + own_weight * own) / (prior_weight + own_weight))


def _ratio(top: Floats, bottom: Floats, otherwise: float = np.nan) -> Floats:
    return np.divide(top, bottom, out=np.full(bottom.shape, otherwise), where=bottom > 0)
