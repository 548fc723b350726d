"""What a backtest of the nowcast grades. A ``Layout`` says what a cell is, and a ``Quantity`` what it adds up."""

from dataclasses import dataclass

from convprob_spark.durations import DAY, MICROS

NOWCAST, UNCORRECTED, CHAIN_LADDER, CAPE_COD = "nowcast", "uncorrected", "chain-ladder", "cape-cod"
RIVALS = {CAPE_COD: "Cape Cod", CHAIN_LADDER: "the chain ladder", UNCORRECTED: "the uncorrected count"}


@dataclass(frozen=True)
class Layout:
    """A cell is one day of one group. Its *offset* is the number of days between that day and the moment's."""

    is_arrivals: bool
    """Whether the day is the conversion's, after the moment. Otherwise it is the click's, up to the moment."""
    max_days: int
    offset: str
    """The name of the offsets' column."""
    json_key: str
    """The name of the JSON's table by offset."""
    subject: str
    level: str
    """The measure that is printed for expected against actual."""
    rivals: tuple[str, ...]
    method: str
    """A paragraph for the page."""

    def offsets(self, window: int) -> range:
        """Return the offsets that are graded. No conversion can come in a cell beyond the window."""
        first = int(self.is_arrivals)
        return range(first, first + min(self.max_days, -(-window // (DAY * MICROS))))

    @property
    def direction(self) -> int:
        """A cell's day is the moment's, plus this times the offset."""
        return 1 if self.is_arrivals else -1


PENDING = Layout(
    is_arrivals=False,
    max_days=7,
    offset="age",
    json_key="ages",
    subject="the nowcast",
    level="bias",
    rivals=(UNCORRECTED, CHAIN_LADDER, CAPE_COD),
    method="A cell holds the conversions that were still to come for one of the last 7 click days. The day that had "
    "just ended has age 0. The rivals were fitted to each group's conversions by click day and day of arrival. The "
    "chain ladder scales up the conversions that a day has. Cape Cod applies the group's rate to the day's clicks. The "
    "uncorrected count expects nothing more, so its error is always 100%.",
)
ARRIVALS = Layout(
    is_arrivals=True,
    max_days=14,
    offset="days_ahead",
    json_key="days",
    subject="the arrivals forecast",
    level="ratio",
    rivals=(CAPE_COD,),
    method="A cell holds the conversions that arrived on one of the next 14 days, within their window, from the clicks "
    "made by the moment. The rival, Cape Cod, was fitted to each group's conversions by click day and day of arrival. "
    "It spreads the group's rate over the delays that it has seen, and knows nothing of weekdays.",
)


@dataclass(frozen=True)
class Quantity:
    name: str
    """The prefix of its columns and its key in the JSON. The count of conversions has none."""
    columns: tuple[str, str, str, str]
    """The nowcast's columns of what was seen, what is expected, and the two bounds."""


CONVERSIONS = Quantity("", ("conversions", "expected_conversions", "expected_lower", "expected_upper"))
ORDERS = Quantity("orders", ("orders", "expected_orders", "orders_lower", "orders_upper"))
VALUE = Quantity("value", ("value", "expected_value", "value_lower", "value_upper"))
