"""The direct Parquet read gives the blocks that the DataFrame gives, or is not taken."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import START, make_log, to_spark

from convprob_spark.backends.spark.backend import SparkBackend
from convprob_spark.events.blocks.raw import read_blocks
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.faults import SetAside
from convprob_spark.events.fit_columns import name_columns
from convprob_spark.events.spec import LogSpec, TimeSpec

pytestmark = pytest.mark.classic
LOG = make_log(900).assign(weight=np.arange(900) % 3, flag=np.arange(900) % 2 == 0)
LOG.loc[::50, ["price", "campaign"]] = None
SPEC = {"numeric": ("price", "visits", "flag"), "categorical": ("campaign", "visits2"), "weight": "weight"}
LOG["visits2"] = LOG.visits.astype("float32") / 10


def opened(frame, spec):
    clicks = SparkBackend(frame.sparkSession).table(frame)
    columns = name_columns(clicks, spec)
    return ClickLog.open(clicks, None, spec, columns).events(), columns


def contents(frame, spec, as_of):
    """Every row of the raw blocks, and what was set aside."""
    events, columns = opened(frame, spec)
    raw = events.blocks(lambda batches: read_blocks(batches, columns, as_of))
    found = raw.sum(lambda block: [block])
    raw.release()
    rows = []
    for block in found:
        levels = (np.array(column.levels(), object)[column.indices] for column in block.covariates.categories)
        numbers = block.covariates.values.astype(float)
        rows.append(pd.DataFrame(dict(enumerate([block.click, block.delay, block.weight, *numbers, *levels]))))
    set_aside = sum((block.set_aside for block in found), SetAside())
    return pd.concat(rows).sort_values([0, 1], ignore_index=True), (set_aside.rows, set_aside.conversions)


def is_direct(frame, spec):
    return opened(frame, spec)[0].is_direct


def faulty(log):
    log = log.astype({"click": float})
    log.loc[[1, 2, 4], "click"] = np.nan, -7, np.inf
    log.loc[[5, 7, 8, 10, 11, 13], "sale"] = START - 9, 0, -1, -7, np.inf, 253_402_214_400
    log.loc[14, "price"], log.loc[16, "weight"] = np.inf, -1
    return log


def dated(log, kind):
    rows = pa.Table.from_pandas(log.drop(columns=["click", "sale"]))
    for name in ("click", "sale"):
        moments = pa.array(log[name], pa.int64()).cast(pa.timestamp("s")).cast(kind, safe=False)
        rows = rows.append_column(name, moments)
    return rows


CASES = {
    "seconds with faults": (faulty(LOG), {}),
    "milliseconds": (LOG.assign(click=LOG.click * 1000 + 7, sale=LOG.sale * 1000 + 9), {}),
    "delays": (LOG.assign(sale=(LOG.sale - LOG.click).fillna(-1)), {"is_delay": True}),
    "delays in hours": (
        LOG.assign(sale=(LOG.sale - LOG.click) / 3600),
        {"is_delay": True, "times": TimeSpec(delay_unit="h")},
    ),
    "delays of no unit": (LOG.assign(click=LOG.click * 1000, sale=LOG.sale - LOG.click), {"is_delay": True}),
    "instants": (dated(LOG, pa.timestamp("ms", "Asia/Tokyo")), {}),
    "wall clock": (dated(LOG, pa.timestamp("us")), {}),
    "dates": (dated(LOG, pa.date32()), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_both_reads_give_the_same_rows(spark, tmp_path, name):
    log, options = CASES[name]
    pq.write_table(pa.table(log), tmp_path / "a b.parquet", row_group_size=200)
    frame, spec = spark.read.parquet(str(tmp_path)), LogSpec("click", "sale", **SPEC, **options)
    general, as_of = frame.where("1 = 1"), (START + 40 * 86_400) * 10**6
    assert is_direct(frame, spec)
    assert not is_direct(general, spec)

    (rows, set_aside), (expected, expected_aside) = contents(frame, spec, as_of), contents(general, spec, as_of)
    assert len(rows) > 300
    pd.testing.assert_frame_equal(rows, expected)
    assert set_aside == expected_aside


def test_the_shortcut_is_not_taken_where_the_files_are_not_the_whole_story(spark, tmp_path):
    spec = LogSpec("click", "sale", **SPEC)
    to_spark(spark, LOG).write.partitionBy("device").parquet(str(tmp_path), mode="append")
    frame = spark.read.parquet(str(tmp_path / "device=desk"))
    assert is_direct(frame, spec)
    assert not is_direct(frame, LogSpec("click", "sale", where="round(price) > 50"))
    assert not is_direct(frame.limit(10), spec)
    assert not is_direct(frame.withColumn("price", frame.price * 2), spec)
