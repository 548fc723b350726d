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
        """The values in the names of the file's folders, like day=3, below those that the root names."""
        depth = str(self.root).rstrip("/").count("/")
        folders = [] if self.is_recursive else str(file).split("/")[depth + 1 : -1]
        pairs = (folder.partition("=") for folder in folders)
        return {unquote(name): unquote(value) for name, equals, value in pairs if name and equals}


@dataclass(frozen=True)
class LineTest:
    """Picks out lines of a text file."""

    needle: str
    """Text that every such line contains."""
    pattern: str
    """A regular expression for Java. Without its possessive marks, ``*+``, it means the same to RE2."""


@dataclass(frozen=True)
class OddLines:
    """The start of one line of each kind that a file has."""

    too_long: bytes | None = None
    not_utf8: bytes | None = None
    matching: bytes | None = None


@dataclass(frozen=True)
class CsvLayout:
    """Every column is text, and an empty cell is null.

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
        """A row is left out if its first filled cell is in the first set, and its unspaced text is in the second."""
        filled = [[text for cell in row[: len(self.fields)] if (text := cell.strip(BLANKS))] for row in self.skipped]
        return {"", *(row[0] for row in filled if row)}, {"", *(unspaced("".join(row)) for row in filled)}


def unspaced(text: str) -> str:
    return re.sub(f"[{BLANKS}]", "", text)


@dataclass(frozen=True)
class JsonLayout:
    """A reader sorts the columns by name. If any line is malformed, it adds the column ``BAD_LINE``."""

    charset: Charset
    is_array: bool
    first_keys: list[str]
    """The keys of the first record."""


@dataclass(frozen=True)
class FileFormat:
    """How to write files."""

    kind: str
    """csv, tsv, jsonl or parquet."""
    header: bool = True
    gzipped: bool = False

    @property
    def sep(self) -> str:
        return "\t" if self.kind == "tsv" else ","
