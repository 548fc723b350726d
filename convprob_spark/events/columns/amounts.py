"""Columns of money: what a conversion is worth, or what a click cost.

An amount is NaN where it is missing, and infinite where it is unreadable.
"""

import re
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers
from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.covariates import number_column, number_field
from convprob_spark.events.columns.names import words
from convprob_spark.events.columns.values import numbers

VALUE, COST, MARGIN = "value", "cost", "margin"
"""The names of the amounts in an event batch."""


class Sign(IntEnum):
    POSITIVE = 0
    ZERO = 1
    NEGATIVE = 2
    MISSING = 3
    UNREADABLE = 4


def signs(amounts: Floats) -> Integers:
    tests = np.isnan(amounts), np.isinf(amounts), amounts < 0, amounts == 0
    return np.select(tests, [Sign.MISSING, Sign.UNREADABLE, Sign.NEGATIVE, Sign.ZERO], Sign.POSITIVE)


def as_counted(amounts: Floats) -> Floats:
    """Replace missing and unreadable amounts with 0. Negative amounts stay."""
    return np.where(np.isfinite(amounts), amounts, 0.0)


@dataclass(frozen=True)
class SignCounts(Additive):
    rows: Floats
    """The number of rows for each ``Sign``."""

    @classmethod
    def of(cls, amounts: Floats) -> "SignCounts":
        return cls(np.bincount(signs(amounts), minlength=len(Sign)).astype(np.float64))

    def to_dict(self) -> dict[str, int]:
        return {sign.name.lower(): int(self.rows[sign]) for sign in Sign if sign is not Sign.POSITIVE}

    def check(self, flag: str, column: str, what: str, max_bad_share: float) -> None:
        """Raise if too many amounts are unreadable. As with other faults, a single one only causes a warning."""
        bad, total = int(self.rows[Sign.UNREADABLE]), int(self.rows.sum())
        if bad > max(max_bad_share * total, 1):
            raise InputError(
                f"{flag}: column {quote(column)} holds something other than a number for {bad:,} of the {total:,} "
                f"{what}. Fix them, or pass --decimal. To count them as 0, fit with a larger --max-bad-share "
                f"(now {max_bad_share:g})."
            )

    def warnings(self, column: str, what: str, with_zeros: bool = True) -> list[str]:
        rules = {
            Sign.ZERO: "0 for {:,}, which count as 0",
            Sign.MISSING: "empty for {:,}, which count as 0",
            Sign.UNREADABLE: "not a number for {:,}, which count as 0",
            Sign.NEGATIVE: "negative for {:,}, which count as refunds",
        }
        present = [sign for sign in rules if self.rows[sign] and (with_zeros or sign is not Sign.ZERO)]
        listed = "; ".join(rules[sign].format(int(self.rows[sign])) for sign in present)
        return [f"Of the {int(self.rows.sum()):,} {what}, column {quote(column)} is {listed}."] if present else []


_MICROS = re.compile(r"micros\)?$|(cost|spend|spent|in)micro(currency|dollars?)?$")
_MAX_AMOUNT = 1e30
"""A larger amount counts as unreadable, since a sum of its squares could overflow."""


@dataclass(frozen=True)
class AmountColumn:
    field: pa.Field
    is_micros: bool = False
    """Whether the column is a cost in millionths, as the ad platforms' APIs give it."""

    @classmethod
    def of(cls, schema: pa.Schema, name: str, flag: str, table: str = "the log") -> "AmountColumn":
        field = number_field(schema, name, flag, table)
        return cls(field, flag == "--cost" and bool(_MICROS.search(words(field.name))))

    def warnings(self) -> list[str]:
        warning = f"By its heading, column {quote(self.field.name)} is in millionths, so it is divided by 1,000,000."
        return [warning] * self.is_micros

    def read(self, values: pa.Array) -> Floats:
        """Return the amounts: NaN where missing, and infinite where unreadable."""
        amounts = numbers(number_column(values, self.field)) / (1e6 if self.is_micros else 1)
        return np.where(np.abs(amounts) > _MAX_AMOUNT, np.inf, amounts)
