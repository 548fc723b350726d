"""Properties of the parsers of times, durations and config files. No Spark."""

import json
from collections import Counter
from datetime import date, datetime, timedelta, timezone

import numpy as np
import pyarrow as pa
import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st

from convprob_spark import InputError
from convprob_spark.cli.main import app
from convprob_spark.cli.options import names
from convprob_spark.durations import MICROS, parse_duration
from convprob_spark.events.spec import TimeSpec
from convprob_spark.events.times import rules as time_rules
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.date_forms import DateForm, date_order

SECONDS = st.integers(200_000_000, 3_000_000_000)
FORMS = {
    "%d/%m/%Y %H:%M:%S": "dmy",
    "%-m/%-d/%y %-I:%M:%S %p": "mdy",
    "%d-%b-%Y %I:%M:%S%p": None,
    "%A, %B %-d, %Y %H:%M:%S": None,
    "%Y.%m.%d %-H:%M:%S,000": None,
}
ROOT = typer.main.get_command(app)


@given(SECONDS, st.sampled_from([1, 10**3, 10**6, 10**9]))
def test_an_epoch_shows_its_unit(seconds, scale):
    assert time_rules.moment_of_number(np.array([float(seconds * scale)]), None)[0] == seconds * MICROS


@given(SECONDS, st.integers(-12 * 4, 14 * 4))
def test_an_offset_wins_over_the_zone(seconds, quarters):
    text = datetime.fromtimestamp(seconds, timezone(timedelta(minutes=15 * quarters))).isoformat()
    assert TimeSpec(timezone="Asia/Tokyo").parse_as_of(text) == seconds * MICROS


@given(SECONDS, st.sampled_from(list(FORMS)))
def test_a_written_time_is_read_back(seconds, form):
    moment = datetime.fromtimestamp(seconds, timezone.utc).replace(tzinfo=None)
    text = moment.strftime(form)
    column = TimeColumn(pa.field("t", pa.string()), TimeSpec(), "--click-time", DateForm.of([text], FORMS[form]))
    assert column.read(pa.array([text]))[0][0] == seconds * MICROS


@given(
    st.dates(date(2001, 1, 1), date(2060, 1, 1)),
    st.integers(1, 90),
    st.sampled_from([("%d/%m/%Y", "dmy"), ("%m/%d/%Y", "mdy"), ("%d/%m/%y", "dmy"), ("%m-%d-%y", "mdy")]),
)
def test_the_order_of_day_and_month_is_right_or_unknown(first, days, written):
    form, order = written
    counts = Counter((first + timedelta(day)).strftime(form) for day in list(range(days)) * 9)
    assert date_order(counts) in ((order,) if days > 40 else (order, None))


@given(st.text("0123456789.:-+TZe wdhms٣", max_size=24))
def test_any_text_gives_a_sane_value_or_names_the_flag(text):
    for parse, flag, most in (
        (lambda: parse_duration(text, "--window"), "--window", 101 * 365 * 86_400),
        (lambda: TimeSpec().parse_as_of(text), "--as-of", time_rules.LATEST),
    ):
        try:
            assert time_rules.EARLIEST <= parse() < most
        except InputError as error:
            assert str(error).startswith(flag)


@given(st.lists(st.tuples(st.integers(1, 999), st.sampled_from(["w", "d", "h", "m", "s"])), min_size=1, max_size=4))
def test_a_durations_parts_add_up(parts):
    units = {"w": "weeks", "d": "days", "h": "hours", "m": "minutes", "s": "seconds"}
    expected = sum(timedelta(**{units[unit]: count}).total_seconds() for count, unit in parts)
    assert parse_duration("".join(f"{count}{unit}" for count, unit in parts), "--window") == expected


@pytest.fixture(scope="module")
def parse(tmp_path_factory):
    file = tmp_path_factory.mktemp("config") / "job.toml"

    def run(content, *flags):
        file.write_bytes(content)
        given = ["--config", str(file), "--input", "a", "--output", "b", "--click-time", "c", *flags]
        return ROOT.commands["fit"].make_context("fit", given, parent=ROOT.make_context("convprob", ["fit"])).params

    return run


@given(st.lists(st.text('ab é,"`.\\#', min_size=1).map(str.strip).filter(bool), max_size=4), st.floats(0, 1e6))
def test_a_config_says_what_flags_would_and_a_flag_wins(parse, columns, ridge):
    content = f"numeric = {json.dumps(columns)}\r\ndelay_l2 = {ridge!r}\r\nl2 = 5\r\nsteps = 3".encode("utf-8-sig")
    found = parse(content, "--l2", "7")
    assert (names(found["numeric"]), found["delay_l2"], found["l2"]) == (columns, ridge, 7)


@given(st.sampled_from(["l2", "min-count", "l3"]), st.sampled_from(['"x"', "[1]", "{a = 1}", "", "2024-03-01", "\xff"]))
def test_a_wrong_config_is_a_usage_error(parse, key, value):
    with pytest.raises(typer.BadParameter):
        parse(f"{key} = {value}".encode("latin-1"))
