"""The command's SparkSession: the platform's own if there is one, else a quiet one sized to this machine."""

import logging
import os
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyspark.sql import SparkSession

from convprob_spark.errors import InputError
from convprob_spark.spark_errors import explained, root_cause

log = logging.getLogger(__name__)

JAVA_REMEDY = (
    "Install Java 17 or newer (apt install openjdk-17-jre-headless, brew install openjdk@17), or set JAVA_HOME."
)

_ALWAYS = {
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.legacy.javaCharsets": "true",  # For --encoding cp1252.
    "spark.sql.legacy.parquet.nanosAsLong": "true",  # As pandas writes timestamps.
    "spark.sql.legacy.timeParserPolicy": "CORRECTED",
    "spark.sql.csv.parser.columnPruning.enabled": "false",
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    # Or glibc hands each block's working arrays back to the system, and the next block faults them in again.
    "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": str(128 << 20),
}
_LOCAL = {
    "spark.ui.enabled": "false",
    "spark.driver.extraJavaOptions": (
        "-XX:+UseParallelGC -Darrow.enable_unsafe_memory_access=true "
        # A short run otherwise spends its start on full collections, and on compiling code that it soon leaves.
        "-XX:MetaspaceSize=256m -XX:Tier4InvocationThreshold=20000 -XX:Tier4MinInvocationThreshold=2400 "
        "-XX:Tier4CompileThreshold=40000"
    ),
}


@contextmanager
def spark_session(master: str | None, verbose: bool) -> Iterator[SparkSession]:
    existing = SparkSession.getActiveSession()
    if existing is not None or "PYSPARK_GATEWAY_PORT" in os.environ:  # The second is spark-submit.
        with explained():
            yield existing or SparkSession.builder.getOrCreate()
        return

    started = time.perf_counter()
    if not verbose:
        warnings.filterwarnings("ignore", module="pyspark")
    spark = _start(master, verbose)
    log.info("Started Spark in %.2f s", time.perf_counter() - started)
    try:
        with explained():
            yield spark
    finally:
        spark.stop()


def _start(master: str | None, verbose: bool) -> SparkSession:
    home = os.environ.get("JAVA_HOME")
    if shutil.which("java", path=os.path.join(home, "bin") if home else None) is None:
        raise InputError(f"Java was not found{' in JAVA_HOME' if home else ''}. {JAVA_REMEDY}")

    site = _site_settings()
    settings = dict(_ALWAYS)
    if master.startswith("local") if master else "master" not in site:
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        settings |= _LOCAL
        if "SPARK_DRIVER_MEMORY" not in os.environ and "--driver-memory" not in site:
            settings["spark.driver.memory"] = f"{local_heap(_machine_memory()) >> 20}m"
    builder = SparkSession.builder.appName("convprob")
    builder = builder.config(map={key: value for key, value in settings.items() if key not in site})
    if master:
        builder = builder.master(master)

    with tempfile.TemporaryFile() as java_log:
        try:
            with _inherited_stderr(2 if verbose else java_log.fileno()):
                spark = builder.getOrCreate()
        except Exception as error:
            java_log.seek(0)
            said = java_log.read().decode(errors="replace").strip()
            if "UnsupportedClassVersionError" in said or "Unrecognized option" in said:
                raise InputError(f"This Java is too old for Spark. {JAVA_REMEDY}") from error
            cause = root_cause(RuntimeError(said) if "JAVA_GATEWAY_EXITED" in str(error) and said else error)
            raise InputError(f"Spark did not start: {cause}. Check --master and Java.") from error
    if not verbose:
        spark.sparkContext.setLogLevel("OFF")
    return spark


@contextmanager
def _inherited_stderr(descriptor: int) -> Iterator[None]:
    """A process started in here keeps ``descriptor`` as its standard error.

    The JVM prints notices before any logging setting is read, and this is the only way to quiet them.
    """
    sys.stderr.flush()
    ours = os.dup(2)
    os.dup2(descriptor, 2)
    try:
        yield
    finally:
        os.dup2(ours, 2)
        os.close(ours)


def _site_settings() -> str:
    """What the user has set for all Spark jobs. A setting that is named there is left alone."""
    folder = os.environ.get("SPARK_CONF_DIR") or os.path.join(os.environ.get("SPARK_HOME", os.devnull), "conf")
    defaults = Path(folder, "spark-defaults.conf")
    lines = defaults.read_text(errors="replace").splitlines() if os.path.isfile(defaults) else []
    return " ".join([os.environ.get("PYSPARK_SUBMIT_ARGS", ""), *(line.partition("#")[0] for line in lines)])


def local_heap(memory: int) -> int:
    """A third of the machine, in bytes. The Python workers and the disk cache need the rest."""
    return min(max(memory // 3, 1 << 30), 31 << 30)


def _machine_memory() -> int:
    """Bytes, or the container's limit if that is less."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 << 30]
    for limit in (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
            sizes.append(int(text))
    return min(sizes)
