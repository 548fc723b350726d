"""``--engine``: choosing a backend, and starting it."""

import gc
import logging
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import pyarrow as pa

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.local.backend import local_backend
from convprob_spark.backends.site import PLATFORM_SIGNS, site_settings
from convprob_spark.errors import InputError, NeedsSparkError, SparkStartError, check_choice, quote
from convprob_spark.io.formats.paths import needs_delta, why_not_local

T = TypeVar("T")

ENGINES = ("auto", "local", "spark")
_PRELOAD = ("pandas", "convprob_spark.events.blocks.raw", "convprob_spark.events.click_log")
"""What every worker that reads a log imports. Arrow imports pandas."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Launch:
    """Where the user wants the work done."""

    engine: str = "auto"
    master: str | None = None
    remote: str | None = None
    delta_jars: str | None = None
    scratch: str | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        check_choice("--engine", self.engine, ENGINES)
        if self.engine == "local" and (self.master or self.remote):
            raise InputError("--master and --remote are for Spark. Leave them out, or leave out --engine local.")


def run_on_backend(
    work: Callable[[Backend], T], launch: Launch, paths: Sequence[str | None], formats: Sequence[str | None] = ()
) -> T:
    """Run ``work`` on the engine that ``launch`` and the ``paths`` and ``formats`` it touches call for.

    Under ``auto``, work that turns out to need Spark starts again there, so it must not have replaced any output by
    then.
    """
    given = [path for path in paths if path]
    cause = why_spark(launch, given)
    if cause is None:
        log.info("Engine: local, because nothing calls for Spark")
        try:
            with local_backend(limit_memory=launch.engine == "auto") as backend:
                return work(backend)
        except NeedsSparkError as error:
            if launch.engine == "local":
                raise
            cause = error.cause
        gc.collect()  # Spark needs the memory.
        pa.default_memory_pool().release_unused()
    log.info("Engine: Spark, because %s", cause)
    return _run_on_spark(work, launch, needs_delta(given, formats), cause)


def launch_for_files(paths: Sequence[str], launch: Launch | None = None) -> Launch:
    """Choose the engine for work that reads no log: Spark only if a path or a flag calls for it."""
    launch = launch or Launch()
    is_open = launch.engine == "auto" and not (launch.master or launch.remote or any(map(why_not_local, paths)))
    return replace(launch, engine="local") if is_open else launch


def why_spark(launch: Launch, paths: Sequence[str]) -> str | None:
    """The reason for starting on Spark, or None to start on the local engine."""
    if launch.engine != "auto":
        return "it was asked for" if launch.engine == "spark" else None
    if launch.master or launch.remote:
        return f"{'--master' if launch.master else '--remote'} was given"
    return next(filter(None, map(why_not_local, paths)), None) or _platform_cause() or _site_cause()


def _platform_cause() -> str | None:
    if "pyspark.sql" in sys.modules:
        from convprob_spark.backends.spark.startup.launch import has_active_session

        if has_active_session():
            return "a Spark session is active"
    return next((meaning for name, meaning in PLATFORM_SIGNS.items() if name in os.environ), None)


def _site_cause() -> str | None:
    """Name a setting that makes Spark run elsewhere, or changes the meaning of a path or a time."""
    for name in ("SPARK_REMOTE", "HADOOP_CONF_DIR"):
        if os.environ.get(name):
            return f"{name} is set"
    site = site_settings()
    for key, usual in (
        ("spark.master", "local"),
        ("spark.hadoop.fs.defaultFS", "file:"),
        ("spark.sql.session.timeZone", "UTC"),
    ):
        if not site.get(key, usual).startswith(usual):
            return f"Spark's settings have {key} = {quote(site[key])}"
    return None


def _run_on_spark(work: Callable[[Backend], T], launch: Launch, delta: bool, cause: str) -> T:
    from convprob_spark.backends.spark.backend import spark_backend
    from convprob_spark.backends.spark.startup.launch import spark_session

    try:
        with (
            spark_session(launch.master, launch.verbose, launch.remote, delta, launch.delta_jars, _PRELOAD) as spark,
            spark_backend(spark, launch.scratch) as backend,
        ):
            return work(backend)
    except SparkStartError as error:
        if launch.engine == "spark" or launch.master or launch.remote:
            raise
        raise InputError(f"This needs Spark, because {cause}. {error}") from error
