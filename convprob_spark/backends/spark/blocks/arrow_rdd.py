"""A DataFrame's rows as an RDD of Arrow batches, so that they cross to Python once.

``mapInArrow`` sends its results back to the JVM, from which an RDD must fetch them again. That is half as slow again.
"""

from functools import partial
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark import RDD
from pyspark.serializers import NoOpSerializer
from pyspark.sql import DataFrame

from convprob_spark.backends.site import on_databricks
from convprob_spark.backends.spark.schemas import sent_schema
from convprob_spark.backends.spark.sessions import has_any

_OTHER_LAYOUT = {"spark.sql.execution.arrow.useLargeVarTypes": "true"}


def arrow_rdd(frame: DataFrame) -> "RDD[pa.RecordBatch] | None":
    """Use the method behind ``toPandas``, which is not public. Return None unless its batches' layout is known."""
    spark, schema = frame.sparkSession, sent_schema(frame.schema)
    if schema is None or on_databricks() or has_any(spark, _OTHER_LAYOUT):
        return None
    try:
        messages = frame._jdf.toArrowBatchRdd().toJavaRDD()
    except Py4JError as error:
        if type(error) is Py4JError:  # There is no such method. Its subclasses are failures of the query.
            return None
        raise
    return RDD[Any](messages, spark.sparkContext, NoOpSerializer()).map(partial(_batch, schema))


def _batch(schema: pa.Schema, message: bytes) -> pa.RecordBatch:
    """A message holds no schema, so the batch is checked against ours."""
    batch = pa.ipc.read_record_batch(pa.py_buffer(message), schema)
    batch.validate()
    return batch
