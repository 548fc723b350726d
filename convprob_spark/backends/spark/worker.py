"""Housekeeping in Spark's Python workers."""

import gc
import importlib
import re
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress

from pyspark import SparkContext

from convprob_spark.backends.spark.sessions import is_local

_SPARKS_OWN = re.compile(r"(pyspark\.zip|py4j[^/\\]*\.zip|spark-core[^/\\]*\.jar)([/\\]|$)")

_EARLY_WORKERS = 4
"""The most workers to start early. A small log needs no more, however many cores there are."""

_frozen_modules = 0


def start_workers(context: SparkContext, modules: Sequence[str]) -> None:
    """With a local master, have workers start and import these modules while the driver makes its session."""

    def load(_: int) -> None:
        for name in modules:
            importlib.import_module(name)
        after_imports()

    def run() -> None:
        with suppress(Exception):  # The real work meets the same fault, and reports it.
            count = min(context.defaultParallelism, _EARLY_WORKERS)
            context.parallelize(range(count), count).map(load).collect()

    if is_local(context.master):
        threading.Thread(target=run, daemon=True).start()


def after_imports() -> None:
    """Spare a worker the work that Spark would have it do between tasks."""
    _drop_archive_importers()
    _freeze_modules()


def _freeze_modules() -> None:
    """Exempt imported modules from the garbage collection after each task, which takes 0.1 s with numba and pandas."""
    global _frozen_modules
    if len(sys.modules) > _frozen_modules:
        _frozen_modules = len(sys.modules)
        gc.freeze()


def _drop_archive_importers() -> None:
    """Forget the importers of Spark's own archives. Python makes them again, cheaply, if it needs one.

    A worker refreshes every importer before each task. Until Python 3.13 that reads each archive's directory once
    for every package in it, which takes a quarter of a second: longer than a small pass does.
    """
    for path in [path for path in sys.path_importer_cache if _SPARKS_OWN.search(str(path))]:
        del sys.path_importer_cache[path]
