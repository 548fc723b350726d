"""How a delimited text file is written, from its first bytes. No Spark."""

import codecs
import csv
import io
from dataclasses import dataclass

from convprob_spark.errors import InputError, quote

HEAD_BYTES = 1 << 20


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about a file. None means that it is to be detected."""

    format: str | None = None
    sep: str | None = None
    encoding: str | None = None
    columns: tuple[str, ...] = ()
    """The names, for a file without a header."""


@dataclass(frozen=True)
class Dialect:
    encoding: str
    sep: str
    header: tuple[str, ...]
    multiline: bool
    """Whether the file must be read in one piece: a line break is not always the end of a row."""


def sniff(head: bytes, path: str, options: ReadOptions) -> Dialect | None:
    """None for an empty file."""
    encoding = _encoding(head, options.encoding)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head).removeprefix("\ufeff")
    except UnicodeError as error:
        raise InputError(
            f"{quote(path, 300)} is not {encoding} text. Pass --encoding, for example cp1252, or --format."
        ) from error
    if not text.strip():
        return None

    seps = [_separator(options.sep)] if options.sep else list("\t,;|")
    try:
        sep = max(seps, key=lambda candidate: _evidence(_rows(text[:20_000], candidate)))
        rows = _rows(text, sep)
    except csv.Error as error:
        raise InputError(
            f"{quote(path, 300)} is not delimited text ({error}). Check its quotes, or --format."
        ) from error
    if options.columns and len(options.columns) != len(rows[0]):
        raise InputError(
            f"--columns names {len(options.columns)} columns, but the first line of {quote(path, 300)} has "
            f"{len(rows[0])}. Name them all, or check --sep."
        )
    # Rows of the wrong length around a quoted break point to a stray quote, which must not swallow lines.
    broken = [row for row in rows if any("\n" in field or "\r" in field for field in row)]
    multiline = encoding.startswith(("utf-16", "utf-32")) or any(len(row) == len(rows[0]) for row in broken)
    return Dialect(encoding, sep, options.columns or tuple(rows[0]), multiline)


def _rows(text: str, sep: str) -> list[list[str]]:
    return [row for row in csv.reader(io.StringIO(text, newline=""), delimiter=sep) if row]


def _evidence(rows: list[list[str]]) -> float:
    """High where a separator gives many columns, and the same number on each line."""
    return (len(rows[0]) - 1) * sum(len(row) == len(rows[0]) for row in rows) / len(rows) if rows else 0


def _separator(given: str) -> str:
    sep = {"\\t": "\t", "tab": "\t"}.get(given.lower(), given)
    if len(sep) != 1 or sep in '"\r\n':
        raise InputError(f"--sep is {quote(given)}. Give one character, or the word tab.")
    return sep


def _encoding(head: bytes, given: str | None) -> str:
    if given is None:
        return "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"
    try:
        return codecs.lookup(given).name.removesuffix("-sig").replace("-le", "le").replace("-be", "be")
    except LookupError as error:
        raise InputError(f"--encoding is {quote(given)}. Give a name like utf-8, utf-16 or cp1252.") from error


def unique_names(header: tuple[str, ...]) -> list[str]:
    """Names that Spark accepts: a blank one becomes ``_c`` and its position, and a repeat gets its position."""
    names: dict[str, str] = {}
    for position, name in enumerate(header):
        name = name if name.strip() else f"_c{position}"
        while name.lower() in names:
            name = f"{name}_{position}"
        names[name.lower()] = name
    return list(names.values())
