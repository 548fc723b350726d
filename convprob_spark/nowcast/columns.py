"""The columns of a nowcast, in their order. Each is declared here and nowhere else."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.nowcast.forecast import Forecast
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.nowcast.triangle import ratio

AS_OF = "as_of"


class Needs(Flag):
    """What a nowcast must have for a column to appear."""

    NOTHING = 0
    CLICKS = auto()
    """The periods are those of the clicks, and not of the arrivals."""
    VALUE = auto()
    COST = auto()
    TARGET_CPA = auto()
    TARGET_ROAS = auto()


@dataclass(frozen=True)
class Figures:
    """What several columns share. Each array has an entry for each group, which is NaN where there is no answer."""

    forecast: Forecast
    target_cpa: float | None
    target_roas: float | None

    def total(self, column: str) -> Floats:
        """Add up one of the triangle's columns."""
        return self.forecast.by_click.total(getattr(self.forecast.by_click.triangle, column))

    @cached_property
    def clicks(self) -> Floats:
        return self.total("clicks")

    @property
    def cost(self) -> Floats:
        return self.forecast.by_click.cost

    @cached_property
    def counts(self) -> "Estimate":
        pending = self.forecast.count_distribution
        return Estimate(*(self.forecast.conversions + late for late in (0, pending.mean, *pending.bounds())))

    @cached_property
    def values(self) -> "Estimate":
        pending = self.forecast.value_distribution
        return Estimate(*(self.forecast.value + late for late in (0, pending.mean, *pending.bounds())))

    def chance_of_cpa(self) -> Floats:
        assert self.target_cpa is not None
        return self._if_judged(
            self.forecast.count_distribution.chance_of(self.cost / self.target_cpa - self.counts.seen)
        )

    def chance_of_roas(self) -> Floats:
        assert self.target_roas is not None
        seen = self.forecast.value
        shortfall = self.target_roas * self.cost - seen - 1e-12 * np.abs(seen)  # Rounding does not miss a target.
        return self._if_judged(self.forecast.value_distribution.chance_of(shortfall))

    def _if_judged(self, chance: Floats) -> Floats:
        return np.where(~np.isnan(self.cost) & (self.clicks > 0), chance, np.nan)


@dataclass(frozen=True)
class Estimate:
    seen: Floats
    expected: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Column:
    needs: Needs
    compute: Callable[[Figures], Floats]


_ANY, _CLICKS, _VALUE = Needs.NOTHING, Needs.CLICKS, Needs.VALUE
_CPA = _CLICKS | Needs.COST
_ROAS = _CPA | _VALUE

# A new column goes last, since users' programs may read the released ones by position.
COLUMNS = {
    "clicks": Column(_CLICKS, lambda f: f.clicks),
    "conversions": Column(_ANY, lambda f: f.counts.seen),
    "pending": Column(_ANY, lambda f: f.forecast.pending.mean),
    "expected_conversions": Column(_ANY, lambda f: f.counts.expected),
    "expected_lower": Column(_ANY, lambda f: f.counts.lower),
    "expected_upper": Column(_ANY, lambda f: f.counts.upper),
    "expected_rate": Column(_CLICKS, lambda f: ratio(f.counts.expected, f.clicks)),
    "rate_lower": Column(_CLICKS, lambda f: ratio(f.counts.lower, f.clicks)),
    "rate_upper": Column(_CLICKS, lambda f: ratio(f.counts.upper, f.clicks)),
    "maturity": Column(_CLICKS, lambda f: ratio(f.total("due"), f.total("predicted"))),
    "set_aside": Column(_CLICKS, lambda f: f.total("set_aside")),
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
    "p_target_cpa": Column(_CPA | Needs.TARGET_CPA, Figures.chance_of_cpa),
    "p_target_roas": Column(_ROAS | Needs.TARGET_ROAS, Figures.chance_of_roas),
}


def column_names(options: NowcastOptions, has_value: bool) -> list[str]:
    """The columns between a nowcast's keys and its ``as_of``."""
    has = Needs.NOTHING
    for need, is_met in (
        (Needs.CLICKS, not options.arrivals),
        (Needs.VALUE, has_value),
        (Needs.COST, options.has_cost),
        (Needs.TARGET_CPA, options.target_cpa is not None),
        (Needs.TARGET_ROAS, options.target_roas is not None),
    ):
        has |= need if is_met else Needs.NOTHING
    return [name for name, column in COLUMNS.items() if column.needs in has]
