"""The command's SparkSession: the platform's own if there is one, else a quiet one sized to this machine."""

import atexit
import importlib
import logging
import os
import shutil
import socket
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import urlparse

import pyspark
from pyspark.sql import SparkSession

from convprob_spark.backends.site import PLATFORM_SIGNS, local_heap, merge_settings, on_databricks, site_settings
from convprob_spark.backends.spark.startup.class_archive import class_archive
from convprob_spark.backends.spark.startup.delta_jars import delta_settings, unresolved
from convprob_spark.backends.spark.worker import start_workers
from convprob_spark.errors import InputError, SparkStartError, root_cause

log = logging.getLogger(__name__)

JAVA_REMEDY = (
    "Install Java 17 or newer (apt install openjdk-17-jre-headless, brew install openjdk@17), or set JAVA_HOME."
)

_CONNECT_VARIABLES = ("SPARK_REMOTE", "SPARK_API_MODE", "SPARK_CONNECT_MODE")
_ALWAYS = {
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.legacy.javaCharsets": "true",  # For --encoding cp1252.
    "spark.sql.legacy.parquet.nanosAsLong": "true",  # As pandas writes timestamps.
    "spark.sql.legacy.timeParserPolicy": "CORRECTED",
    "spark.sql.csv.parser.columnPruning.enabled": "false",
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    # Otherwise glibc returns each block's working arrays to the system, and the next block faults them in again.
    "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": str(128 << 20),
}
_LOCAL = {
    "spark.ui.enabled": "false",
    "spark.databricks.delta.snapshotPartitions": "2",  # Its default of 50 tasks is for a cluster.
    "spark.driver.extraJavaOptions": (
        "-XX:+UseParallelGC -Darrow.enable_unsafe_memory_access=true "
        # A short run otherwise spends its start on full collections, and on compiling code that it soon leaves.
        "-XX:MetaspaceSize=256m -XX:Tier4InvocationThreshold=300000 -XX:Tier4MinInvocationThreshold=30000 "
        "-XX:Tier4CompileThreshold=600000 -XX:Tier4BackEdgeThreshold=1500000"
    ),
}


@contextmanager
def spark_session(
    master: str | None,
    verbose: bool,
    remote: str | None = None,
    delta: bool = False,
    delta_jars: str | None = None,
    preload: Sequence[str] = (),
) -> Iterator[SparkSession]:
    """Provide the command's session. With a local master, the Python workers import the ``preload`` modules early."""
    if master and remote:
        raise InputError("Give --master or --remote, and not both.")
    if has_active_session() or any(name in os.environ for name in PLATFORM_SIGNS):
        yield platform_session()
        return

    started = time.perf_counter()
    if not verbose:
        warnings.filterwarnings("ignore", module="pyspark")
    remote = remote or (None if master else os.environ.get("SPARK_REMOTE"))
    if remote:
        _check_connect_client()
    if remote and not remote.startswith("local"):
        spark = _connect(remote)
    else:
        for_delta = delta_settings(pyspark.__version__, delta_jars) if delta else {}
        spark = _start(master, remote, verbose, for_delta, preload)
    log.info("Started Spark in %.2f s", time.perf_counter() - started)
    try:
        yield spark
    finally:
        spark.stop()


def has_active_session() -> bool:
    return SparkSession.getActiveSession() is not None


def platform_session() -> SparkSession:
    """The active session, or else one that spark-submit or Databricks configures."""
    if (existing := SparkSession.getActiveSession()) is not None:
        return existing
    spark = SparkSession.builder.getOrCreate()
    if not on_databricks():  # There, the session is not ours to stop.
        # Left to the JVM's exit, a good run ends in errors about lost executors. The caller may use it until then.
        atexit.register(spark.stop)
    return spark


def _check_connect_client() -> None:
    try:
        importlib.import_module("pyspark.sql.connect.session")
    except ImportError as error:
        raise InputError(
            f"--remote needs Spark Connect's client: {root_cause(error)}. Run pip install 'pyspark[connect]'."
        ) from error


def _connect(remote: str) -> SparkSession:
    """The URL may hold a token, so no message shows it."""
    if not remote.startswith("sc://"):
        raise InputError("--remote is neither sc://HOST:PORT nor local[N]. Write it in one of those ways.")
    url = urlparse(remote.partition(";")[0])
    try:  # Spark's client would go on trying for ten minutes.
        if not any(name.lower().endswith("_proxy") and name.lower() != "no_proxy" for name in os.environ):
            socket.create_connection((url.hostname, url.port or 15002), timeout=30).close()
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the Spark Connect server: {error}. Check --remote.") from error
    return SparkSession.builder.remote(remote).getOrCreate()


def _start(
    master: str | None, remote: str | None, verbose: bool, delta: dict[str, str], preload: Sequence[str]
) -> SparkSession:
    home = os.environ.get("JAVA_HOME")
    if shutil.which("java", path=os.path.join(home, "bin") if home else None) is None:
        raise SparkStartError(f"Java was not found{' in JAVA_HOME' if home else ''}. {JAVA_REMEDY}")

    site = site_settings()
    settings = _ALWAYS | ({} if "Delta" in site.get("spark.sql.extensions", "") else delta)
    archive = None
    if (remote or master or site.get("spark.master", "local")).startswith("local"):
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        settings |= _LOCAL | {"spark.driver.memory": local_heap()}
        if archive := None if remote else class_archive(site, bool(delta)):
            settings["spark.driver.defaultJavaOptions"] = archive.java_option
    settings = merge_settings(site, settings) | {"spark.app.name": "convprob"}
    settings |= {"spark.master": master} if master else {}
    builder = SparkSession.builder.config(map=dict(settings))
    may_connect = remote or any(name in os.environ for name in _CONNECT_VARIABLES) or "spark.api.mode" in site
    if remote:
        builder = builder.remote(remote).config("spark.connect.grpc.binding.address", "127.0.0.1")

    with tempfile.TemporaryFile() as java_log:
        try:
            with _inherited_output(java_log.fileno(), verbose):
                if preload and not may_connect:
                    conf = pyspark.SparkConf().setAll(list(settings.items()))
                    start_workers(pyspark.SparkContext.getOrCreate(conf), preload)
                spark = builder.getOrCreate()
        except Exception as error:
            java_log.seek(0)
            raise _failed_start(error, java_log.read().decode(errors="replace").strip(), delta) from error
    if archive is not None:
        atexit.register(archive.finish)
    if not verbose and pyspark.SparkContext._active_spark_context is not None:  # Under --remote, the server's.
        pyspark.SparkContext._active_spark_context.setLogLevel("OFF")
    return spark


def _failed_start(error: Exception, java_output: str, delta: dict[str, str]) -> InputError:
    """Explain why Spark did not start, from the error and from what the JVM printed."""
    if "UnsupportedClassVersionError" in java_output or "Unrecognized option" in java_output:
        return SparkStartError(f"This Java is too old for Spark. {JAVA_REMEDY}")
    exited = "JAVA_GATEWAY_EXITED" in str(error)
    if exited and "spark.jars.packages" in delta and ":: loading settings" in java_output:
        return unresolved(delta["spark.jars.packages"])
    cause = root_cause(RuntimeError(java_output) if exited and java_output else error)
    return SparkStartError(f"Spark did not start: {cause}. Check --master or --remote, and Java.")


@contextmanager
def _inherited_output(descriptor: int, verbose: bool) -> Iterator[None]:
    """Send a child process's standard output to ``descriptor``, and unless ``verbose`` its standard error too.

    The JVM prints notices before any logging setting is read, and this is the only way to quiet them.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    ours = {stream: os.dup(stream) for stream in ((1,) if verbose else (1, 2))}
    for stream in ours:
        os.dup2(descriptor, stream)
    try:
        yield
    finally:
        for stream, saved in ours.items():
            os.dup2(saved, stream)
            os.close(saved)
