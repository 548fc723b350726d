"""Spark's errors, cut down to what a user can act on."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from convprob_spark.errors import ConvprobError, ValueTooLongError, root_cause, unreadable_data

_INPUT_SIGNS = (
    "FAILED_READ_FILE",
    "CANNOT_READ_FILE_FOOTER",
    "PARQUET_",
    "MALFORMED_CHARACTER_CODING",
    "Unexpected end of input stream",
    "CAST_INVALID_INPUT",
    "pyarrow.lib.Arrow",
)


@contextmanager
def clear_errors() -> Iterator[None]:
    """Turns a failed Spark job into a clear error, where the cause is one that users meet."""
    try:
        yield
    except (Py4JJavaError, PySparkException) as error:
        text = str(error)
        if missing := re.search(r"No module named '([\w.]+)'", text):
            raise ConvprobError(
                f"The executors' Python has no module {missing[1]}. Install convprob-spark there, or set "
                "PYSPARK_PYTHON to a Python that has it before Spark starts."
            ) from error
        if "OutOfMemoryError" in text:
            raise ConvprobError(
                "Spark ran out of memory. Raise SPARK_DRIVER_MEMORY for a local run, or the executors' memory."
            ) from error
        if "Length of parsed input" in text:
            raise ValueTooLongError(*unreadable_data(root_cause(error)).args) from error
        if any(sign in text for sign in _INPUT_SIGNS):
            raise unreadable_data(root_cause(error)) from error
        raise
