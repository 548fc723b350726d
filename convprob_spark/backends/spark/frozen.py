"""Pickle functions for Spark's Python workers."""

import hashlib
import pickle
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from pyspark import cloudpickle
from pyspark.sql import SparkSession

from convprob_spark.backends.spark.sessions import is_connect
from convprob_spark.backends.spark.worker import after_imports

_LARGEST_IN_PLAN = 40 << 20
"""A plan for Spark Connect must fit in a message of 128 MiB, and may hold a function more than once."""

_uploaded: WeakKeyDictionary[SparkSession, set[str]] = WeakKeyDictionary()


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
