"""The columns of a nowcast, in their order. Each is declared here and nowhere else."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any

import pyarrow as pa

from convprob_spark.events.columns.types import INSTANT
from convprob_spark.nowcast.figures import Figures
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.nowcast.triangle import ratio


class Needs(Flag):
    """What a nowcast must have for a column to appear."""

    NOTHING = 0
    CLICKS = auto()
    """The periods are those of the clicks, and not of the arrivals."""
    VALUE = auto()
    COST = auto()
    TARGET_CPA = auto()
    TARGET_ROAS = auto()
    TARGET = auto()
    OUTAGES = auto()
    """Some have been declared."""
    BASELINE = auto()
    ORDERS = auto()
    REFUNDS = auto()
    """The model or the log has some."""
    MARGIN = auto()
    CURVES = auto()
    """Only the budget page asks for these."""


@dataclass(frozen=True)
class Column:
    needs: Needs
    compute: Callable[[Figures], Any]
    """Returns a value for each group. NaN becomes null."""
    kind: pa.DataType = pa.float64()  # noqa: RUF009


_ANY, _CLICKS, _VALUE = Needs.NOTHING, Needs.CLICKS, Needs.VALUE
_CPA = _CLICKS | Needs.COST
_ROAS = _CPA | _VALUE
_LIFT = _CLICKS | Needs.BASELINE
_PROFIT = _ROAS | Needs.MARGIN
_CURVE = pa.list_(pa.float64())

# A new column goes last, since users' programs may read the released ones by position.
COLUMNS = {
    "clicks": Column(_CLICKS, lambda f: f.real_clicks),
    "conversions": Column(_ANY, lambda f: f.counts.seen),
    "pending": Column(_ANY, lambda f: f.pending),
    "expected_conversions": Column(_ANY, lambda f: f.counts.expected),
    "expected_lower": Column(_ANY, lambda f: f.counts.lower),
    "expected_upper": Column(_ANY, lambda f: f.counts.upper),
    "expected_rate": Column(_CLICKS, lambda f: ratio(f.counts.expected, f.real_clicks)),
    "rate_lower": Column(_CLICKS, lambda f: ratio(f.counts.lower, f.real_clicks)),
    "rate_upper": Column(_CLICKS, lambda f: ratio(f.counts.upper, f.real_clicks)),
    "maturity": Column(_CLICKS, lambda f: ratio(f.total("due"), f.total("predicted"))),
    "set_aside": Column(_CLICKS, lambda f: f.total("set_aside"), pa.int64()),
    "value": Column(_VALUE, lambda f: f.values.seen),
    "expected_value": Column(_VALUE, lambda f: f.values.expected),
    "value_lower": Column(_VALUE, lambda f: f.values.lower),
    "value_upper": Column(_VALUE, lambda f: f.values.upper),
    "cost": Column(_CPA, lambda f: f.cost),
    "cpa": Column(_CPA, lambda f: ratio(f.cost, f.counts.seen)),
    "expected_cpa": Column(_CPA, lambda f: ratio(f.cost, f.counts.expected)),
    "cpa_lower": Column(_CPA, lambda f: ratio(f.cost, f.counts.upper)),
    "cpa_upper": Column(_CPA, lambda f: ratio(f.cost, f.counts.lower)),
    "roas": Column(_ROAS, lambda f: ratio(f.values.seen, f.cost)),
    "expected_roas": Column(_ROAS, lambda f: ratio(f.values.expected, f.cost)),
    "roas_lower": Column(_ROAS, lambda f: ratio(f.values.lower, f.cost)),
    "roas_upper": Column(_ROAS, lambda f: ratio(f.values.upper, f.cost)),
    "p_target_cpa": Column(_CPA | Needs.TARGET_CPA, lambda f: f.chance("cpa")),
    "p_target_roas": Column(_ROAS | Needs.TARGET_ROAS, lambda f: f.chance("roas")),
    "as_of": Column(_ANY, lambda f: f.as_of, INSTANT),
    "verdict": Column(_CPA | Needs.TARGET, lambda f: f.verdict_texts, pa.string()),
    "caveat": Column(_CPA | Needs.TARGET, lambda f: f.caveats.texts(), pa.string()),
    "lost": Column(_CLICKS | Needs.OUTAGES, lambda f: f.lost.count.mean),
    "lost_value": Column(_CLICKS | _VALUE | Needs.OUTAGES, lambda f: f.lost.value and f.lost.value.mean),
    "lift": Column(_LIFT, lambda f: f.lift.rate.estimate),
    "lift_lower": Column(_LIFT, lambda f: f.lift.rate.lower),
    "lift_upper": Column(_LIFT, lambda f: f.lift.rate.upper),
    "p_better": Column(_LIFT, lambda f: f.lift.rate.chance),
    "value_lift": Column(_LIFT | _VALUE, lambda f: f.lift.value.estimate),
    "value_lift_lower": Column(_LIFT | _VALUE, lambda f: f.lift.value.lower),
    "value_lift_upper": Column(_LIFT | _VALUE, lambda f: f.lift.value.upper),
    "p_better_value": Column(_LIFT | _VALUE, lambda f: f.lift.value.chance),
    "orders": Column(Needs.ORDERS, lambda f: f.orders.seen),
    "expected_orders": Column(Needs.ORDERS, lambda f: f.orders.expected),
    "orders_lower": Column(Needs.ORDERS, lambda f: f.orders.lower),
    "orders_upper": Column(Needs.ORDERS, lambda f: f.orders.upper),
    "refunds": Column(_VALUE | Needs.REFUNDS, lambda f: f.refunded),
    "expected_refunds": Column(_VALUE | Needs.REFUNDS, lambda f: f.refunded + f.forecast.pending_refunds),
    "profit": Column(_PROFIT, lambda f: f.profit.final.seen),
    "expected_profit": Column(_PROFIT, lambda f: f.profit.final.expected),
    "profit_lower": Column(_PROFIT, lambda f: f.profit.final.lower),
    "profit_upper": Column(_PROFIT, lambda f: f.profit.final.upper),
    "payback_days": Column(_PROFIT, lambda f: f.profit.payback(f.profit.curves.expected)),
    "payback_lower": Column(_PROFIT, lambda f: f.profit.payback(f.profit.curves.upper)),
    "payback_upper": Column(_PROFIT, lambda f: f.profit.payback(f.profit.curves.lower)),
    "profit_curves": Column(_PROFIT | Needs.CURVES, lambda f: f.profit.curve_lists(), _CURVE),
}
HORIZON = "horizon"
"""The last column, if several horizons are given."""


def column_names(options: NowcastOptions, has_value: bool, has_outages: bool = False, has: Needs = _ANY) -> list[str]:
    """The columns that follow a nowcast's keys. ``has`` is what the other arguments do not show."""
    for need, is_met in (
        (Needs.CLICKS, not options.arrivals),
        (Needs.VALUE, has_value),
        (Needs.COST, options.has_cost),
        (Needs.TARGET_CPA, options.target_cpa is not None),
        (Needs.TARGET_ROAS, options.target_roas is not None),
        (Needs.TARGET, options.target_cpa is not None or options.target_roas is not None),
        (Needs.OUTAGES, has_outages),
        (Needs.BASELINE, options.baseline is not None),
        (Needs.MARGIN, options.margin is not None),
    ):
        has |= need if is_met else Needs.NOTHING
    return [name for name, column in COLUMNS.items() if column.needs in has]
