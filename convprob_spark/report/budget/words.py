"""Measures, groups, periods and numbers as text, for the budget page and the terminal. No currency is assumed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from convprob_spark.durations import EPOCH
from convprob_spark.errors import printable
from convprob_spark.model.summary import counts_from_start, describe_moment
from convprob_spark.nowcast.orders.profit import CURVE_POINTS
from convprob_spark.nowcast.verdicts import NONE_PENDING
from convprob_spark.report.budget.sums import LOST, Row, key_aliases
from convprob_spark.report.budget.targets import Target
from convprob_spark.report.text import shorten

MISSING = "–"
CURVES = "profit_curves"
_LONGEST_KEY = 80


def figure(row: Row, name: str) -> float | None:
    """Return the row's number in this column, if it has a finite one."""
    value = row.get(name)
    return float(value) if value is not None and math.isfinite(value) else None


def is_final(row: Row) -> bool:
    """Whether no conversion, repeat order or refund is still to come."""
    pending = figure(row, "pending")
    return pending is not None and max(pending, repeats_to_come(row), to_come(row, "refunds")) <= NONE_PENDING


def to_come(row: Row, name: str) -> float:
    """Return the expected figure less the one seen, or 0 if the row lacks them."""
    return (figure(row, f"expected_{name}") or 0) - (figure(row, name) or 0)


def repeats_to_come(row: Row) -> float:
    return round(to_come(row, "orders") - to_come(row, "conversions"), 6) if "orders" in row else 0.0


def has_lost(row: Row) -> bool:
    """Whether a declared outage lost enough of the row's conversions to show as more than 0."""
    return (figure(row, LOST) or 0) >= 0.05


def amount(value: float) -> str:
    if abs(value) >= 1e15 or 0 < abs(value) < 0.01:
        return f"{value:.2g}"
    return f"{value:,.0f}" if abs(value) >= 999.995 or value == 0 else f"{value:.2f}"


def count(value: float) -> str:
    return f"{value:,.0f}" if 10 <= abs(value) < 1e15 else f"{round(value, 1):.2g}"


def percent(share: float, is_exact: bool = False) -> str:
    """Only what is certain is written as 0% or 100%."""
    if 0.01 <= share <= 0.99 or (is_exact and share in (0, 1)):
        return f"{share:.0%}"
    return "over 99%" if share > 0.5 else "under 1%"


def signed(share: float) -> str:
    return f"{share:+.0%}" if share < 10 else "over +1,000%"


def chance(name: str, row: Row) -> str:
    return written(figure(row, name), lambda share: percent(share, is_exact=is_final(row)))


def written(value: float | None, write: Callable[[float], str]) -> str:
    return MISSING if value is None else write(value)


@dataclass(frozen=True)
class Measure:
    name: str
    """In full, for the start of a sentence."""
    short: str
    seen: str
    expected: str
    lower: str
    upper: str
    write: Callable[[float], str] = amount

    def bounds(self, row: Row) -> str:
        """Return the 95% range, or nothing if there is none or its ends look equal."""
        lower, upper = figure(row, self.lower), figure(row, self.upper)
        if lower is None or self.write(lower) == written(upper, self.write):
            return ""
        return f"{self.write(lower)} or more" if upper is None else f"{self.write(lower)} to {self.write(upper)}"


MEASURES = {
    "roas": Measure("Return on ad spend", "ROAS", "roas", "expected_roas", "roas_lower", "roas_upper"),
    "cpa": Measure("Cost per conversion", "CPA", "cpa", "expected_cpa", "cpa_lower", "cpa_upper"),
    "value": Measure("Revenue", "Revenue", "value", "expected_value", "value_lower", "value_upper"),
    "conversions": Measure(
        "Conversions", "Conversions", "conversions", "expected_conversions", "expected_lower", "expected_upper", count
    ),
}
"""From the most informative to the least."""
ORDERS = Measure("Orders", "Orders", "orders", "expected_orders", "orders_lower", "orders_upper", count)
PROFIT = Measure("Profit", "Profit", "profit", "expected_profit", "profit_lower", "profit_upper")


def payback(row: Row) -> str:
    """Return the age at which the row is expected to have paid back."""
    if figure(row, "expected_profit") is None:
        return MISSING
    return "no" if (days := figure(row, "payback_days")) is None else f"day {days:.3g}"


def payback_range(row: Row) -> str:
    lower, upper = figure(row, "payback_lower"), figure(row, "payback_upper")
    if lower is None or lower == upper:
        return ""
    return f"day {lower:.3g} " + ("or later" if upper is None else f"to {upper:.3g}")


def payback_sentence(row: Row) -> str:
    if CURVES not in row or figure(row, "expected_profit") is None:
        return ""
    lower, upper = figure(row, "payback_lower"), figure(row, "payback_upper")
    within = f"within {row[CURVES][CURVE_POINTS - 1]:.3g} days"
    if figure(row, "payback_days") is None:
        return f"Does not pay back {within}." if lower is None else f"Not expected to pay back {within}, but it may."
    if upper is None:
        return f"Expected to pay back on {payback(row)}, but it may not {within}."
    return f"Pays back on {payback(row)}" + (
        f" (day {lower:.3g} to {upper:.3g})." if lower not in (None, upper) else "."
    )


def measures_in(figures: Sequence[str], targets: Sequence[Target]) -> list[Measure]:
    """Return the measures that these columns hold. Those with a target come first."""
    names = dict.fromkeys([*(target.measure for target in targets), *MEASURES])
    return [MEASURES[name] for name in names if MEASURES[name].expected in figures]


def describe_target(target: Target) -> str:
    measure = MEASURES[target.measure]
    return f"a {measure.name.lower()} ({measure.short}) of {describe_level(target)}"


def describe_level(target: Target) -> str:
    return f"at {'most' if target.measure == 'cpa' else 'least'} {target.level:,.10g}"


@dataclass(frozen=True)
class Label:
    """One key of a group."""

    text: str
    is_placeholder: bool = False
    """Whether the text stands for a missing value. It is then in italics, so that no user's text looks like it."""

    @classmethod
    def of(cls, column: str, value: object) -> "Label":
        if value is None:
            return cls(f"no {short_name(column)}", is_placeholder=True)
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        return cls(short_name(text)) if text.strip() else cls(f"blank {short_name(column)}", is_placeholder=True)


def short_name(text: str) -> str:
    return shorten(printable(text), _LONGEST_KEY)


def group_name(keys: Sequence[str], row: Row) -> list[Label]:
    """Return a label for each key. One that is not text, such as 17, follows its column's name."""
    labels = []
    for column, alias in zip(keys, key_aliases(keys), strict=True):
        label, is_bare = Label.of(column, row[alias]), not isinstance(row[alias], str | bytes | None)
        labels.append(Label(f"{short_name(column)} {label.text}") if is_bare else label)
    return labels or [Label("All clicks")]


def counted(number: int, keys: Sequence[str]) -> str:
    """Return, say, "3 campaigns"."""
    return f"{number:,} {noun(keys)}{'s' * (number != 1)}"


def noun(keys: Sequence[str]) -> str:
    return "campaign" if len(keys) == 1 and "campaign" in keys[0].lower() else "group"


def describe_period(period: str, start: date) -> str:
    """Return words that can follow "the clicks of"."""
    day = _day(start)
    names = {"week": f"the week of {day}", "month": f"{start:%B %Y}", "quarter": short_period(period, start)}
    return names.get(period, day)


def describe_days(first: date, last: date | None) -> str:
    """``last`` is None for what is still going on."""
    if last is None:
        return f"since {_day(first)}"
    return f"on {_day(first)}" if first == last else f"from {_day(first)} to {_day(last)}"


def _day(day: date) -> str:
    return f"{day.day} {day:%B %Y}"


def short_period(period: str, start: date | None) -> str:
    if start is None:
        return MISSING
    return {"month": f"{start:%Y-%m}", "quarter": f"Q{(start.month + 2) // 3} {start.year}"}.get(period, str(start))


def describe_as_of(micros: int) -> str:
    if counts_from_start(micros):
        return describe_moment(micros)
    moment = EPOCH + timedelta(microseconds=micros)
    return f"{moment.day} {moment:%B %Y, %H:%M} UTC"


def joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
