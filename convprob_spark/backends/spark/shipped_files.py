"""Files that spark-submit was given with ``--files``."""

import os
from pathlib import Path
from urllib.parse import unquote

from pyspark import SparkFiles
from pyspark.sql import SparkSession

from convprob_spark.backends.spark.hadoop_location import HadoopLocation
from convprob_spark.storage.local import plain_path


def read_shipped(spark: SparkSession, name: str) -> bytes | None:
    """Return the content of the file that was shipped under this name, if there is one."""
    if os.path.exists(copy := SparkFiles.get(name)):
        return Path(copy).read_bytes()
    # In client mode YARN copies the files only to its containers, so the driver reads the originals.
    for entry in (spark.conf.get("spark.yarn.dist.files", None) or "").split(","):
        uri, _, alias = entry.partition("#")
        if name == unquote(alias or uri.rpartition("/")[2]):
            local = plain_path(uri.replace("local:", "file:", 1) if uri.startswith("local:") else uri)
            return HadoopLocation.at(spark, unquote(uri)).read() if local is None else Path(local).read_bytes()
    return None
