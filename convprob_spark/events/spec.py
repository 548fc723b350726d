"""Which columns of a log mean what, and how its times are written."""

import re
from dataclasses import dataclass, field
from datetime import timedelta, tzinfo

import numpy as np
import pyarrow as pa
from dateutil import parser

from convprob_spark.durations import DAY, EPOCH, MICROS
from convprob_spark.errors import InputError, check_choice, listing, quote
from convprob_spark.events.cohorts.reporting import Exposure
from convprob_spark.events.columns.fields import has
from convprob_spark.events.times import rules as time_rules
from convprob_spark.events.times.patterns import pattern_regex
from convprob_spark.events.times.zones import find_zone
from convprob_spark.settings import ATTRIBUTIONS, EVERY


@dataclass(frozen=True)
class TimeSpec:
    format: str | None = None
    unit: str | None = None
    """The unit of times that are numbers, or None to detect it from their size."""
    delay_unit: str | None = None
    timezone: str = "UTC"
    may_be_serial: bool = True
    """Whether small numbers may be a spreadsheet's dates."""

    def __post_init__(self) -> None:
        for flag, unit in (("--time-unit", self.unit), ("--delay-unit", self.delay_unit)):
            if unit is not None:
                check_choice(flag, unit, tuple(time_rules.MICROS_IN))
        if self.format is not None:
            pattern_regex(self.format)
        self.zone()

    def zone(self) -> tzinfo:
        zone = find_zone(self.timezone, abbreviations=False)
        if zone is None:
            raise InputError(
                f"--timezone is {quote(self.timezone)}. Give a name like Europe/Paris, or an offset like +05:30."
            )
        return zone

    def parse_as_of(self, text: str | None) -> int | None:
        return None if text is None else self.parse_moment(text, "--as-of")

    def parse_moment(self, text: str, flag: str) -> int:
        """Parse ISO 8601, or a number in the log's own unit, to microseconds since 1970."""
        text = text.strip()
        try:
            if re.fullmatch(time_rules.NUMBER, text):
                micros = float(time_rules.moment_of_number(np.array([float(text)]), self.unit)[0])
            else:
                moment = parser.isoparse(text)
                micros = (moment.replace(tzinfo=moment.tzinfo or self.zone()) - EPOCH) // timedelta(microseconds=1)
        except (ValueError, OverflowError):
            micros = time_rules.UNREADABLE
        if not time_rules.EARLIEST <= micros < time_rules.LATEST:
            raise InputError(
                f"{flag} is {quote(text)}, which is not a time from 1970 to 2199. "
                "Write it like 2024-03-01T12:00:00Z, or as a number in the log's own unit."
            )
        return int(micros)


@dataclass(frozen=True)
class Attribution:
    """Which of the clicks that share a key get the credit for its conversions. Times are in microseconds."""

    name: str = EVERY
    window: int = 30 * DAY * MICROS
    as_of: int | None = None
    counts_all_orders: bool = False
    """Whether a click gets every order within its window, and not only the first."""

    def __post_init__(self) -> None:
        check_choice("--attribution", self.name, ATTRIBUTIONS)

    @property
    def is_exclusive(self) -> bool:
        """Whether a conversion counts for one click only."""
        return self.name != EVERY


@dataclass(frozen=True)
class LogSpec:
    click_time: str
    conversion: str
    is_delay: bool = False
    """Whether ``conversion`` holds delays rather than times."""
    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    features: str | None = None
    weight: str | None = None
    where: str | None = None
    key: str | None = None
    times: TimeSpec = field(default_factory=TimeSpec)
    conversion_where: str | None = None
    conversion_key: str | None = None
    conversion_times: TimeSpec | None = None
    """How the conversion column is written, if it differs from the click times."""
    conversion_count: str | None = None
    """The column that counts a row's conversions, in a cohort table."""
    attribution: Attribution = field(default_factory=Attribution)
    value: str | None = None
    cost: str | None = None
    user: str | None = None
    known_time: str | None = None
    lag_allowance: int = 0
    """In microseconds. See ``events.known_times``."""
    order_id: str | None = None
    refund_time: str | None = None
    refund_value: str | None = None
    margin: str | None = None
    """The column of margins. Only a nowcast reads it, as it does ``cost``."""
    is_orders_alone: bool = False
    """Whether the log is a table of orders, in which a key's first order stands for its click."""
    is_restated: bool = False
    """Whether ``conversion`` holds the time of each row's download, and the counts are running totals."""
    has_lag_columns: bool = False
    """Whether ``conversion_count`` names a column for each lag. ``conversion`` is then the first of them."""
    is_fitted: bool = False
    """Whether the log is read for a model that has been fitted, and so has its ``lag_allowance`` and ``exposure``."""
    exposure: Exposure | None = None
    after: int | None = None
    """For an update: only the clicks after this moment are events."""

    def __post_init__(self) -> None:
        names = self.numeric + self.categorical
        covariates = [name.lower() for name in names]
        if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
            raise InputError(f"{listing(repeated)} is named twice. Name each in --numeric or --categorical, once.")
        self._check_orders()
        if self.key is None and self.conversion.lower() in [*covariates, self.click_time.lower()]:
            raise InputError(
                f"Column {quote(self.conversion)} is the conversion, so it cannot also be a covariate or the "
                "click time. Name it once."
            )
        if self.known_time is not None and (self.is_delay or self.conversion_count is not None):
            raise InputError(
                "--known-time needs a row for each conversion, with its time in --conversion-time, so it takes neither "
                "delays nor cohorts. Leave it out, and give each delay up to when the conversion reached the log."
            )
        if self.is_restated and self.conversion_where is not None:
            raise InputError(
                "--snapshot-time takes every row's running total, so leave out --conversion-where. To keep one kind of "
                "conversion, use --where."
            )
        if self.conversion_count is not None and self.key is None:
            raise InputError("--conversion-count needs --key, for the columns that name a cohort, like date,campaign.")
        if self.conversion_count is not None and self.attribution.is_exclusive:
            raise InputError("A cohort's conversions are attributed already. Leave out --attribution.")
        if self.conversion_count is not None and self.user is not None:
            raise InputError(
                "A table of cohorts has no single clicks, so it shows no user's history. Leave out --user."
            )
        if self.attribution.is_exclusive and (self.key is None or self.is_delay):
            raise InputError(
                f"--attribution {self.attribution.name} needs the conversions as events of a visitor. Give "
                "--conversions, which may be the log itself, with --key and --conversion-time."
            )

    def has_counts_in(self, schema: pa.Schema) -> bool:
        """Whether a table has the cohorts' conversions."""
        count = self.conversion if self.has_lag_columns else self.conversion_count
        return count is not None and has(schema, count)

    def _check_orders(self) -> None:
        given = {
            "--orders all": self.attribution.counts_all_orders,
            "--order-id": self.order_id is not None,
            "--refund-time": self.refund_time is not None,
        }
        for flag in filter(given.get, given):
            if self.conversion_count is not None:
                raise InputError(f"{flag} needs a row for each order, and a table of cohorts has none. Leave it out.")
            if self.key is None and flag != "--refund-time":
                raise InputError(
                    f"{flag} needs a table with a row for each order. Give it in --conversions, with --key. If the "
                    "log is such a table, give --orders all and the customer's column in --key."
                )
        if self.refund_value is not None and self.refund_time is None:
            raise InputError("--refund-value needs the time of each refund. Name its column in --refund-time.")
        if self.refund_time is not None and self.value is None:
            raise InputError("--refund-time lowers the value of an order. Name the column of values in --value.")
        if self.refund_time is not None and self.is_delay and self.key is not None:
            raise InputError("--refund-time in --conversions needs each order's time. Give it in --conversion-time.")
