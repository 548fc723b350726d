"""How Spark SQL's rows reach Python."""

from datetime import date, datetime, timezone
from decimal import Decimal

import pyarrow as pa
import pytest

from convprob_spark.backends.spark.backend import spark_backend
from convprob_spark.backends.spark.blocks.arrow_rdd import arrow_rdd

LIMIT = "spark.sql.execution.arrow.maxBytesPerBatch"
COLUMNS = (
    "a byte, b int, c long, d float, e double, f decimal(20, 3), g string, h binary, i boolean, j date, k timestamp"
)
ROW = (
    1,
    2,
    2**60,
    0.5,
    0.1,
    Decimal("1.250"),
    "größe",
    b"\0x",
    True,
    date(2026, 3, 1),
    datetime(2026, 3, 1, 4, tzinfo=timezone.utc),
)


@pytest.mark.classic
@pytest.mark.parametrize("has_large_types", ["false", "true"])
def test_every_flat_type_arrives_as_it_was_given(spark, has_large_types):
    frame = spark.createDataFrame([ROW, (None,) * len(ROW)], COLUMNS).coalesce(1)
    spark.conf.set("spark.sql.execution.arrow.useLargeVarTypes", has_large_types)
    try:
        assert (arrow_rdd(frame) is None) == (has_large_types == "true")
        with spark_backend(spark) as backend:
            rows = backend.table(frame).sum(pa.RecordBatch.to_pylist)
    finally:
        spark.conf.unset("spark.sql.execution.arrow.useLargeVarTypes")
    assert [tuple(row.values()) for row in rows] == [ROW, (None,) * len(ROW)]


def test_the_limit_on_a_batch_is_lifted_only_until_blocks_are_kept(spark):
    with spark_backend(spark) as backend:
        assert spark.conf.get(LIMIT, None) == str(2**31 - 1)
        with backend.table(spark.range(5)).kept() as table:
            assert spark.conf.get(LIMIT, None) is None
            assert table.sum(len) == 5
    with spark_backend(spark):
        pass
    assert spark.conf.get(LIMIT, None) is None


def test_a_limit_that_the_user_has_set_is_kept(spark):
    spark.conf.set(LIMIT, "1000000")
    try:
        with spark_backend(spark):
            assert spark.conf.get(LIMIT) == "1000000"
    finally:
        spark.conf.unset(LIMIT)
