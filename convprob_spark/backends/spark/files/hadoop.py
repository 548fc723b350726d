"""Paths on Hadoop's file systems, through the driver's JVM, and the files that ``spark-submit --files`` ships."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark import SparkFiles
from pyspark.errors import IllegalArgumentException
from pyspark.sql import SparkSession

from convprob_spark.backends.spark.errors import store_failure
from convprob_spark.errors import root_cause
from convprob_spark.io.storage.local import plain_path
from convprob_spark.io.storage.location import Location

_CHUNK = 1 << 22
_OBJECT_STORES = ("s3", "s3a", "s3n", "gs", "wasb", "wasbs", "oss", "obs", "cos", "cosn", "swift", "dbfs")


@dataclass
class HadoopLocation(Location):
    given: str
    _jvm: Any
    _configuration: Any
    _system: Any = None
    _path: Any = None
    is_object_store: bool = False

    @classmethod
    def at(cls, spark: SparkSession, path: str) -> "HadoopLocation":
        self = cls(path, spark._jvm, spark._jsparkSession.sessionState().newHadoopConf())
        with self._clear_errors("use"):
            unqualified = self._new_path(path)
            self._system = unqualified.getFileSystem(self._configuration)
            self._path = self._system.makeQualified(unqualified)
        self.is_object_store = self._path.toUri().getScheme() in _OBJECT_STORES
        if self.local_path is not None:
            self._system = self._system.getRawFileSystem()  # No checksum files beside ours.
        return self

    def _new_path(self, *parts: Any) -> Any:
        return self._jvm.org.apache.hadoop.fs.Path(*parts)

    def _at(self, path: Any) -> Location:
        return replace(self, _path=path, given=path.toString().removeprefix("file:"))

    def __truediv__(self, name: str) -> Location:
        return self._at(self._new_path(self._path, name))

    def from_uri(self, uri: str) -> Location:
        return self._at(self._new_path(self._jvm.java.net.URI(uri)))

    def __str__(self) -> str:
        return str(self._path.toString())

    @property
    def parent(self) -> Location:
        return self._at(self._path.getParent() or self._path)

    @property
    def local_path(self) -> str | None:
        uri = self._path.toUri()
        return str(uri.getPath()) if uri.getScheme() == "file" else None

    def exists(self) -> bool:
        with self._clear_errors("read"):
            return bool(self._system.exists(self._path))

    def is_folder(self) -> bool:
        with self._clear_errors("read"):
            return bool(self._system.isDirectory(self._path))

    def children(self) -> list[Location]:
        with self._clear_errors("list"):
            try:
                statuses = self._system.listStatus(self._path)
            except Py4JJavaError:
                if self.is_object_store and not self.exists():  # There, a folder goes with its last file.
                    return []
                raise
            return sorted((self._at(status.getPath()) for status in statuses), key=str)

    def head(self, most: int) -> bytes:
        with self._clear_errors("read"):
            codecs = self._jvm.org.apache.hadoop.io.compress.CompressionCodecFactory(self._configuration)
            codec, stream = codecs.getCodec(self._path), self._system.open(self._path)
            try:
                plain = stream if codec is None else codec.createInputStream(stream)
                io = self._jvm.org.apache.commons.io  # Java 8 has no readNBytes.
                return bytes(io.IOUtils.toByteArray(io.input.BoundedInputStream(plain, most)))
            finally:
                stream.close()

    def read(self) -> bytes:
        return self.head(2**31 - 9)

    def write(self, content: bytes) -> None:
        with self._clear_errors("write"):
            stream = self._system.create(self._path, True)
            try:
                for start in range(0, len(content), _CHUNK):
                    stream.write(bytearray(content[start : start + _CHUNK]))
            finally:
                stream.close()

    def delete(self) -> None:
        with self._clear_errors("delete"):
            self._system.delete(self._path, True)

    def rename(self, target: Location) -> None:
        assert isinstance(target, HadoopLocation)
        with self._clear_errors("write"):
            if not self._system.rename(self._path, target._path):
                raise target.cannot("write", "a rename was refused")

    @contextmanager
    def _clear_errors(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (Py4JJavaError, IllegalArgumentException) as error:
            raise store_failure(error, self.given) or self.cannot(verb, root_cause(error)) from error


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
