"""Spark's errors, cut down to what a user can act on."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from convprob_spark.errors import ConvprobError, InputError, ValueTooLongError, quote, root_cause, unreadable_data

PACK_AGAIN = (
    "Install the driver's versions on the executors, or pack the archive to match the driver: make pack "
    "DRIVER=<the driver's python>."
)

_OUTAGE_SIGNS = (
    # S3's clients.
    "Unable to execute HTTP request",
    "org.apache.hadoop.fs.s3a.AWSStatus500Exception",
    "org.apache.hadoop.fs.s3a.AWSServiceThrottledException",
    "org.apache.hadoop.fs.s3a.AWSApiCallTimeoutException",
    "Premature end of Content-Length",
    # HDFS's.
    "failed on connection exception",
    "failed on socket timeout exception",
    "End of File Exception between local host",
    "BlockMissingException",
)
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
        if pythons := re.search(r"worker has different version:? \(?(\d+)[., ]+(\d+)\D+(\d+\.\d+)", text):
            raise ConvprobError(
                f"The driver has Python {pythons[3]}, and the executors have {pythons[1]}.{pythons[2]}. Set "
                f"spark.pyspark.python to a Python {pythons[3]} that the executors have, or run the driver with theirs."
            ) from error
        if refusal := re.search(r"^convprob_spark\.errors\.InputError: (.+)", text, re.MULTILINE):
            raise InputError(refusal[1]) from error
        if missing := re.search(r"No module named '([\w.]+)'", text):
            raise missing_module(missing[1]) from error
        if failure := store_failure(error):
            raise failure from error
        if "OutOfMemoryError" in text:
            raise ConvprobError(
                "Spark ran out of memory. Raise SPARK_DRIVER_MEMORY for a local run, or the executors' memory."
            ) from error
        if "Python worker exited unexpectedly" in text:
            raise ConvprobError(
                "One of Spark's Python workers died: it ran out of memory, or it stalled and ended itself. Run the "
                "command again. If it recurs, raise spark.executor.memoryOverhead, and see the executors' logs."
            ) from error
        if "Length of parsed input" in text:
            raise ValueTooLongError(*unreadable_data(root_cause(error)).args) from error
        if any(sign in text for sign in _INPUT_SIGNS):
            raise unreadable_data(root_cause(error)) from error
        raise


def missing_module(name: str) -> ConvprobError:
    if name.startswith("numpy."):
        return ConvprobError(f"The executors' NumPy has no module {name}, so it is not the driver's. {PACK_AGAIN}")
    return ConvprobError(
        f"The executors' Python has no module {name}. Install convprob-spark there, send them the archive of make "
        "pack, or set PYSPARK_PYTHON to a Python that has it before Spark starts."
    )


class StoreError(InputError):
    """A file system does not answer, or Spark has no client for it."""


def store_failure(error: Exception, path: str | None = None) -> StoreError | None:
    """Return the error to raise if the file system is at fault, and not the path or the data."""
    text, store = _with_trace(error), "the store" if path is None else f"the store of {quote(path, 300)}"
    if any(sign in text for sign in _OUTAGE_SIGNS):
        return StoreError(
            f"Cannot reach {store}: {root_cause(RuntimeError(text))}. Check that it is running and that its address is "
            "right, and run the command again."
        )
    if client := re.search(r"Class (org\.apache\.hadoop\.fs\.[\w.]+) not found", text):
        return StoreError(
            f"Spark has no client for {store}: the class {client[1]} is missing. Add its jars, which for S3 are "
            "hadoop-aws and the AWS SDK. Note that --properties-file replaces the cluster's own class path."
        )
    return None


def _with_trace(error: Exception) -> str:
    """The error's text with its Java trace, which pyspark leaves out of its own exceptions' text."""
    names = ("_stackTrace", "stackTrace", "_stacktrace")
    return "\n".join([str(error), *(trace for name in names if isinstance(trace := getattr(error, name, None), str))])
