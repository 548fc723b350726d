import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from convprob_spark.durations import MICROS, parse_duration
from convprob_spark.errors import InputError
from convprob_spark.estimator.design.block import observe
from convprob_spark.events.blocks.input_stats import Moments
from convprob_spark.events.blocks.raw import NEVER, rebatch
from convprob_spark.events.columns.values import LevelColumn, level_of, numbers


@pytest.mark.parametrize(
    ("values", "level"),
    [
        ([3, 3.0, "3", " 3 ", "3.0", Decimal("3.00")], "3"),
        (["007"], "007"),
        (["NA"], "NA"),
        ([True, "TRUE", "True"], "true"),
        ([None, "", " ", "NULL", math.nan, "\\N"], None),
    ],
)
def test_spellings_of_one_level(values, level):
    assert {level_of(value) for value in values} == {level}


def test_a_float32_level_has_its_short_name():
    assert LevelColumn.from_arrow(pa.array([0.1], pa.float32())).levels()[0] == "0.1"


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=20))
def test_numbers_survive_being_written_as_text(values):
    read = numbers(pa.array([*map(repr, values), "n/a", None, "12 EUR"]))
    np.testing.assert_array_equal(read, [*values, np.nan, np.nan, np.inf])


@given(st.lists(st.lists(st.floats(-10, 10) | st.just(math.nan), max_size=8), min_size=1, max_size=5))
def test_moments_add_up_far_from_zero(parts):
    parts = [1e9 + np.array([0.0, 1.0]), *(1e9 + np.array(part, float) for part in parts)]
    first, *others = (Moments.of(part[None], np.ones(len(part))) for part in parts)
    total, whole = sum(others, first), np.concatenate(parts)
    assert total.mean[0] == pytest.approx(np.nanmean(whole), abs=1e-5)
    assert total.squares[0] / total.weight[0] == pytest.approx(np.nanvar(whole), rel=1e-5)
    assert total.missing[0] == np.isnan(whole).sum()


@given(st.lists(st.integers(0, 50), max_size=10), st.integers(1, 30))
def test_rebatching_keeps_every_row_in_order(sizes, rows):
    ends = np.cumsum([0, *sizes])
    batches = [pa.record_batch([np.arange(end - size, end)], ["i"]) for size, end in zip(sizes, ends[1:], strict=True)]
    assert [i for batch in rebatch(batches, rows) for i in batch["i"].to_pylist()] == list(range(ends[-1]))


@pytest.mark.parametrize(
    ("click", "delay", "age", "seen"),
    [(100, 0, 0, 0), (90, 10, 10, 10), (90, 11, 10, None), (0, 30, 30, 30), (0, 31, 30, None), (0, None, 30, None)],
)
def test_the_snapshot_at_its_edges(click, delay, age, seen):
    delay = NEVER if delay is None else delay * MICROS
    found = observe(np.array([click * MICROS]), np.array([delay]), as_of=100 * MICROS, window=30)
    np.testing.assert_array_equal(found, [[age], [np.nan if seen is None else seen]])


@given(st.integers(0, 400), st.integers(0, 99), st.integers(1, 999))
def test_durations_add_their_parts(days, hours, minutes):
    assert parse_duration(f"{days}d {hours}H{minutes} minutes", "--window") == ((days * 24 + hours) * 60 + minutes) * 60


@pytest.mark.parametrize("text", ["30", "", "-1d", "0d", "1 month", "30dd", "1ms", "999999d"])
def test_what_is_not_a_duration(text):
    with pytest.raises(InputError, match="--window"):
        parse_duration(text, "--window")


def test_an_accent_is_one_level_however_it_is_composed():
    assert level_of("e\u0301te\u0301") == level_of("\u00e9t\u00e9") == "\u00e9t\u00e9"
