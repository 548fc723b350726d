"""Times of each form, as the events that the blocks are made from."""

from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import pyarrow as pa
import pytest
from support import table_of

from convprob_spark import InputError
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.faults import Fault
from convprob_spark.events.spec import LogSpec, TimeSpec

NOON = 1_709_294_400  # 2024-03-01T12:00:00Z
MIDNIGHT = NOON - 12 * 3600
TYPES = {
    "timestamp": pa.timestamp("us", "UTC"),
    "timestamp_ntz": pa.timestamp("us"),
    "date": pa.date32(),
    "decimal": pa.decimal128(20, 3),
    "interval": pa.duration("us"),
    "long": pa.int64(),
    "int": pa.int32(),
    "double": pa.float64(),
    "string": pa.string(),
}


def table(backend, schema, rows):
    fields = [(name, TYPES[kind]) for name, kind in map(str.split, schema.split(","))]
    columns = pa.table(list(map(list, zip(*rows, strict=True))), schema=pa.schema(fields))
    return table_of(backend, columns.append_column("row", pa.array(range(len(rows)))))


def read(backend, schema, rows, conversions=None, is_delay=False, **times):
    """Each row's click and delay in seconds, or its fault."""
    spec = LogSpec("click", "sale", is_delay, key=conversions and "id", times=TimeSpec(**times))
    events = ClickLog.open(table(backend, schema, rows), conversions, spec, Columns(("row",))).events()
    return [
        next(fault for fault in Fault if row["fault"].startswith(fault.mark))
        if row["fault"]
        else (row["click"] / 1e6, None if row["delay"] is None else row["delay"] / 1e6)
        for row in events.collect().sort_by("n0").to_pylist()
    ]


def test_text_forms_of_one_moment(backend):
    forms = [
        *("2024-03-01T12:00:00Z", "2024-03-01 12:00:00", " 2024-03-01T12:00 ", "2024-3-1 12:00:00.000"),
        *("2024-03-01T17:30:00+05:30", "2024-03-01T07:00-0500", "2024-03-01 12:00:00 UTC"),
        *(str(NOON * 10**digits) for digits in (0, 3, 6, 9)),
        f"{NOON}.0",
    ]
    found = read(backend, "click string, sale string", [(form, "2024-03-02") for form in forms])
    assert found == [(NOON, 12 * 3600)] * len(forms)


def test_an_unreadable_conversion_is_never_none(backend):
    none = [None, "", " ", "-1", "NULL", "NaN", "NaT", "\\N", "-", "0", "1970-01-01", "9999-12-31"]
    unreadable = ["n/a (refund)", "2024-02-30", "12:30", "2024-03", "1e400", "-5", "2024-03-01T25:00"]
    found = read(backend, "click long, sale string", [(NOON, text) for text in none + unreadable])
    assert found == [(NOON, None)] * len(none) + [Fault.CONVERSION] * len(unreadable)


def test_bad_clicks(backend):
    found = read(backend, "click string, sale string", [(None, None), ("soon", None), ("1800-01-01", None)])
    assert found == [Fault.NO_CLICK, Fault.CLICK, Fault.CLICK]


@pytest.mark.parametrize(
    ("kind", "value", "times", "expected"),
    [
        ("timestamp", datetime.fromtimestamp(NOON, timezone.utc), {"timezone": "Asia/Tokyo"}, NOON),
        ("timestamp_ntz", datetime(2024, 3, 1, 12), {}, NOON),
        ("timestamp_ntz", datetime(2024, 3, 1, 13), {"timezone": "Europe/Paris"}, NOON),
        ("date", date(2024, 3, 1), {}, MIDNIGHT),
        ("string", "2024-03-01 17:30", {"timezone": "+05:30"}, NOON),
        ("string", "2024-03-10 02:30:00", {}, NOON + 8.5 * 86_400 + 9000),  # No such time in the session's zone.
        ("string", "01/03/2024 12:00", {"format": "dd/MM/yyyy HH:mm"}, NOON),
        ("string", "3/1/2024 1:00 PM", {"format": "%m/%d/%Y %I:%M %p", "timezone": "Europe/Paris"}, NOON),
        ("int", 20240301, {"format": "%Y%m%d"}, MIDNIGHT),
        ("decimal", Decimal(NOON) + Decimal("0.25"), {}, NOON + 0.25),
        ("double", 1.5, {"unit": "d"}, 129_600),
    ],
)
def test_column_types(backend, kind, value, times, expected):
    found = read(backend, f"click {kind}, sale {kind}", [(value, value), (value, None)], **times)
    assert found == [(expected, 0), (expected, None)]


def test_delays(backend):
    rows = [(NOON, text) for text in ("0", "90.5", "-1", "", "late")]
    found = read(backend, "click long, sale string", rows, is_delay=True)
    assert found == [(NOON, 0), (NOON, 90.5), (NOON, None), (NOON, None), Fault.CONVERSION]
    interval = [(NOON, timedelta(hours=2))]
    assert read(backend, "click long, sale interval", interval, is_delay=True) == [(NOON, 7200)]


def test_a_delay_beside_milliseconds_needs_its_unit(backend):
    rows = [(NOON * 1000, 5000)]
    assert read(backend, "click long, sale long", rows, is_delay=True) == [Fault.UNIT]
    assert read(backend, "click long, sale long", rows, is_delay=True, unit="ms") == [(NOON, 5)]
    assert read(backend, "click long, sale long", rows, is_delay=True, delay_unit="s") == [(NOON, 5000)]


def test_the_join_takes_the_earliest_conversion_from_the_click_on_and_adds_no_click(backend):
    sales = [("1", NOON + 50), ("1", NOON + 10), ("1", NOON + 10), ("1", NOON - 5), ("2.0", NOON), ("3", NOON - 1)]
    sales += [("4", NOON + 1), ("4", "oops"), (None, NOON + 1), ("9", NOON + 1)]
    conversions = table(backend, "id string, sale string", [(key, str(time)) for key, time in sales])
    clicks = [(1, NOON), (1, NOON + 20), (2, NOON), (3, NOON), (4, NOON), (5, NOON), (None, NOON)]
    assert read(backend, "id long, click long", clicks, conversions) == [
        *((NOON, 10), (NOON + 20, 30), (NOON, 0), (NOON, None)),
        *(Fault.CONVERSION, (NOON, None), (NOON, None)),
    ]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ({"format": "yyyy-mm-dd"}, "lacks a year"),
        ({"format": "yyyy-MM-dd hh:mm"}, "12-hour"),
        ({"format": "yyyy-MM-dd ttt"}, "not a pattern"),
        ({"timezone": "Mars/Olympus"}, "--timezone"),
        ({"unit": "years"}, "--time-unit"),
    ],
)
def test_bad_time_settings(backend, times, message):
    with pytest.raises(InputError, match=message):
        read(backend, "click string, sale string", [("2024-03-01", None)], **times)


def test_as_of_forms():
    forms = ["2024-03-01T12:00:00Z", "2024-03-01 12:00", "2024-03-01T13:00+01:00", str(NOON), str(NOON * 1000)]
    assert {TimeSpec().parse_as_of(form) for form in forms} == {NOON * 10**6}
    assert TimeSpec(timezone="Europe/Paris").parse_as_of("2024-03-01T13:00") == NOON * 10**6
    for form in ("yesterday", "-1", "2024-13-01", "1e30"):
        with pytest.raises(InputError, match="--as-of"):
            TimeSpec().parse_as_of(form)
