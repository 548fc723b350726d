"""Writing a DataFrame where the user asked. The old output stays until the new one is whole."""

import csv
import gzip
import io
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Any

from pyspark.sql import Column, DataFrame, DataFrameWriter, Observation, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog.delta import TABLE, DeltaTable, table_name
from convprob_spark.clicklog.names import HEADER, column
from convprob_spark.clicklog.ranges import CLICKED_AT, ClickRange
from convprob_spark.clicklog.sources import named_format
from convprob_spark.clicklog.targets import already_there, check_apart, check_delta, check_path, check_table, mark
from convprob_spark.errors import InputError, quote
from convprob_spark.storage import Location, locate
from convprob_spark.storage.drafts import Draft, drafting

_SPARK_FORMATS: dict[str | None, str] = {"jsonl": "json", "tsv": "csv"}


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
        with drafting(target):  # If it cannot be written, better to hear now than after an hour's work.
            pass

    def write(self, files: Mapping[str, bytes]) -> None:
        with drafting(locate(self.spark, self.path)) as draft:
            for name, content in files.items():
                (draft.new / name).write(content)
            mark(draft.new, files)
            _publish(draft, self.overwrite)


def _publish(draft: Draft, overwrite: bool, flag: str = "--output") -> None:
    check_path(draft.target, overwrite, flag)  # Again: someone may have put something there during the run.
    draft.publish()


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
    """A column by which a table is known for an earlier output."""
    flag: str = "--output"

    @cached_property
    def _delta(self) -> DeltaTable | None:
        """A catalog table is written in the session's default format, unless it must be Delta."""
        table, kind = DeltaTable(self.spark, self.path), named_format(self.path, self.format, "--output-format")
        in_part = self.part is not None and self.path.startswith(TABLE)
        return table if kind == "delta" or (self.format is None and (in_part or table.is_delta())) else None

    def check(self, inputs: Sequence[str] = ()) -> None:
        """Fail before any work is done if the output cannot be written."""
        self._kind()
        check_apart(self.spark, self.path, self.flag, inputs)
        if self._delta is not None:
            exists = check_delta(self._delta, self.flag, CLICKED_AT if self.part else self.signature)
            if exists and not self.overwrite and self.part is None:
                raise already_there(self.path, self.flag)
        elif not self.path.startswith(TABLE):
            check_path(locate(self.spark, self.path), self.overwrite, self.flag)
        else:
            check_table(self.spark, self.path, self.overwrite, self.signature, self.flag)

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
            name, kind = table_name(self.path), self.format and self._kind()
            writer = frame.write if kind in (None, "parquet") else self._text_writer(frame, self.header, gzipped=False)
            writer.saveAsTable(name, _SPARK_FORMATS.get(kind, kind), mode="overwrite" if self.overwrite else "error")
            return self.spark.table(name)
        condition = None if self.part is None else self.part.condition
        self._delta.write(frame, condition)
        return self._delta.read(None).where(condition or "true")

    def _write_files(self, frame: DataFrame) -> None:
        target = locate(self.spark, self.path)
        if not target.can_rename:  # Then ``check`` has found it vacant.
            (target / "_temporary").delete()  # Hadoop would commit a killed run's finished tasks along with ours.
            self._write_folder(frame, target, self.header, self._gzipped)
            return
        is_text = named_format(self.path, None, "") not in (None, "parquet") and self._kind() != "parquet"
        with drafting(target) as draft:
            if is_text and target.local_path is not None:
                self._write_one_file(frame, draft.new, draft.scratch)
            else:
                self._write_folder(frame, draft.new, self.header, self._gzipped)
                mark(draft.new)
            _publish(draft, self.overwrite, self.flag)

    def _kind(self) -> str:
        if self.path.lower().endswith((".bz2", ".deflate", ".lz4", ".snappy", ".zst", ".zip")):
            raise InputError(f"{self.flag} {quote(self.path, 300)}: the only compression for text is .gz. Use that.")
        return named_format(self.path, self.format, "--output-format") or "parquet"

    @property
    def _gzipped(self) -> bool:
        return self.path.lower().endswith(".gz")

    @property
    def _sep(self) -> str:
        return "\t" if self._kind() == "tsv" else ","

    def _write_folder(self, frame: DataFrame, folder: Location, header: bool, gzipped: bool) -> None:
        kind = self._kind()
        writer = frame.write if kind == "parquet" else self._text_writer(frame, header, gzipped)
        writer.save(str(folder), _SPARK_FORMATS.get(kind, kind), mode="append")

    def _text_writer(self, frame: DataFrame, header: bool, gzipped: bool) -> DataFrameWriter:
        options: dict[str, Any] = {
            "compression": "gzip" if gzipped else "none",
            # Spark's defaults would cut microseconds, trim spaces and leave out nulls.
            "timestampFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX",
            "timestampNTZFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSS",
        }
        if self._kind() == "jsonl":
            return frame.write.options(ignoreNullFields=False, **options)
        nested = T.ArrayType | T.MapType | T.StructType | T.UserDefinedType
        texts = {f.name: F.to_json(column(f.name)) for f in frame.schema if isinstance(f.dataType, nested)}
        flat = frame.withColumns(texts) if texts else frame
        options |= {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False, "escape": '"'}
        return flat.write.options(header=header, sep=self._sep, **options)

    def _write_one_file(self, frame: DataFrame, file: Location, parts: Location) -> None:
        """The parts are written in parallel and then joined."""
        self._write_folder(frame, parts, header=False, gzipped=False)
        opener: Any = gzip.open if self._gzipped else open
        with opener(file.local_path, "wb") as whole:
            if self.header and self._kind() != "jsonl":
                self._write_header(frame, whole)
            for part in sorted(parts.children(), key=lambda part: (len(part.name), part.name)):
                if part.name.startswith("part-"):
                    with open(str(part.local_path), "rb") as piece:
                        shutil.copyfileobj(piece, whole)

    def _write_header(self, frame: DataFrame, file: IO[bytes]) -> None:
        line = io.StringIO()
        headings = (field.metadata.get(HEADER, field.name) for field in frame.schema)
        csv.writer(line, delimiter=self._sep, lineterminator="\n").writerow(headings)
        file.write(line.getvalue().encode())
