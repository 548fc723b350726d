# ruff: noqa: RUF009
"""Every option that the commands share with Python: its name, type, kind of value, group, help text and default.

A help text names other options by their flags, which Python rewords. After a change here, run
``python tests/options/write_stubs.py`` to show it to editors and type checkers.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import date, timedelta
from enum import Enum
from typing import TYPE_CHECKING, Any

from convprob_spark.options import kinds
from convprob_spark.settings import EVERY, WEEKDAYS, Settings

if TYPE_CHECKING:
    from convprob_spark.io.sources import Source


@dataclass(frozen=True)
class Kind:
    metavar: str
    """What ``--help`` shows after the flag."""
    example: Any
    python_type: Any = str
    check: Callable[[Any], Any] = kinds.to_text
    """Raises TypeError for a value of the wrong type, and otherwise returns the form in which it is saved."""
    flag_type: Any = str
    param_suffix: str = ""
    """The end of the Param's name, by Spark's convention."""


COLUMN = Kind("COL", "my_column", param_suffix="Col")
COLUMNS = Kind("A,B", ["a", "b"], str | Sequence[str], kinds.to_names, list[str], "Cols")
KEY = Kind("A,B", "user_id", str | Sequence[str], kinds.to_key, param_suffix="Col")
PAIRS = Kind("A:B,C:D", ["campaign:device"], str | Sequence[str], kinds.to_pairs, list[str])
NAME, CHARACTER, UNIT = Kind("NAME", "auto"), Kind("CHAR", ";"), Kind("UNIT", "ms")
SQL, PATTERN, ZONE = Kind("SQL", "country = 'FR'"), Kind("PATTERN", "dd/MM/yyyy"), Kind("ZONE", "Europe/Paris")
LEVEL = Kind("LEVEL", "control", str | float | bool, kinds.to_level)
DURATION = Kind("DURATION", "14d", str | timedelta, kinds.to_duration)
DURATIONS = Kind("DURATIONS", "7d,30d", str | timedelta | Sequence[str | timedelta], kinds.to_durations)
SHARE = Kind("X|COL", 0.4, float | str, kinds.to_share)
MOMENT = Kind("TIME", "2025-06-30", str | float | date, kinds.to_moment)
NUMBER = Kind("X", 2.5, float, kinds.to_number, float)
COUNT = Kind("N", 50, int, kinds.to_count, int)
SWITCH = Kind("", True, bool, kinds.to_switch, bool)
PATH = Kind("PATH", "scratch", str | os.PathLike[str], kinds.to_location)
TABLE = Kind("PATH", "table:shop.orders", Any, kinds.to_path)
TABLES = Kind("PATH", "spend.csv", Any, kinds.to_path, list[str])
EACH_TABLE = Kind("COL", "my_column", str | Sequence[str], kinds.to_text_or_texts, list[str])
"""A column of --spend. With several tables it may be given several times, and each takes the name that it has."""
MODEL = Kind("MODEL", "models/yesterday", Any, kinds.to_path)


class Group(Enum):
    """The headings of ``--help``, in order."""

    MAIN = "Main options"
    NOWCAST = "Horizon, costs and targets"
    OUTPUT = "Output"
    LOG = "The log"
    JOIN = "Conversions in a second table"
    ORDERS = "Repeat orders and refunds"
    TERMS = "Covariates"
    METHOD = "Estimation"
    READING = "Reading files and times"
    CONVERSIONS = "Reading the conversions"
    SPEND = "Reading the spend"
    ENGINE = "Engine"


MAIN, NOWCAST, OUTPUT, LOG, JOIN, ORDERS, TERMS, METHOD, READING, CONVERSIONS, SPEND, ENGINE = Group


@dataclass(frozen=True)
class Option:
    name: str
    kind: Kind
    group: Group
    help: str
    default: Any

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def param(self) -> str:
        """The name in pyspark.ml. A model saves its options under these names."""
        first, *others = self.name.split("_")
        return "".join([first, *map(str.title, others), self.kind.param_suffix if self.name in FIT_OPTIONS else ""])

    @property
    def is_reading(self) -> bool:
        return self.group in (READING, CONVERSIONS)

    @property
    def call_default(self) -> Any:
        """The default of the flag and the argument. For reading it is None, which keeps a saved model's setting."""
        return None if self.is_reading else self.default


def option(kind: Kind, group: Group, help: str, default: Any = None) -> Any:
    return field(default=default, metadata={"kind": kind, "group": group, "help": help})


@dataclass(frozen=True)
class FitFields:
    """The options that a model keeps. Each is a flag, a Param and an argument of ``fit``."""

    click_time: str | None = option(COLUMN, LOG, "The column of click times. A table of orders alone needs none.")
    conversion_time: str | None = option(COLUMN, LOG, "The column of conversion times; empty or -1 for none.")
    conversion_delay: str | None = option(COLUMN, LOG, "The column of delays, in place of --conversion-time.")
    key: str | None = option(KEY, JOIN, "The columns that join --conversions to the clicks. A model keeps them.")
    numeric: Iterable[str] = option(COLUMNS, TERMS, "The numeric covariates.", ())
    categorical: Iterable[str] = option(COLUMNS, TERMS, "The categorical covariates, unencoded.", ())
    features: str | None = option(COLUMN, TERMS, "A Vector column of further numeric covariates.")
    user: str | None = option(KEY, TERMS, "The user's id. Each user's earlier clicks and sales become covariates.")
    terms: str = option(NAME, TERMS, "linear, or auto to tune penalties and find curves and pairs.", Settings.terms)
    smooth: Iterable[str] | None = option(COLUMNS, TERMS, "The numeric covariates that get a curve.")
    interactions: Iterable[str] | None = option(PAIRS, TERMS, "The pairs of covariates that interact, each as a:b.")
    min_count: int = option(COUNT, TERMS, "Levels with fewer clicks than this are pooled.", Settings.min_count)
    select: int | None = option(COUNT, TERMS, "Keep about this many terms, chosen by the LASSO.")

    weight: str | None = option(COLUMN, LOG, "The column that says how many clicks each row stands for.")
    value: str | None = option(COLUMN, LOG, "The column that says what each conversion is worth.")
    where: str | None = option(SQL, LOG, "Use only the clicks that meet this Spark SQL condition.")
    window: str = option(DURATION, LOG, "How long after its click a conversion counts.", "30d")
    as_of: str | None = option(
        MOMENT, LOG, "The cutoff time, as ISO 8601 or a number in the log's unit. By default the latest click."
    )
    max_bad_share: float = option(
        NUMBER, LOG, "Stop if more than this share of clicks or conversions is unusable.", Settings.max_bad_share
    )
    attribution: str = option(NAME, JOIN, "Which clicks get the credit: every, last-click or first-click.", EVERY)
    conversion_count: str | None = option(
        KEY, JOIN, "For cohorts, the column that counts each row's conversions, or a column for each lag."
    )

    estimator: str = option(NAME, METHOD, "bias-adjusted, naive or dfm.", Settings.estimator)
    delay_model: str = option(NAME, METHOD, "auto, exponential, weibull or piecewise.", Settings.delay_model)
    delay_sample: str = option(NAME, METHOD, "converted, or open for the paper's approximation.", Settings.delay_sample)
    half_life: str | None = option(DURATION, METHOD, "For a drifting rate: the age at which a click's weight halves.")
    l2: float = option(NUMBER, METHOD, "The ridge penalty on the probability's coefficients.", Settings.l2)
    delay_l2: float | None = option(NUMBER, METHOD, "The ridge penalty on the delay's coefficients. Learnt by default.")

    time_format: str | None = option(PATTERN, READING, "A Spark or strftime pattern, for times that are not detected.")
    time_unit: str | None = option(
        UNIT, READING, "The unit of numeric times: ns, us, ms, s, m, h or d. Detected by default."
    )
    delay_unit: str | None = option(
        UNIT, READING, "The unit of the delays, which may also be w or mo. By default --time-unit, or s."
    )
    timezone: str = option(ZONE, READING, "The zone of times that name none. By default the model's, or UTC.", "UTC")
    conversion_where: str | None = option(SQL, CONVERSIONS, "Count only the conversions that meet this SQL condition.")
    conversion_key: str | None = option(KEY, CONVERSIONS, "The key's columns in --conversions, if their names differ.")
    conversion_time_format: str | None = option(PATTERN, CONVERSIONS, "As --time-format, for the conversions.")
    conversion_time_unit: str | None = option(UNIT, CONVERSIONS, "As --time-unit, for the conversions.")
    conversion_timezone: str | None = option(ZONE, CONVERSIONS, "As --timezone, for the conversions.")
    known_time: str | None = option(COLUMN, LOG, "The column of the times at which the conversions reached the log.")
    orders: str = option(NAME, ORDERS, "first, or all to count every order within a click's window.", Settings.orders)
    order_id: str | None = option(
        KEY, ORDERS, "The order's id. Copies of a row count once, and refunds find their order."
    )
    refund_time: str | None = option(COLUMN, ORDERS, "The column of refund times, if a refund is in its order's row.")
    refund_value: str | None = option(
        COLUMN, ORDERS, "The column of the amounts refunded. By default a refund is whole."
    )
    snapshot_time: str | None = option(
        COLUMN, LOG, "For restated reports, the column of download times, or file for the date in each file's name."
    )


@dataclass(frozen=True)
class NowcastFields:
    """Each is a flag of ``nowcast``, and an argument of both ``nowcast`` methods."""

    horizon: str | None = option(
        DURATIONS, NOWCAST, "Count only what comes within this time of the click, like 7d. Several give a row each."
    )
    cost: str | Sequence[str] | None = option(
        EACH_TABLE, NOWCAST, "The column of costs, in the clicks or in --spend. Adds CPA and ROAS."
    )
    spend: "Sequence[Source] | None" = option(
        TABLES, NOWCAST, "A table of costs, with the columns of --by. There may be several."
    )
    spend_date: str | Sequence[str] | None = option(
        EACH_TABLE, SPEND, "The date column of --spend, if it is not found."
    )
    target_cpa: float | None = option(NUMBER, NOWCAST, "Add the probability that a conversion costs at most this.")
    target_roas: float | None = option(NUMBER, NOWCAST, "Add the probability that value over cost is at least this.")
    arrivals: bool = option(
        SWITCH,
        MAIN,
        "Count conversions by the date on which they arrive, past and future: day, week, month and quarter in --by "
        "are then the conversion's. The table has only counts and values, with their bounds.",
        False,
    )
    baseline: str | None = option(
        LEVEL,
        NOWCAST,
        "Compare each group with this level of the first column of --by: adds the lift and the probability of being "
        "better.",
    )
    margin: float | str | None = option(
        SHARE,
        NOWCAST,
        "The share of the revenue that is profit, like 0.4, or a column of shares. Adds profit and payback.",
    )
    week_start: str = option(NAME, NOWCAST, "The first day of a week in --by, such as sunday.", WEEKDAYS[0])
    spend_key: str | Sequence[str] | None = option(
        replace(EACH_TABLE, metavar="A,B"), SPEND, "The names that the columns of --by have in --spend."
    )
    spend_format: str | None = option(NAME, SPEND, "As --format, for --spend.")
    spend_sep: str | None = option(CHARACTER, SPEND, "As --sep, for --spend.")
    spend_encoding: str | None = option(NAME, SPEND, "As --encoding, for --spend.")
    spend_decimal: str | None = option(NAME, SPEND, "As --decimal, for --spend.")
    spend_columns: Iterable[str] | None = option(COLUMNS, SPEND, "As --columns, for --spend.")
    spend_time_format: str | None = option(PATTERN, SPEND, "As --time-format, for --spend.")


@dataclass(frozen=True)
class CallFields:
    """The options of a single call. Reading options go to every call, and the others where a signature names them."""

    conversions: Any = option(TABLE, JOIN, "The table of conversions, if they are not in the log.")
    outages: Any = option(TABLE, LOG, "A table of known outages, with a start, an end and any grouping columns.")
    warm_start: Any = option(MODEL, METHOD, "An earlier model to start from. It saves passes, and changes no result.")
    delay_prior: Any = option(MODEL, METHOD, "An earlier model, for the late delays of a log younger than its window.")
    update: Any = option(MODEL, METHOD, "An earlier model to continue. Only its open clicks and the new ones are read.")
    whole_fit_every: str | None = option(
        DURATION, METHOD, "With --update, make a whole fit if the last is this old, or if the model cannot be updated."
    )
    labels: bool = option(SWITCH, MAIN, "Add p_label, a delay-corrected label on which to train any learner.", False)
    by: Any = option(
        COLUMNS, MAIN, "The columns that make a group, or the click's day, week, month or quarter. By default day."
    )
    report: str | None = option(PATH, OUTPUT, "Also write an HTML page that says which campaigns are on target.")
    overwrite: bool = option(SWITCH, OUTPUT, "Replace an earlier output.", False)
    engine: str = option(NAME, ENGINE, "local, spark, or auto, which uses Spark only where it is needed.", "auto")
    scratch: str | None = option(PATH, ENGINE, "A folder for working data, where Spark Connect refuses to cache.")

    format: str | None = option(NAME, READING, "csv, tsv, jsonl, parquet or delta. Detected by default.")
    sep: str | None = option(CHARACTER, READING, "The field separator, or the word tab. Detected by default.")
    encoding: str | None = option(NAME, READING, "The text encoding. Detected by default.")
    decimal: str | None = option(NAME, READING, "The decimal mark of a text file: point or comma. Detected by default.")
    columns: Iterable[str] | None = option(COLUMNS, READING, "Every column's name, for a file without a header.")
    conversion_format: str | None = option(NAME, CONVERSIONS, "As --format, for --conversions.")
    conversion_sep: str | None = option(CHARACTER, CONVERSIONS, "As --sep, for --conversions.")
    conversion_encoding: str | None = option(NAME, CONVERSIONS, "As --encoding, for --conversions.")
    conversion_decimal: str | None = option(NAME, CONVERSIONS, "As --decimal, for --conversions.")
    conversion_columns: Iterable[str] | None = option(COLUMNS, CONVERSIONS, "As --columns, for --conversions.")


@dataclass(frozen=True, kw_only=True)
class BacktestFields:
    """Each is a flag of ``backtest``, and an argument of ``run_backtest``."""

    ahead: str = option(DURATION, MAIN, "With --forward: for how long after each moment the clicks are graded.", "7d")
    steps: int = option(COUNT, MAIN, "How many moments to rewind to. With --nowcast or --forward, 8 by default.", 17)
    splits: int = option(COUNT, MAIN, "How many splits into training and held-out clicks.", 40)
    train_share: float = option(NUMBER, MAIN, "The share of the clicks to fit.", 0.1)
    labels_final: bool = option(SWITCH, MAIN, "The log holds every conversion, even of its latest clicks.", False)
    seed: int = option(COUNT, MAIN, "The same seed gives the same result.", 0)


FIT_OPTIONS, NOWCAST_OPTIONS, CALL_OPTIONS, BACKTEST_OPTIONS = (
    {row.name: Option(row.name, default=row.default, **row.metadata) for row in fields(rows)}
    for rows in (FitFields, NowcastFields, CallFields, BacktestFields)
)
ALL_OPTIONS = FIT_OPTIONS | NOWCAST_OPTIONS | CALL_OPTIONS | BACKTEST_OPTIONS
READING_NAMES = [name for name, each in ALL_OPTIONS.items() if each.is_reading]
FIT_NAMES = [name for name, each in FIT_OPTIONS.items() if not each.is_reading and name != "features"]
"""The other options of ``fit``. Only Spark has a Vector column, so ``features`` is a Param alone."""
RUN_PARAMS = ("conversions", "warmStart", "delayPrior", "scratch", "labels", "outages", "update", "wholeFitEvery")
"""The Params of a single run, which a fitted model does not inherit."""


def checked_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """Check each option's type, and return the values in their saved form. Those that are None are left out."""
    given = {name: value for name, value in values.items() if value is not None}
    return {name: kinds.checked(name, value, ALL_OPTIONS[name].kind.check) for name, value in given.items()}
