"""Warnings about a nowcast's values and costs: those that are not plain amounts, and spend that finds no clicks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Additive
from convprob_spark.arrays import Mask
from convprob_spark.errors import InputError, listing
from convprob_spark.events.columns.amounts import SignCounts
from convprob_spark.nowcast.forecast import Groups
from convprob_spark.nowcast.money import known_costs
from convprob_spark.nowcast.money_sums import Money
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.nowcast.sums import Total
from convprob_spark.workflows.options import FitOptions

_EXAMPLES_READ = 1000


@dataclass(frozen=True)
class _SomeGroups:
    count: int
    example: str

    @classmethod
    def of(cls, keys: Sequence[pa.Array], chosen: Mask) -> "_SomeGroups | None":
        rows = np.flatnonzero(chosen)
        values = zip(*(key.take(rows[:_EXAMPLES_READ]).to_pylist() for key in keys), strict=True)
        return cls(len(rows), min(map(listing, values), default="the total")) if len(rows) else None

    def __add__(self, other: "_SomeGroups") -> "_SomeGroups":
        return _SomeGroups(self.count + other.count, min(self.example, other.example))


@dataclass(frozen=True)
class MoneyCounts(Additive):
    values: SignCounts
    costs: SignCounts
    matched: int
    """The groups that have both clicks and a cost."""
    without_cost: _SomeGroups | None
    without_clicks: _SomeGroups | None

    @classmethod
    def of(cls, keys: Sequence[pa.Array], groups: Groups) -> "MoneyCounts":
        sums, has_clicks = groups.money_sums, groups.sums[:, Total.CLICKS].toarray().ravel() > 0
        cost, totals = known_costs(sums), sums.sum(axis=0)
        return cls(
            SignCounts(totals[Money.VALUE_SIGNS]),
            SignCounts(totals[Money.COST_SIGNS]),
            int(np.count_nonzero(has_clicks & ~np.isnan(cost))),
            _SomeGroups.of(keys, has_clicks & np.isnan(cost)),
            _SomeGroups.of(keys, ~has_clicks & (cost > 0)),
        )

    def warnings(self, fit: FitOptions, asked: NowcastOptions) -> list[str]:
        """Return the warnings, or raise if the amounts cannot be used."""
        found = []
        if fit.value is not None:
            self.values.check("--value", fit.value, "conversions", fit.max_bad_share)
            found += self.values.warnings(fit.value, "conversions")
        if asked.click_cost is not None:
            self.costs.check("--cost", asked.click_cost, "rows", fit.max_bad_share)
            found += self.costs.warnings(asked.click_cost, "rows", with_zeros=False)
            if fit.weight is not None and fit.conversion_count is None:
                found.append(
                    "--cost is taken as the cost of one click, and is multiplied by --weight. If it is the total of "
                    "its row, pass the same table in --spend too."
                )
        if asked.spend is not None and not self.matched and self.without_cost is not None:
            other = "" if self.without_clicks is None else f", and the spend {self.without_clicks.example}"
            raise InputError(
                f"No row of --spend belongs to a group of the clicks. The clicks have {self.without_cost.example}"
                f"{other}. Write the columns of --by alike in both tables, and check the dates."
            )
        if asked.has_cost and (lacking := self.without_cost):
            found.append(
                f"{lacking.count:,} of the groups have no cost, and so no CPA or ROAS. One is {lacking.example}."
            )
        if asked.spend is not None and (lacking := self.without_clicks):
            found.append(
                f"{lacking.count:,} of the groups have spend and no clicks. One is {lacking.example}. Check that both "
                "tables write it alike. --where does not apply to the spend."
            )
        return found
