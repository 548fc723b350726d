"""``score --clicks-from --clicks-until``: the clicks of a range of time."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog import rules, times
from convprob_spark.clicklog.dates import with_forms
from convprob_spark.clicklog.delta import between
from convprob_spark.clicklog.names import column, find, has
from convprob_spark.clicklog.spec import LogSpec, TimeSpec
from convprob_spark.errors import InputError

CLICKED_AT = "p_click_time"
"""The click's time as a timestamp, whatever its own column is like. A Delta table's ranges go by it."""


@dataclass(frozen=True)
class ClickRange:
    first: int
    until: int

    @classmethod
    def parse(cls, first: str | None, until: str | None, spec: TimeSpec) -> "ClickRange | None":
        if first is None and until is None:
            return None
        if first is None or until is None:
            raise InputError("--clicks-from and --clicks-until go together. Give both, or neither.")
        found = cls(spec.parse_moment(first, "--clicks-from"), spec.parse_moment(until, "--clicks-until"))
        if found.first >= found.until:
            raise InputError(
                "--clicks-from is not before --clicks-until. The range holds the first and not the second."
            )
        return found

    @property
    def condition(self) -> str:
        return between(CLICKED_AT, self.first, self.until)

    def select(self, frame: DataFrame, spec: LogSpec) -> tuple[DataFrame, int]:
        """The rows in the range, with ``CLICKED_AT``; and how many rows are in no range, for want of a time."""
        if has(frame, CLICKED_AT):
            raise InputError(f'The data already has "{CLICKED_AT}", which scoring would add. Rename or drop it.')
        times.check_format(frame, spec.times)
        frame, _ = with_forms(frame, None, spec)  # While all the days are there to be seen.
        field, click = find(frame, spec.click_time, "The model's --click-time"), F.col(CLICKED_AT)
        if isinstance(field.dataType, T.TimestampType):  # Left as it is, the column lets Spark skip files.
            timed = frame.withColumn(CLICKED_AT, column(field.name))
            return timed.where(self.condition), timed.where(click.isNull()).count()
        timed = frame.withColumn(CLICKED_AT, times.number(field))
        timed = timed.withColumn(CLICKED_AT, times.moment(field, click, spec.times, "--click-time"))
        untimed = timed.agg(F.count_if(F.abs(click) == rules.NONE)).collect()[0][0]
        chosen = timed.where((click >= self.first) & (click < self.until))
        return chosen.withColumn(CLICKED_AT, F.timestamp_micros(click.cast("long"))), untimed
