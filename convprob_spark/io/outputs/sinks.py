"""Write a table, a folder of small files, or an HTML page to the path that the user gave."""

import csv
import gzip
import io
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pyarrow as pa

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.table import ROWS, Table, TimeRange, Totals
from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.fields import HEADER, note
from convprob_spark.io.formats.layouts import FileFormat
from convprob_spark.io.formats.paths import TABLE, named_format, table_name
from convprob_spark.io.outputs.targets import (
    check_apart,
    check_delta,
    check_ordinary_file,
    check_overwrite,
    check_path,
    check_table,
    mark,
)
from convprob_spark.io.outputs.workbook import check_size, workbook_bytes
from convprob_spark.io.storage.drafts import Draft, drafting
from convprob_spark.io.storage.local import real_path
from convprob_spark.io.storage.location import Location

_ONLY_ROWS = Totals()
_WORKBOOK = "xlsx"
_UNWRITTEN = re.compile(
    r"\.(xls[mb]?|ods|numbers|avro|orc|arrow|feather|txt|xml|ya?ml|html?|pdf|docx?|md|db|sqlite3?|duckdb|sql|pkl|pickle|"
    r"h5|hdf5|npy|npz|rds|dta|sav|png|svg|tar|tgz|xz|7z|rar)(\.gz)?$|\.xlsx\.gz$",
    re.IGNORECASE,
)
"""The endings of other formats. Any other dot, as in scores.v2, is part of a folder's name."""


@dataclass(frozen=True)
class FolderSink:
    """A folder of a few small files."""

    backend: Backend
    path: str
    overwrite: bool

    def check(self, inputs: Sequence[str] = ()) -> None:
        if self.path.startswith(TABLE):
            raise InputError(f"--output {quote(self.path)} is a table. Name a folder.")
        check_apart(self.backend, self.path, "--output", inputs)
        target = self.backend.locate(self.path)
        check_path(target, self.overwrite)
        with drafting(target):  # Fail now if the path is not writable, and not after an hour's work.
            pass

    def write(self, files: Mapping[str, bytes]) -> None:
        with drafting(self.backend.locate(self.path)) as draft:
            for name, content in files.items():
                (draft.new / name).write(content)
            mark(draft.new, files)
            _publish(draft, self.overwrite)


def _publish(draft: Draft, overwrite: bool, flag: str = "--output") -> None:
    check_path(draft.target, overwrite, flag)  # Again: someone may have put something there during the run.
    draft.publish()


@dataclass(frozen=True)
class Sink:
    backend: Backend
    path: str
    format: str | None = None
    overwrite: bool = False
    header: bool = True
    part: TimeRange | None = None
    """The range of rows to replace in a Delta table, or None to replace them all."""
    signature: str = "p_conversion"
    """The column that identifies an existing table as an earlier output."""
    flag: str = "--output"

    @cached_property
    def file_format(self) -> FileFormat:
        if self.path.lower().endswith((".bz2", ".deflate", ".lz4", ".snappy", ".zst", ".zip")):
            raise InputError(f"{self.flag} {quote(self.path, 300)}: the only compression for text is .gz. Use that.")
        is_by_ending = self.format is None and not self.path.startswith(TABLE)
        if is_by_ending and (ending := _UNWRITTEN.search(self.path)):
            raise InputError(
                f"{self.flag} {quote(self.path, 300)}: convprob does not write {ending[0]} files. End the path in "
                ".csv, .tsv, .jsonl, .xlsx or .parquet."
            )
        if is_by_ending and self.path.lower().endswith(f".{_WORKBOOK}"):
            return FileFormat(_WORKBOOK, self.header)
        kind = named_format(self.path, self.format, "--output-format") or "parquet"
        return FileFormat(kind, self.header, self.path.lower().endswith(".gz"))

    @cached_property
    def _is_delta(self) -> bool:
        """Whether to write Delta. A catalog table gets the session's default format, unless a range needs Delta."""
        in_part = self.part is not None and self.path.startswith(TABLE)
        named = self.file_format.kind == "delta"
        return named or (self.format is None and (in_part or self.backend.delta(self.path).is_delta()))

    def check(self, inputs: Sequence[str] = ()) -> None:
        """Fail before any work is done if the output cannot be written."""
        check_apart(self.backend, self.path, self.flag, inputs)
        if self._is_delta:
            exists = check_delta(self.backend, self.path, self.flag, self.part.column if self.part else self.signature)
            if exists and self.part is None:
                check_overwrite(self.path, self.overwrite, self.flag)
        elif self.path.startswith(TABLE):
            check_table(self.backend, self.path, self.overwrite, self.signature, self.flag)
        else:
            check_path(self.backend.locate(self.path), self.overwrite, self.flag)

    def write(self, table: Table, totals: Totals = _ONLY_ROWS) -> dict[str, float]:
        """Write the table, and return its ``totals``."""
        if self._is_delta:
            return self.backend.delta(self.path).write(table, self.part, totals)
        if self.path.startswith(TABLE):
            target = self.backend.catalog(table_name(self.path))
            target.write(table, None if self.format is None else self.file_format, self.overwrite)
            return target.read().totals(totals)
        return (self._write_workbook if self.file_format.kind == _WORKBOOK else self._write_files)(table, totals)

    def _write_workbook(self, table: Table, totals: Totals) -> dict[str, float]:
        written, target = table.totals(totals), self.backend.locate(self.path)
        check_size(written[ROWS], len(table.schema))
        content = workbook_bytes(table.collect(), _headings(table.schema) if self.header else None)
        if not target.can_rename:
            raise InputError(f"Spark Connect cannot write the file {quote(self.path, 300)}. Name a path in a Volume.")
        with drafting(target) as draft:
            draft.new.write(content)
            _publish(draft, self.overwrite, self.flag)
        return written

    def _write_files(self, table: Table, totals: Totals) -> dict[str, float]:
        target, format = self.backend.locate(self.path), self.file_format
        if not target.can_rename:  # ``check`` has made sure that the path is vacant.
            (target / "_temporary").delete()  # Hadoop would commit a killed run's finished tasks along with ours.
            return self.backend.write_files(table, target, format, totals)
        is_text = named_format(self.path, None, "") not in (None, "parquet") and format.kind != "parquet"
        with drafting(target) as draft:
            if is_text and target.local_path is not None:  # One file: parts are written in parallel, and then joined.
                bare = replace(format, header=False, gzipped=False)
                written = self.backend.write_files(table, draft.scratch, bare, totals)
                _join_parts(draft, format, table.schema)
            else:
                written = self.backend.write_files(table, draft.new, format, totals)
                mark(draft.new)
            _publish(draft, self.overwrite, self.flag)
        return written


def _headings(schema: pa.Schema) -> list[str]:
    return [field.name if (own := note(field, HEADER)) is None else own for field in schema]


def _join_parts(draft: Draft, format: FileFormat, schema: pa.Schema) -> None:
    opener: Any = gzip.open if format.gzipped else open
    with opener(draft.new.local_path, "wb") as whole:
        if format.header and format.kind != "jsonl":
            line = io.StringIO()
            csv.writer(line, delimiter=format.sep, lineterminator="\n").writerow(_headings(schema))
            whole.write(line.getvalue().encode())
        for part in sorted(draft.scratch.children(), key=lambda part: (len(part.name), part.name)):
            if part.name.startswith("part-"):
                with open(str(part.local_path), "rb") as piece:
                    shutil.copyfileobj(piece, whole)


def page_target(backend: Backend, path: str, flag: str, overwrite: bool, model: str | None = None) -> Location:
    """Check that a page may be written to ``path``, outside the folder ``model``, and return its location."""
    target = None if path.startswith(TABLE) else _real_location(backend, path)
    if target is None or (target.exists() and target.is_folder()):
        raise InputError(f"{flag} {quote(path, 300)} is not a file. Name one, like report.html.")
    if model is not None and f"{target}/".startswith(f"{str(_real_location(backend, model)).rstrip('/')}/"):
        raise InputError(f"{flag} {quote(path, 300)} is inside the model's folder. Choose another.")
    if target.exists():
        check_ordinary_file(target, flag)
        check_overwrite(path, overwrite, flag)
    return target


def _real_location(backend: Backend, path: str) -> Location:
    """The location after any symbolic links."""
    location = backend.locate(path)
    if location.local_path is None or (real := real_path(location.local_path)) == location.local_path:
        return location
    followed = backend.locate(real)
    followed.given = path
    return followed


def write_page(target: Location, page: bytes) -> None:
    with drafting(target) as draft:
        draft.new.write(page)
        draft.publish()
