"""Read a time or delay column of any type as microseconds, encoded as ``times.rules`` describes."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats, Mask
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.columns.fields import DURATION_UNIT, NANOS, ZONE, note, wrong_type
from convprob_spark.events.columns.notation import Unit, check_notation, plain_numbers
from convprob_spark.events.columns.text import as_mask, as_text, is_one_of, matching, only_where, trimmed
from convprob_spark.events.columns.types import INSTANT, WALL_CLOCK, is_number, to_plain
from convprob_spark.events.columns.values import MISSING_NUMBERS, numbers
from convprob_spark.events.spec import TimeSpec
from convprob_spark.events.times import rules as time_rules
from convprob_spark.events.times.date_forms import NUMERIC_DATE, DateForm
from convprob_spark.events.times.date_serials import with_serials
from convprob_spark.events.times.patterns import pattern_regex
from convprob_spark.events.times.rules import HOUR, NONE, UNREADABLE
from convprob_spark.events.times.text import parse_delays, parse_formatted, parse_iso
from convprob_spark.events.times.zones import find_zone, repeats_next_hour, to_utc

_NUMBER = f"^{time_rules.NUMBER}$"


@dataclass(frozen=True)
class TimeColumn:
    field: pa.Field
    spec: TimeSpec
    flag: str
    """The flag that named the column, for messages."""
    form: DateForm
    is_delay: bool = False

    def __post_init__(self) -> None:
        kind = self.field.type
        check_notation(self.field)
        if unit := self._cell_unit:
            check_notation(unit.bare)
        if is_number(kind) or kind in (pa.string(), pa.null()):
            return
        if self.is_delay and not pa.types.is_duration(kind):
            raise wrong_type(self.field, self.flag, "Name a column of numbers, or for times use --conversion-time.")
        if not self.is_delay and kind not in (INSTANT, WALL_CLOCK, pa.date32()):
            raise wrong_type(self.field, self.flag, "Name a column of timestamps, dates, numbers or text.")

    @property
    def zone(self) -> tzinfo:
        """The zone of times that name none. A zone that the file declares wins over ``--timezone``."""
        declared = note(self.field, ZONE)
        return (declared and find_zone(declared, abbreviations=False)) or self.spec.zone()

    @property
    def _cell_unit(self) -> Unit | None:
        """The unit of delays that are written like "3 days"."""
        unit = Unit.of(self.field) if self.is_delay else None
        return unit if unit and unit.time_unit else None

    @property
    def _own_unit(self) -> str | None:
        unit = self._cell_unit
        return unit.time_unit if unit else note(self.field, DURATION_UNIT)

    @property
    def delay_unit(self) -> str:
        """The unit of delays that are numbers."""
        return self._own_unit or self.spec.delay_unit or self.spec.unit or "s"

    def read(self, values: pa.Array) -> tuple[Floats, Floats]:
        """Return the times or delays, and the plain numbers that they were read from (NaN for other values)."""
        values = to_plain(values)
        if pa.types.is_temporal(values.type) or (note(self.field, NANOS) and not self.is_delay):
            return self._typed(values), np.full(len(values), np.nan)
        number = self._numbers(values)
        if self.is_delay:
            delay, is_text = time_rules.delay_of_number(number, self.delay_unit), np.isnan(number)
            if is_text.any():
                delay[is_text] = time_rules.delay_of_number(parse_delays(pc.filter(values, is_text)), "us")
            return delay, number
        micros, is_text = time_rules.moment_of_number(number, self.spec.unit), np.isnan(number)
        if self.form.is_serial:
            micros = with_serials(number, micros, self.zone)
        if is_text.any():
            written = parse_iso(self.form.rewrite_column(trimmed(pc.filter(values, is_text))), self.zone)
            micros[is_text] = np.where(np.isnan(written), UNREADABLE, written)
        return micros if self.spec.format is None else self._formatted(values, number, micros), number

    @property
    def has_own_unit(self) -> bool:
        """Whether the column's type or its cells say how long a delay is."""
        return pa.types.is_duration(self.field.type) or self._own_unit is not None

    def delays(self, click: Floats, conversion: Floats) -> Floats:
        """Return the delays from the clicks to the conversions that ``read`` returned.

        A conversion that only seems to precede its click is corrected: it is in the hour that repeats when summer time
        ends, or is rounded to the day or the minute.
        """
        if self.is_delay:
            return conversion
        just_before = (conversion < click) & (conversion >= click - HOUR) & np.isfinite(conversion)
        if just_before.any():
            conversion = conversion.copy()
            conversion[just_before] += HOUR * repeats_next_hour(conversion[just_before], self.zone)
        if self.form.grain:
            conversion = np.where(
                (conversion < click) & (conversion > click - self.form.grain * 1e6), click, conversion
            )
        return time_rules.delay_of_moment(click, conversion)

    def is_date(self, moment: Floats, wall_clock: Floats) -> Mask:
        """Whether each time is a plain date. In a column of timestamps or numbers, a midnight counts as one."""
        day = DAY * MICROS
        return np.asarray((self.form.grain == DAY) | (wall_clock % day == 0) | (moment % day == 0))

    def lacks_order(self, text: pa.Array) -> Mask:
        """Mark dates like 01/02/2024, if the log does not show which part is the day."""
        if self.field.type != pa.string() or self.form.order is not None or text.null_count == len(text):
            return np.zeros(len(text), bool)
        return matching(trimmed(text), NUMERIC_DATE)

    def _typed(self, values: pa.Array) -> Floats:
        if kind := note(self.field, NANOS):
            values = values.cast(pa.timestamp("ns", "UTC" if kind == "timestamp" else None))
            values = to_plain(values)
        elif values.type == pa.date32():
            values = values.cast(WALL_CLOCK, safe=False)
        micros = numbers(values.cast(pa.int64()))
        micros = to_utc(micros, self.zone) if values.type == WALL_CLOCK else micros
        return np.where(np.isnan(micros), NONE, micros)

    def _numbers(self, values: pa.Array) -> Floats:
        """The column's numbers: -1 where it is missing, and NaN where it holds other text."""
        if values.type != pa.string():
            number = numbers(values)
            return np.where(np.isnan(number), -1.0, number)
        unit = self._cell_unit
        text = trimmed(unit.plain_numbers(values) if unit else plain_numbers(values, self.field))
        is_digits, is_null = as_mask(pc.ascii_is_decimal(text)), np.asarray(text.is_null())
        if (is_digits | is_null).all():
            return np.where(is_null, -1.0, numbers(text))
        number = numbers(only_where(matching(text, _NUMBER), text))
        missing = is_null | is_one_of(text, MISSING_NUMBERS) | as_mask(pc.starts_with(text, "0000-00-00"))
        return np.where(missing, -1.0, number)

    def _formatted(self, values: pa.Array, number: Floats, otherwise: Floats) -> Floats:
        """Apply ``--time-format``, even to numbers like 20240131. Values that do not fit it keep ``otherwise``."""
        if values.type == pa.string():
            text = trimmed(values)
        else:
            text = as_text(pa.array(np.rint(np.clip(number, -1, 1e18)).astype(np.int64)))
        formatted = parse_formatted(text, pattern_regex(self.spec.format), self.zone)
        if self.spec.unit is None:  # Such a small number is a malformed date, and not a time since 1970.
            otherwise = np.where((number > 0) & (number < 1e8), UNREADABLE, otherwise)
        return np.where(number == -1, NONE, np.where(np.isnan(formatted), otherwise, formatted))
