"""Writing a DataFrame where the user asked. The old output stays until the new one is whole."""

import csv
import fnmatch
import gzip
import io
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog.names import column
from convprob_spark.clicklog.sources import HEADER, TABLE, named_format
from convprob_spark.errors import InputError, quote
from convprob_spark.storage import Location

MARKER = "_CONVPROB"
"""An empty file that marks a folder as an output of ours, which --overwrite may replace."""


def check_apart(output: Location, inputs: Sequence[Location]) -> None:
    """Refuse an output that is an input, holds one, or would be read as part of one."""
    target = _resolved(output)
    for source in map(_resolved, inputs):
        if (
            f"{source}/".startswith(f"{target}/")
            or f"{target}/".startswith(f"{source}/")
            or fnmatch.fnmatch(target, source)
        ):
            raise InputError(
                f"--output {quote(output.given, 300)} overlaps the input {quote(source, 300)}. Choose another."
            )


def _resolved(location: Location) -> str:
    return str(location) if location.local_path is None else os.path.realpath(location.local_path)


def _exists(path: str) -> InputError:
    return InputError(f"--output {quote(path, 300)} exists. Pass --overwrite, or choose another.")


def _check_path(spark: SparkSession, path: str, inputs: Sequence[str], overwrite: bool) -> None:
    target = Location(spark, path)
    check_apart(target, [Location(spark, source) for source in inputs if not source.startswith(TABLE)])
    if target.is_vacant():
        return
    if target.is_folder() and not (target / MARKER).exists():
        raise InputError(
            f"--output {quote(path, 300)} is a folder that is not an earlier output, so it is never replaced. "
            "Choose another, or remove it yourself."
        )
    if not overwrite:
        raise _exists(path)


@dataclass(frozen=True)
class FolderSink:
    """A folder of a few small files."""

    spark: SparkSession
    path: str
    overwrite: bool

    def check(self, inputs: Sequence[str] = ()) -> None:
        if self.path.startswith(TABLE):
            raise InputError(f"--output {quote(self.path)} is a table. Name a folder.")
        _check_path(self.spark, self.path, inputs, self.overwrite)
        probe = Location(self.spark, self.path).sibling("probe")  # Better now than after an hour's work.
        probe.write(b"")
        probe.delete()

    def write(self, files: Mapping[str, bytes]) -> None:
        with Location(self.spark, self.path).replacing() as draft:
            for name, content in {**files, MARKER: b""}.items():
                (draft / name).write(content)


@dataclass(frozen=True)
class Sink:
    path: str
    format: str | None = None
    overwrite: bool = False
    header: bool = True

    def check(self, spark: SparkSession, inputs: Sequence[str] = ()) -> None:
        """Fail before any work is done if the output cannot be written."""
        self._kind()
        if not self.path.startswith(TABLE):
            _check_path(spark, self.path, inputs, self.overwrite)
        elif self.path.lower() in (path.lower() for path in inputs):
            raise InputError(f"--output {quote(self.path)} is also the input. Choose another.")
        elif spark.catalog.tableExists(self.path.removeprefix(TABLE)) and not self.overwrite:
            raise _exists(self.path)

    def write(self, frame: DataFrame) -> None:
        if self.path.startswith(TABLE):
            frame.write.saveAsTable(self.path.removeprefix(TABLE), mode="overwrite" if self.overwrite else "error")
            return
        target = Location(frame.sparkSession, self.path)
        with target.replacing() as draft:
            if (
                draft.local_path is not None
                and named_format(self.path, None, "") not in (None, "parquet")
                and self._kind() != "parquet"
            ):
                self._write_one_file(frame, draft)
            else:
                self._write_folder(frame, draft, self.header, self._gzipped)
                (draft / MARKER).write(b"")

    def _kind(self) -> str:
        if self.path.lower().endswith((".bz2", ".deflate", ".lz4", ".snappy", ".zst", ".zip")):
            raise InputError(f"--output {quote(self.path, 300)}: the only compression for text is .gz. Use that.")
        return named_format(self.path, self.format, "--output-format") or "parquet"

    @property
    def _gzipped(self) -> bool:
        return self.path.lower().endswith(".gz")

    @property
    def _sep(self) -> str:
        return "\t" if self._kind() == "tsv" else ","

    def _write_folder(self, frame: DataFrame, folder: Location, header: bool, gzipped: bool) -> None:
        if self._kind() == "parquet":
            frame.write.parquet(str(folder))
            return
        options: dict[str, Any] = {
            "compression": "gzip" if gzipped else "none",
            # Spark's defaults would cut microseconds, trim spaces and leave out nulls.
            "timestampFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX",
            "timestampNTZFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSS",
        }
        if self._kind() == "jsonl":
            frame.write.options(ignoreNullFields=False, **options).json(str(folder))
            return
        nested = T.ArrayType | T.MapType | T.StructType | T.UserDefinedType
        flat = frame.withColumns(
            {f.name: F.to_json(column(f.name)) for f in frame.schema if isinstance(f.dataType, nested)}
        )
        options |= {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False, "escape": '"'}
        flat.write.options(header=header, sep=self._sep, **options).csv(str(folder))

    def _write_one_file(self, frame: DataFrame, file: Location) -> None:
        """The parts are written in parallel and then joined."""
        parts = file.sibling("parts")
        try:
            self._write_folder(frame, parts, header=False, gzipped=False)
            opener: Any = gzip.open if self._gzipped else open
            with opener(file.local_path, "wb") as whole:
                if self.header and self._kind() != "jsonl":
                    self._write_header(frame, whole)
                for part in sorted(parts.children(), key=lambda part: (len(part.name), part.name)):
                    if part.name.startswith("part-"):
                        with open(str(part.local_path), "rb") as piece:
                            shutil.copyfileobj(piece, whole)
        finally:
            parts.delete()

    def _write_header(self, frame: DataFrame, file: IO[bytes]) -> None:
        line = io.StringIO()
        headings = (field.metadata.get(HEADER, field.name) for field in frame.schema)
        csv.writer(line, delimiter=self._sep, lineterminator="\n").writerow(headings)
        file.write(line.getvalue().encode())
