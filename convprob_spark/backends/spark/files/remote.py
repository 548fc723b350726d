"""Under Spark Connect, a path that only the server has. It is reached through Spark's readers and writers.

They do not show empty files or those whose names start with ``_`` or ``.``, they choose the names of the files
that they write, and they cannot rename.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from posixpath import commonpath
from urllib.parse import unquote, urlparse

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from convprob_spark.backends.spark.blocks.packing import PIECE_BYTES
from convprob_spark.backends.spark.worker import frozen
from convprob_spark.errors import InputError, quote, root_cause
from convprob_spark.io.storage.location import Location, literal

_ARRAYS = "name string, `values` array<double>"


@dataclass
class RemoteLocation(Location):
    spark: SparkSession
    given: str
    can_rename = False

    def __truediv__(self, name: str) -> Location:
        return RemoteLocation(self.spark, f"{self}/{name}")

    def from_uri(self, uri: str) -> Location:
        """Locate a URI. Spark spells one file as either ``file:/a`` or ``file:///a``."""
        return RemoteLocation(self.spark, unquote(re.sub(r"^(\w+):/(?!/)", r"\1:///", uri)))

    def __str__(self) -> str:
        return self.given.rstrip("/")

    @property
    def parent(self) -> Location:
        return RemoteLocation(self.spark, str(self).rpartition("/")[0] or ".")

    def _files(self) -> DataFrame:
        return self.spark.read.format("binaryFile").option("recursiveFileLookup", True).load(literal(str(self)))

    def _listed(self) -> list[str] | None:
        try:
            return self._files().inputFiles()
        except AnalysisException as error:
            if "PATH_NOT_FOUND" in str(error):
                return None
            raise self.cannot("read", root_cause(error)) from error

    def exists(self) -> bool:
        return self._listed() is not None

    def is_folder(self) -> bool:
        files = self._listed()
        return files is not None and not (len(files) == 1 and unquote(files[0]).endswith(f"/{self.name}"))

    def children(self) -> list[Location]:
        # The server answers with full URIs, which need not start as this path does. They hold its last part.
        files = [unquote(urlparse(file).path) for file in self._listed() or []]
        prefix = f"{commonpath(files or ['/'])}/".rpartition(f"/{self.name}/")[0] + f"/{self.name}/"
        names = {file.removeprefix(prefix).partition("/")[0] for file in files}
        return [self / name for name in sorted(names)]

    def head(self, most: int) -> bytes:
        """Read the file's first whole lines. Cast to binary, a line keeps its bytes whatever its encoding."""
        lines = self.spark.read.text(literal(str(self)), lineSep="\n").select(F.col("value").cast("binary"))
        cut = lines.select(F.substring("value", 1, most)).limit(max(most // 200, 1))
        return b"".join(bytes(row[0]) + b"\n" for row in cut.collect())[:most]

    def read(self) -> bytes:
        starts = F.sequence(F.lit(1), F.greatest(F.length("content"), F.lit(1)), F.lit(PIECE_BYTES))
        pieces = F.transform(starts, lambda start: F.col("content").substr(start, F.lit(PIECE_BYTES)))
        return b"".join(bytes(row[0]) for row in self._files().select(F.explode(pieces)).collect())

    def write_part(self, name: str, content: bytes) -> None:
        """Write a part of a model: a line of text, or the Parquet file of its arrays."""
        if name.endswith(".parquet"):
            self.write_frame(_arrays_frame(self.spark, content), "parquet")
        else:
            self.write_frame(self.spark.createDataFrame([(content.decode().strip(),)], "value string"), "text")

    def write_frame(self, frame: DataFrame, kind: str) -> None:
        """Make this a folder with one part file."""
        frame.coalesce(1).write.format(kind).mode("overwrite").save(str(self))

    def delete(self) -> None:
        """Empty the folder. Spark's writers cannot remove the folder itself."""
        if self.exists():
            self.write_frame(self.spark.range(0).select(F.lit("")), "text")

    def write(self, content: bytes) -> None:
        raise self._unreachable()

    def rename(self, target: Location) -> None:
        raise self._unreachable()

    def _unreachable(self) -> InputError:
        return InputError(
            f"Spark Connect cannot write a file by name, and this client does not see {quote(self.given, 300)}. "
            "Choose a path that the client and the server both have, such as a Volume."
        )


def _arrays_frame(spark: SparkSession, content: bytes) -> DataFrame:
    """Make a frame of a model's arrays. A large array would not fit in a message, so a worker unpacks the file."""
    if len(content) <= PIECE_BYTES:
        return spark.createDataFrame(pq.read_table(pa.BufferReader(content)).to_pandas(), _ARRAYS)
    return spark.range(0, 1, 1, 1).mapInArrow(frozen(partial(_array_rows, content), spark), _ARRAYS)


def _array_rows(content: bytes, _: object) -> Iterator[pa.RecordBatch]:
    yield from pq.ParquetFile(pa.BufferReader(content)).iter_batches(batch_size=1)
