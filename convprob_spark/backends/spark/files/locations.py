"""Choose the ``Location`` for a path, so that the path means what it means to Spark."""

import tempfile
import uuid
from pathlib import Path
from weakref import WeakKeyDictionary

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from convprob_spark.backends.site import on_databricks
from convprob_spark.backends.spark.files.hadoop import HadoopLocation
from convprob_spark.backends.spark.files.remote import RemoteLocation
from convprob_spark.backends.spark.sessions import is_connect
from convprob_spark.errors import InputError
from convprob_spark.io.storage.local import LocalLocation, plain_path
from convprob_spark.io.storage.location import Location

_VOLUMES = "/Volumes/"
_same_machine: WeakKeyDictionary[SparkSession, bool] = WeakKeyDictionary()


def locate(spark: SparkSession, path: str) -> Location:
    """Locate a path. Spark Connect has no file operations, so the client does them if it sees the server's files."""
    # Hadoop's own interface has no credentials for a Volume, so that is always reached through its mount.
    if on_databricks() and (mounted := plain_path(path.removeprefix("dbfs:")) or "").startswith(_VOLUMES):
        return LocalLocation.at(mounted, path)
    if not is_connect(spark):
        return HadoopLocation.at(spark, path)
    if (plain := plain_path(path)) is not None and _shares_files(spark):
        return LocalLocation.at(plain, path)
    return RemoteLocation(spark, path)


def _shares_files(spark: SparkSession) -> bool:
    """Whether the server sees this machine's files. Even one on ``localhost`` may be in a container, so probe it."""
    if spark not in _same_machine:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, uuid.uuid4().hex)
            probe.write_text("probe")
            try:
                _same_machine[spark] = RemoteLocation(spark, str(probe)).exists()
            except (InputError, PySparkException):  # A server may refuse to look there at all.
                _same_machine[spark] = False
    return _same_machine[spark]
