"""Checks that hold whichever command reads the data."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import make_log

import convprob_spark
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.blocks.click_days import ClickDays

LOG = make_log()[["click", "sale"]]


@pytest.fixture(scope="module")
def model():
    return convprob_spark.fit(LOG, click_time="click", conversion_time="sale", time_unit="s")


@pytest.mark.parametrize("command", ["score", "nowcast"])
def test_a_stray_click_that_would_set_the_as_of_is_named(model, command):
    log = pd.concat([LOG, pd.DataFrame({"click": [4.08e9]})], ignore_index=True)
    with pytest.warns(UserWarning, match="but the last is at 2099"):
        getattr(model, command)(log)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Nearly all clicks")
        assert len(getattr(model, command)(log, as_of=LOG.click.max()))


@given(st.lists(st.integers(-3 * DAY * MICROS, 9 * DAY * MICROS), min_size=2), st.integers(1, 50))
def test_the_days_of_two_parts_add_up_to_those_of_the_whole(times, cut):
    clicks, cut = np.array(times), min(cut, len(times) - 1)
    days = ClickDays.of(clicks[:cut]) + ClickDays.of(clicks[cut:])
    expected = pd.Series(clicks).groupby(clicks // (DAY * MICROS)).agg(["min", "max", "size"])
    assert np.array_equal(np.c_[days.first, days.last, days.rows], expected)


def test_large_ids_beside_a_null_stay_apart_in_pandas(model, tmp_path):
    ids = np.resize([10**16 + 1, 10**16 + 2, None], len(LOG)).tolist()
    pq.write_table(pa.Table.from_pandas(LOG).append_column("ad", pa.array(ids, pa.int64())), tmp_path / "log.parquet")
    assert model.score(tmp_path / "log.parquet").ad.dropna().tolist() == list(filter(None, ids))
    assert sorted(map(int, model.nowcast(tmp_path / "log.parquet", by="ad").ad.dropna())) == ids[:2]
