"""Spark's Python workers: pickling functions for them, starting them early, and keeping them fast between tasks."""

import gc
import hashlib
import importlib
import pickle
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from pyspark import SparkContext, cloudpickle
from pyspark.sql import SparkSession

from convprob_spark.backends.spark.sessions import is_connect, is_local

_SPARKS_OWN = re.compile(r"(pyspark\.zip|py4j[^/\\]*\.zip|spark-core[^/\\]*\.jar)([/\\]|$)")

_EARLY_WORKERS = 4
"""The most workers to start early. A small log needs no more, however many cores there are."""

_frozen_modules = 0
_LARGEST_IN_PLAN = 40 << 20
"""A plan for Spark Connect must fit in a message of 128 MiB, and may hold a function more than once."""

_uploaded: WeakKeyDictionary[SparkSession, set[str]] = WeakKeyDictionary()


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


def frozen(function: Callable[[Any], Any], spark: SparkSession) -> Callable[[Any], Any]:
    """Pickle a function once, so that its bytes never change.

    Connect pickles a function again for each request, and finds a cached DataFrame by comparing the bytes. They would
    change as soon as an object inside the function filled a cached property.
    """
    payload = cloudpickle.dumps(function)
    return _Frozen(_upload(spark, payload) if is_connect(spark) and len(payload) > _LARGEST_IN_PLAN else payload)


def _upload(spark: SparkSession, payload: bytes) -> str:
    """Add a pickle to the session's files, which the server keeps until the session ends. Return its name there."""
    name = f"convprob-{hashlib.sha256(payload).hexdigest()[:32]}.pickle"
    if name not in _uploaded.setdefault(spark, set()):
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, name)).write_bytes(payload)
            spark.addArtifacts(file.as_uri(), file=True)
        _uploaded[spark].add(name)
    return name


@dataclass
class _Frozen:
    payload: bytes | str
    """The pickle, or the name of the session's file that holds it."""

    def __call__(self, argument: Any) -> Any:
        return self._function(argument)

    @cached_property
    def _function(self) -> Any:
        if isinstance(self.payload, bytes):
            function = pickle.loads(self.payload)
        else:
            from pyspark import SparkFiles  # A client-only install lacks it.

            with open(SparkFiles.get(self.payload), "rb") as file:
                function = pickle.load(file)
        after_imports()
        return function
