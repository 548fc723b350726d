"""Files and folders through Hadoop's file systems, so that a path means what it means to Spark."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import IllegalArgumentException
from pyspark.sql import SparkSession

from convprob_spark.errors import InputError, quote
from convprob_spark.spark_errors import root_cause


class Location:
    def __init__(self, spark: SparkSession, path: str) -> None:
        self._spark = spark
        self._hadoop: Any = spark._jvm.org.apache.hadoop  # type: ignore[union-attr]
        self._configuration = spark._jsparkSession.sessionState().newHadoopConf()
        self.given = str(path)
        with self._explained("use"):
            unqualified = self._hadoop.fs.Path(self.given)
            self._system = unqualified.getFileSystem(self._configuration)
            self._path = self._system.makeQualified(unqualified)
        if self.local_path is not None:
            self._system = self._system.getRawFileSystem()  # No checksum files beside ours.

    def _at(self, path: Any) -> "Location":
        other = object.__new__(Location)
        other.__dict__.update(self.__dict__, _path=path, given=path.toString())
        return other

    def __truediv__(self, name: str) -> "Location":
        return self._at(self._hadoop.fs.Path(self._path, name))

    def from_uri(self, uri: str) -> "Location":
        """A location on the same file system, from a percent-encoded URI such as Spark lists."""
        return self._at(self._hadoop.fs.Path(self._spark._jvm.java.net.URI(uri)))  # type: ignore[union-attr]

    def __str__(self) -> str:
        return str(self._path.toString())

    @property
    def name(self) -> str:
        return str(self._path.getName())

    @property
    def local_path(self) -> str | None:
        uri = self._path.toUri()
        return str(uri.getPath()) if uri.getScheme() == "file" else None

    def exists(self) -> bool:
        with self._explained("read"):
            return bool(self._system.exists(self._path))

    def is_vacant(self) -> bool:
        """Whether writing here would replace nothing: there is nothing, or an empty folder."""
        return not self.exists() or (self.is_folder() and not self.children())

    def is_folder(self) -> bool:
        return bool(self._system.isDirectory(self._path))

    def children(self) -> list["Location"]:
        with self._explained("list"):
            return sorted((self._at(status.getPath()) for status in self._system.listStatus(self._path)), key=str)

    def read(self, most: int = 2**31 - 9) -> bytes:
        """The file's first bytes, decompressed if its name says that it is compressed."""
        with self._explained("read"):
            codec = self._hadoop.io.compress.CompressionCodecFactory(self._configuration).getCodec(self._path)
            stream = self._system.open(self._path)
            try:
                return bytes((stream if codec is None else codec.createInputStream(stream)).readNBytes(most))
            finally:
                stream.close()

    def write(self, content: bytes) -> None:
        with self._explained("write"):
            stream = self._system.create(self._path, True)
            try:
                for start in range(0, len(content), 1 << 22):
                    stream.write(bytearray(content[start : start + (1 << 22)]))
            finally:
                stream.close()

    def sibling(self, purpose: str) -> "Location":
        """An unused name in the same folder, which Spark's readers pass over."""
        return self._at(self._hadoop.fs.Path(self._path.getParent(), f"_convprob-{purpose}-{uuid.uuid4().hex[:8]}"))

    def delete(self) -> None:
        self._system.delete(self._path, True)

    @contextmanager
    def replacing(self) -> Iterator["Location"]:
        """A place to write. It takes this location's name once it is whole, and is removed on a failure."""
        new, old = self.sibling("new"), self.sibling("old")
        try:
            yield new
            if self.exists():
                self._rename(old)
            try:
                new._rename(self)
            except BaseException:
                if old.exists() and not self.exists():
                    old._rename(self)
                raise
            old.delete()
            if self.local_path is not None:  # Spark would check the new file against the old one's checksum.
                self._at(self._hadoop.fs.Path(self._path.getParent(), f".{self.name}.crc")).delete()
        finally:
            new.delete()

    def _rename(self, target: "Location") -> None:
        with self._explained("write"):
            if not self._system.rename(self._path, target._path):
                raise InputError(f"Cannot rename {quote(self, 300)} to {quote(target, 300)}. Check the permissions.")

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (Py4JJavaError, IllegalArgumentException) as error:
            raise InputError(
                f"Cannot {verb} {quote(self.given, 300)}: {root_cause(error)}. Check the path and its permissions."
            ) from error
