"""Spark's errors, cut down to what a user can act on."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from convprob_spark.errors import ConvprobError, InputError

_INPUT_SIGNS = (
    "FAILED_READ_FILE",
    "CANNOT_READ_FILE_FOOTER",
    "PARQUET_",
    "MALFORMED_CHARACTER_CODING",
    "Length of parsed input",
    "Unexpected end of input stream",
    "CAST_INVALID_INPUT",
    "pyarrow.lib.Arrow",
)


def root_cause(error: BaseException) -> str:
    """One line: the innermost cause in a Java or Python trace."""
    text = str(error).strip()
    causes = re.findall(r"^(?:Caused by: |: )?(?:\w+\.)*\w*(?:Exception|Error|ArrowInvalid): (.+)", text, re.MULTILINE)
    line = causes[-1] if causes else (text.splitlines() or [type(error).__name__])[0]
    return re.sub(r"\s*SQLSTATE.*", "", line).rstrip(". ")[:600]


@contextmanager
def explained() -> Iterator[None]:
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
        if any(sign in text for sign in _INPUT_SIGNS):
            raise InputError(
                f"Spark could not read the data: {root_cause(error)}. Check the files, --format and --where."
            ) from error
        raise
