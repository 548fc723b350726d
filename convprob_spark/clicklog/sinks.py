"""Writing a DataFrame where the user asked. The old output stays until the new one is whole."""

import csv
import gzip
import io
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Any

from pyspark.sql import Column, DataFrame, Observation, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog.delta import TABLE, DeltaTable, table_name
from convprob_spark.clicklog.names import column
from convprob_spark.clicklog.ranges import CLICKED_AT, ClickRange
from convprob_spark.clicklog.sources import HEADER, named_format
from convprob_spark.clicklog.targets import MARKER, already_there, check_apart, check_delta, check_path
from convprob_spark.errors import InputError, quote
from convprob_spark.storage import Location, locate


@dataclass(frozen=True)
class FolderSink:
    """A folder of a few small files."""

    spark: SparkSession
    path: str
    overwrite: bool

    def check(self, inputs: Sequence[str] = ()) -> None:
        if self.path.startswith(TABLE):
            raise InputError(f"--output {quote(self.path)} is a table. Name a folder.")
        check_apart(self.spark, self.path, "--output", inputs)
        target = locate(self.spark, self.path)
        check_path(target, self.overwrite)
        probe = target.sibling("probe")  # Better now than after an hour's work.
        probe.write(b"")
        probe.delete()

    def write(self, files: Mapping[str, bytes]) -> None:
        with locate(self.spark, self.path).replacing() as draft:
            for name, content in {**files, MARKER: b""}.items():
                (draft / name).write(content)


@dataclass(frozen=True)
class Sink:
    spark: SparkSession
    path: str
    format: str | None = None
    overwrite: bool = False
    header: bool = True
    part: ClickRange | None = None
    """In a Delta table, the only rows that are replaced."""
    signature: str = "p_conversion"
    """A column by which a Delta table is known for an earlier output."""

    @cached_property
    def _delta(self) -> DeltaTable | None:
        """A catalog table is written in the session's default format, unless it must be Delta."""
        table, kind = DeltaTable(self.spark, self.path), named_format(self.path, self.format, "--output-format")
        in_part = self.part is not None and self.path.startswith(TABLE)
        return table if kind == "delta" or (self.format is None and (in_part or table.is_delta())) else None

    def check(self, inputs: Sequence[str] = ()) -> None:
        """Fail before any work is done if the output cannot be written."""
        self._kind()
        check_apart(self.spark, self.path, "--output", inputs)
        if self._delta is not None:
            exists = check_delta(self._delta, "--output", CLICKED_AT if self.part else self.signature)
            if exists and not self.overwrite and self.part is None:
                raise already_there(self.path)
        elif not self.path.startswith(TABLE):
            check_path(locate(self.spark, self.path), self.overwrite)
        elif self.spark.catalog.tableExists(table_name(self.path)) and not self.overwrite:
            raise already_there(self.path)

    def write(self, frame: DataFrame, *totals: Column) -> list[Any]:
        """Returns the ``totals`` of what was written."""
        if self.path.startswith(TABLE) or self._delta is not None:
            written = self._write_table(frame)  # Read back: an Observation would hang if a writer ran its own plan.
            return list(written.agg(*totals).collect()[0]) if totals else []
        if not totals:
            self._write_files(frame)
            return []
        seen = Observation()
        self._write_files(frame.observe(seen, *(total.alias(f"total{j}") for j, total in enumerate(totals))))
        return [seen.get[f"total{j}"] for j in range(len(totals))]

    def _write_table(self, frame: DataFrame) -> DataFrame:
        if self._delta is None:
            name, kind = (
                table_name(self.path),
                self.format and self._kind().replace("jsonl", "json").replace("tsv", "csv"),
            )
            frame.write.saveAsTable(name, kind, mode="overwrite" if self.overwrite else "error")
            return self.spark.table(name)
        condition = None if self.part is None else self.part.condition
        self._delta.write(frame, condition)
        return self._delta.read(None).where(condition or "true")

    def _write_files(self, frame: DataFrame) -> None:
        target = locate(self.spark, self.path)
        if not target.can_rename:  # Then ``check`` has found it vacant.
            self._write_folder(frame, target, self.header, self._gzipped)
            return
        is_text = named_format(self.path, None, "") not in (None, "parquet") and self._kind() != "parquet"
        with target.replacing() as draft:
            if is_text and draft.local_path is not None:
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
            frame.write.parquet(str(folder), mode="append")
            return
        options: dict[str, Any] = {
            "compression": "gzip" if gzipped else "none",
            # Spark's defaults would cut microseconds, trim spaces and leave out nulls.
            "timestampFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX",
            "timestampNTZFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSS",
        }
        if self._kind() == "jsonl":
            frame.write.options(ignoreNullFields=False, **options).json(str(folder), mode="append")
            return
        nested = T.ArrayType | T.MapType | T.StructType | T.UserDefinedType
        texts = {f.name: F.to_json(column(f.name)) for f in frame.schema if isinstance(f.dataType, nested)}
        flat = frame.withColumns(texts) if texts else frame
        options |= {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False, "escape": '"'}
        flat.write.options(header=header, sep=self._sep, **options).csv(str(folder), mode="append")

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
