"""The tables that are not click logs: a platform's report, a table of spend, and a table of orders."""

import re
from collections.abc import Callable

import numpy as np

from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import listing, quote
from convprob_spark.events.cohorts.reporting import ONE_DOWNLOAD
from convprob_spark.events.columns.fields import FILE_DATE
from convprob_spark.workflows.inspection.advice import Advice, is_count
from convprob_spark.workflows.inspection.columns import Column, Kind

_DOWNLOAD = r"download\w*|snapshot\w*|extract\w*|export\w*|synced|fetched|pulled|loaded|ingested|report|reported|asof"
_CONVERSIONS = "conversions?|conv|results?|purchases|leads|installs|orders|sales|count"
_COST, _VALUE = "cost|spend|spent", "value|revenue"
_AMOUNT = "total|revenue|amount|value|price|sales"
_RATIO = r"rate|per|avg|average|roas|ratio|share|cp[acm]|ctr"
_CUSTOMER, _ORDER = "customer|user|client|buyer|email|account|member", "order|invoice|transaction|purchase"
_LAG_HEADING = re.compile(r"(.* )?((d|day|w|week|m|month) ?[0-9]+|[0-9]+ ?(d|days?|w|weeks?|months?))( .*)?")
_FULL = 0.95


def advise_by_shape(columns: list[Column], has_dated_names: Callable[[], bool]) -> Advice | None:
    """None for a table that may be a click log. ``has_dated_names`` says whether the files' names hold dates."""
    times = [column for column in columns if column.kind is Kind.TIME and column.filled >= _FULL]
    if not times or any(
        column.is_named_like_delay and not _LAG_HEADING.fullmatch(column.spaced_name) for column in columns
    ):
        return None
    dates = [column for column in times if _is_date(column) and not _is_download(column)]
    has_row_ids = any(column.kind is Kind.IDENTIFIER and not column.repeats for column in columns)
    has_outcomes = any(column.kind is Kind.TIME and column.filled < _FULL for column in columns)
    if dates and not has_row_ids and not has_outcomes:
        advice = _lag_columns(columns, dates[0]) or _report(columns, times, dates[0], has_dated_names)
        if advice := advice or _spend(columns, dates[0]):
            if dates[0].time_format is not None:
                advice.settings["spend-time-format" if advice.is_spend else "time-format"] = dates[0].time_format
            advice.choices += [column.problem for column in columns if column.problem]
            return advice
    return _orders(columns, times)


def _is_date(column: Column) -> bool:
    if column.numbers is None:
        return True
    return len(np.unique(column.numbers[np.isfinite(column.numbers)] % (DAY * MICROS))) <= 2


def _is_download(column: Column) -> bool:
    return column.is_named(_DOWNLOAD) or "as of" in column.spaced_name


def _figure(columns: list[Column], words: str, unless: str = "$") -> Column | None:
    """The column of numbers with the shortest name that has one of these words."""
    named = [
        column
        for column in columns
        if column.is_named(words) and not column.is_named(f"{_RATIO}|{unless}|id") and "/" not in column.name
        if column.kind is Kind.NUMBER or (column.kind is Kind.CATEGORY and all(map(is_count, column.levels)))
    ]
    return min(named, key=lambda column: len(column.name), default=None)


def _groups(columns: list[Column]) -> list[Column]:
    """The columns that name what a row is about. A status or a currency does not."""
    return [
        column
        for column in columns
        if column.kind in (Kind.CATEGORY, Kind.IDENTIFIER) and len(column.levels) > 1 and not column.problem
        if not column.is_named("status|state|delivery|currency|budget")
        if column.is_named("id") or not all(map(is_count, column.levels))
    ]


def _cohorts(columns: list[Column], date: Column, **figures: Column | None) -> Advice:
    advice, groups = Advice(), _groups(columns)
    advice.settings = {"click-time": date.name, "key": [date.name, *(column.name for column in groups)]}
    figures |= {"weight": _figure(columns, "clicks"), "cost": _figure(columns, _COST, _CONVERSIONS)}
    advice.settings |= {key.replace("_", "-"): column.name for key, column in figures.items() if column is not None}
    if names := [column.name for column in groups if column.kind is Kind.CATEGORY]:
        advice.settings["categorical"] = names
    return advice


def _lag_columns(columns: list[Column], date: Column) -> Advice | None:
    families: dict[str, list[str]] = {}
    for column in columns:
        if _LAG_HEADING.fullmatch(column.spaced_name):
            families.setdefault(re.sub("[0-9]+", "", column.spaced_name), []).append(column.name)
    values = [names for family, names in families.items() if re.search(_VALUE, family)]
    counts = [names for names in families.values() if len(names) > 2 and (names not in values or len(families) == 1)]
    if not counts:
        return None
    advice = _cohorts(columns, date)
    advice.settings["conversion-count"] = counts[0]
    if values := [names for names in values if names is not counts[0] and len(names) == len(counts[0])]:
        advice.settings["value"] = values[0]
    if "weight" not in advice.settings and (size := _figure(columns, "users|installs|size|leads")):
        advice.settings["weight"] = size.name
    advice.choices.append(
        f"This looks like cohorts with a column for each lag: {listing(counts[0], 3)}. Check that those count "
        "conversions, and that weight is the column of each cohort's size."
    )
    return advice


def _report(
    columns: list[Column], times: list[Column], date: Column, has_dated_names: Callable[[], bool]
) -> Advice | None:
    count = _figure(columns, _CONVERSIONS, f"{_VALUE}|{_COST}")
    download = next(filter(_is_download, times), None)
    others = [column for column in times if column is not date and not column.is_named("ends?|stop")]
    if count is None or (download is None and others):
        return None
    advice = _cohorts(columns, date, conversion_count=count, value=_figure(columns, _VALUE))
    if download is not None or has_dated_names():
        advice.settings["snapshot-time"] = FILE_DATE if download is None else download.name
        advice.choices.append(
            f"This looks like restated reports. Check that {quote(count.name)} counts the conversions."
        )
    else:
        advice.choices.append(
            "This looks like one download of a platform's report. Put each download in one folder, with its date in "
            f"its name, and set snapshot-time to {quote(FILE_DATE)}. {ONE_DOWNLOAD} Alone, it can serve as the spend."
        )
    return advice


def _spend(columns: list[Column], date: Column) -> Advice | None:
    if (cost := _figure(columns, _COST)) is None:
        return None
    groups = [column.name for column in _groups(columns)]
    return Advice(
        {"cost": cost.name, "spend-date": date.name, "by": ["week", *groups[:1]]},
        [
            "This looks like a table of spend. Add these settings to the config of the clicks or the orders, for a "
            "nowcast. If the columns of by have other names there, write those in by, and these in spend-key."
        ],
        is_spend=True,
    )


def _orders(columns: list[Column], times: list[Column]) -> Advice | None:
    def named(words: str, among: list[Column]) -> Column | None:
        return next((column for column in among if column.is_named(words)), None)

    keys = [
        c for c in columns if c.kind not in (Kind.TIME, Kind.EMPTY) and len(c.levels) > 10 and not c.is_named(_AMOUNT)
    ]
    customer, amount = named(_CUSTOMER, keys), _figure(columns, _AMOUNT, r"refund\w*|tax|shipping|discount")
    order = named(_ORDER, [column for column in keys if column is not customer])
    time = named(rf"({_ORDER})\w*|paid", times) or (times[0] if order else None)
    has_clicks = any(
        column.is_named(r"click\w*|event") for column in columns if column.kind in (Kind.TIME, Kind.CATEGORY)
    )
    if customer is None or amount is None or time is None or has_clicks or amount.filled < _FULL:
        return None
    advice = Advice({"key": [customer.name], "conversion-time": time.name, "value": amount.name, "orders": "all"})
    refund = named(r"refund\w*", [column for column in columns if column.kind is Kind.TIME])
    refunded = refund and _figure(columns, r"refund\w*")
    optional = {"order-id": order, "refund-time": refund, "refund-value": refunded}
    advice.settings |= {key: column.name for key, column in optional.items() if column is not None}
    advice.settings |= {"time-format": time.time_format} if time.time_format else {}
    if sources := [column.name for column in _groups(columns) if column.is_named("campaign|channel|source")]:
        advice.settings["categorical"] = sources
    advice.choices += [column.problem for column in columns if column.problem]
    advice.choices.append(
        "This looks like a table of orders. With these settings, each customer's first order stands for the click. If "
        "you have the clicks too, set input to them, conversions to this table, and key to the column that joins them."
    )
    return advice
