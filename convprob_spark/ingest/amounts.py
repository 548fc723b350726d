"""A column of money: what a conversion is worth, or what a click cost."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Integers
from convprob_spark.design.amounts import as_counted
from convprob_spark.design.values import numbers
from convprob_spark.ingest.covariates import number_column, number_field

_MAX_AMOUNT = 1e30
"""A larger number is no amount of money, and its square could not be added up."""


@dataclass(frozen=True)
class AmountColumn:
    field: pa.Field

    @classmethod
    def of(cls, schema: pa.Schema, name: str, flag: str, table: str = "the log") -> "AmountColumn":
        return cls(number_field(schema, name, flag, table))

    def read(self, values: pa.Array) -> Floats:
        """Return the amounts as ``design.amounts`` describes them."""
        amounts = numbers(number_column(values, self.field))
        return np.where(np.abs(amounts) > _MAX_AMOUNT, np.inf, amounts)


def number_orders(key: Integers, time: Floats) -> Integers:
    """Number the orders from 0, by key and then by time. Rows that share both are the lines of one order."""
    rank = np.unique(time, return_inverse=True)[1]
    return np.unique(key * len(time) + rank, return_inverse=True)[1]


def order_totals(order: Integers, amounts: Floats) -> Floats:
    """Add up each order's lines. The total is unreadable if any line is, and missing if all are."""
    totals = np.where(np.bincount(order, ~np.isnan(amounts)) > 0, np.bincount(order, as_counted(amounts)), np.nan)
    return np.where(np.bincount(order, np.isinf(amounts)) > 0, np.inf, totals)
