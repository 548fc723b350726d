"""Descriptions of files, which ``sources`` and ``outputs`` work out and a backend follows."""

import re
from dataclasses import dataclass
from urllib.parse import unquote

import pyarrow as pa

from convprob_spark.events.columns.text import BLANKS
from convprob_spark.io.formats.charsets import Charset
from convprob_spark.io.formats.dialect import Dialect, Row
from convprob_spark.io.storage.location import Location


@dataclass(frozen=True)
class Listing:
    """The files that a path names."""

    root: Location
    """A file, a folder, or a glob."""
    files: list[Location]
    is_recursive: bool = False
    """Whether the files are in subfolders that are not partitions."""

    def partition(self, file: Location) -> dict[str, str]:
        """The partition values in the file's folder names, like day=3, below the root."""
        depth = str(self.root).rstrip("/").count("/")
        folders = [] if self.is_recursive else str(file).split("/")[depth + 1 : -1]
        pairs = (folder.partition("=") for folder in folders)
        return {unquote(name): unquote(value) for name, equals, value in pairs if name and equals}


@dataclass(frozen=True)
class LineTest:
    """A test that selects lines of a text file."""

    needle: str
    """Text that every selected line contains, for a quick first check."""
    pattern: str
    """A regular expression for Java. Without its possessive marks, ``*+``, it means the same to RE2."""


@dataclass(frozen=True)
class OddLines:
    """For each kind of unusual line that a file has, the start of one example."""

    too_long: bytes | None = None
    not_utf8: bytes | None = None
    matching: bytes | None = None


@dataclass(frozen=True)
class CsvLayout:
    """How to read a CSV file. Every column is text, and an empty cell is null.

    A reader adds the column ``BAD_LINE``, and leaves out the rows that are blank or that repeat one of ``skipped``.
    """

    fields: list[pa.Field]
    charset: Charset
    dialect: Dialect
    has_header: bool
    skipped: list[Row]
    """The titles, the header and the footer."""
    across_lines: bool = False
    """Whether a quoted value may hold a line end."""

    def skipped_marks(self) -> tuple[set[str], set[str]]:
        """Return the first filled cells and the ``unspaced`` texts of the rows to skip. A row must match both."""
        filled = [[text for cell in row[: len(self.fields)] if (text := cell.strip(BLANKS))] for row in self.skipped]
        return {"", *(row[0] for row in filled if row)}, {"", *(unspaced("".join(row)) for row in filled)}


def unspaced(text: str) -> str:
    return re.sub(f"[{BLANKS}]", "", text)


@dataclass(frozen=True)
class JsonLayout:
    """How to read JSON. A reader sorts the columns by name, and adds ``BAD_LINE`` if any line is malformed."""

    charset: Charset
    is_array: bool
    first_keys: list[str]
    """The keys of the first record."""


@dataclass(frozen=True)
class FileFormat:
    """How to write files."""

    kind: str
    """csv, tsv, jsonl or parquet. A workbook is xlsx, which no backend is given."""
    header: bool = True
    gzipped: bool = False

    @property
    def sep(self) -> str:
        return "\t" if self.kind == "tsv" else ","
