"""Detect a delimited text file's separator, header and quoting from its first lines, and its footer from its last."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

from convprob_spark.errors import InputError, quote

LONGEST_LINE = 8 << 20
MAX_COLUMNS = 20_000

_MAX_TITLE_ROWS = 50
_VALUE = re.compile(r"[+-]?[0-9][0-9\s.,:/+\-TZeE]*")

Row = Sequence[str]

_MAX_FOOTER_ROWS = 30
_MAX_DATA_ROWS = 200
_COPYRIGHT = re.compile(r"©|\bcopyright\b|all rights reserved", re.IGNORECASE)


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about a file. None means that it is to be detected."""

    format: str | None = None
    sep: str | None = None
    encoding: str | None = None
    columns: tuple[str, ...] = ()
    """The column names, for a file without a header."""
    decimal: str | None = None
    has_dated_names: bool = False
    """Whether each file's rows get the date in its name."""

    def dated_by(self, snapshot_time: str | None) -> "ReadOptions":
        return replace(self, has_dated_names=snapshot_time == "file")

    @property
    def shared(self) -> "ReadOptions":
        """The options that carry over to a second table: the encoding and the decimal mark."""
        return ReadOptions(encoding=self.encoding, decimal=self.decimal)


@dataclass(frozen=True)
class Dialect:
    sep: str
    header: tuple[str, ...]
    padded: bool
    """Whether a space follows each separator."""
    escape: str
    titles: tuple[Row, ...] = field(compare=False)
    """The rows above the header."""
    rows: list[Row] = field(compare=False)
    """The first rows below the header."""
    footer: tuple[Row, ...] = field(default=(), compare=False)
    """The notes below the last row."""
    zone: str | None = None
    """The time zone that the file declares."""

    @property
    def has_breaks(self) -> bool:
        """Whether a quote is still open at the end of some line."""
        rows = *self.titles, self.header, *self.rows, *self.footer
        return any("\n" in (text := "".join(row)) or "\r" in text for row in rows)


def sniff(text: str, path: str, options: ReadOptions) -> Dialect:
    """Detect the dialect. ``text`` is the file's first whole lines, and is not blank."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)
    seps = [_separator(options.sep)] if options.sep else [declared[1]] if declared else list("\t,;|")
    start = "".join(islice(io.StringIO(text, newline=""), 4 * _MAX_TITLE_ROWS))
    sep = max(
        seps, key=lambda candidate: _separator_score(_rows(start, candidate, _is_padded(start, candidate)), options)
    )

    # Spark's own writer puts a backslash before a quote. Where quotes are doubled, none is followed by text.
    escape = "\\" if re.search(rf'(?<!\\)\\"[^"\r\n{re.escape(sep)}]', text) else '"'
    padded = _is_padded(start, sep)
    rows = _rows(text, sep, padded, escape)
    top, width = _layout(rows, options)

    if width > MAX_COLUMNS:
        raise InputError(
            f"{quote(path, 300)} has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Check its line ends, "
            "and keep each category in one column."
        )
    if not options.columns:
        header = _fitted(rows[top], width, rows[top + 1 :])
        return Dialect(sep, header, padded, escape, tuple(rows[:top]), rows[top + 1 :])
    if len(options.columns) not in (width, len(rows[0])):
        raise InputError(
            f"--columns names {len(options.columns)} columns, but the lines of {quote(path, 300)} have {width}. "
            "Name them all, or check --sep."
        )
    return Dialect(sep, options.columns, padded, escape, (), rows)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a time, and so not like a heading."""
    return bool(_VALUE.fullmatch(cell.strip()))


def _is_padded(text: str, sep: str) -> bool:
    return sep not in "\t " and text.count(f"{sep} ") > 0.7 * text.count(sep)


def _rows(text: str, sep: str, padded: bool, escape: str = '"') -> list[Row]:
    """Split whole lines into rows, and leave out the blank ones."""
    text = text.replace('\\"', '""') if escape == "\\" else text
    limit = csv.field_size_limit(2 * LONGEST_LINE + len(text))
    try:
        lines = io.StringIO(text.replace("\0", " "), newline="")
        rows: list[Row] = [row for row in csv.reader(lines, delimiter=sep, skipinitialspace=padded) if _filled(row)]
    finally:
        csv.field_size_limit(limit)
    return rows or [[""]]


def _filled(row: Row) -> list[str]:
    return [cell for cell in map(str.strip, row) if cell]


def _layout(rows: list[Row], options: ReadOptions) -> tuple[int, int]:
    """The header's position, and the usual number of fields from there on."""
    with_values = [row for row in rows if any(map(is_value, row))]
    widths = Counter(map(len, with_values or rows))
    width = max(widths, key=lambda width: (widths[width] * (width - 0.9), width))
    if options.columns:
        return 0, width

    # The header is the row above the data with the most names. A row of groups or of units repeats itself.
    top, most = 0, 0
    for index, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        cells = _filled(row)
        if len(row) < width - 1:
            continue
        if index and any(map(is_value, cells)) and len(cells) > max(width / 2, min(2, width - 1)):
            break
        if (names := len(set(cells) if index == 0 else {cell for cell in cells if not is_value(cell)})) > most:
            top, most = index, names
    return top, width


def _separator_score(rows: list[Row], options: ReadOptions) -> float:
    """Score a separator: high if it gives many columns, and as many on each line as in the header.

    One that splits every line alike, from the first, beats one that takes that line for a title. So the pipes in a
    campaign's name do not win by their number.
    """
    top, width = _layout(rows, options)
    agrees = len(options.columns or _fitted(rows[top], width, rows[top + 1 :])) == width
    share = sum(len(row) == width for row in rows) / len(rows)
    is_plain = top == 0 and len(rows[0]) == width and (share == 1 or (share > 0.9 and width > 2))
    return (width - 1) * share * (1 if agrees else 1e-6) * (1e3 if agrees and is_plain else 1)


def _fitted(header: Row, width: int, rows: list[Row]) -> tuple[str, ...]:
    """Fit the header to the rows' width. A trailing separator may be on the header alone, or on the rows alone."""
    if len(header) > width:
        return tuple(header if _filled(header[width:]) else header[:width])
    if any(_filled(row[len(header) :]) for row in rows if len(row) == width):
        return tuple(header)
    return (*header, *[""] * (width - len(header)))


def _separator(given: str) -> str:
    sep = {"\\t": "\t", "tab": "\t"}.get(given.lower(), given)
    if len(sep) != 1 or sep in '"\r\n':
        raise InputError(f"--sep is {quote(given)}. Give one character, or the word tab.")
    return sep


def unique_names(header: tuple[str, ...]) -> list[str]:
    """Make names that Spark accepts. A blank one becomes ``_c`` and its position, and a repeat gets its position."""
    names: dict[str, str] = {}
    for position, name in enumerate(header):
        name = name if name.strip() else f"_c{position}"
        while name.lower() in names:
            name = f"{name}_{position}"
        names[name.lower()] = name
    return list(names.values())


def find_footer(dialect: Dialect, tail: str) -> list[Row]:
    """Find the notes that an export puts below its table: the rows at the end of ``tail`` that are unlike the data.

    One odd line may be a row that was cut off. So it is a footer only if it follows an empty line, or is a copyright.
    """
    width, last = len(dialect.header), _rows(tail, dialect.sep, dialect.padded, dialect.escape)
    if len(last[-1]) == width and len(_filled(last[-1])) > max(width / 2, 2):  # The usual case needs no more work.
        return []
    data = [row for row in dialect.rows[:_MAX_DATA_ROWS] if len(row) == width and any(map(_has_digits, row))]
    data = data[: len(data) // 2 + 1]  # A short file's sample includes its footer.
    if len(data) < 2:
        return []
    shapes = [{_shape(row[j]) for row in data if _has_digits(row[j])} for j in range(width)]
    fewest = min(len(_filled(row)) for row in data)
    notes: list[Row] = []
    for row in reversed(last[-_MAX_FOOTER_ROWS:]):
        if _is_note(row, shapes, fewest):
            notes.insert(0, row)
        elif not re.match(r"(?i)\W*(grand |sub)?total", "".join(row)):  # A totals row is counted where it is.
            break
    else:
        return []  # Every row looked like a note, so none can be trusted to be one.
    blank = f'{dialect.sep} "\r\n'
    lines = tail.rstrip(blank).splitlines()
    is_set_off = len(lines) > 1 and not lines[-2].strip(blank) and notes == last[-1:]
    is_copyright = any(_COPYRIGHT.search(row[0]) and len(_filled(row)) == 1 for row in notes)
    return notes if len(notes) > 1 or is_set_off or is_copyright else []


def _has_digits(cell: str) -> bool:
    return bool(re.search("[0-9]", cell))


def _is_note(row: Row, shapes: list[set[str]], fewest: int) -> bool:
    """Whether a row is unlike the data, whose columns have ``shapes`` and whose rows fill ``fewest`` cells or more."""
    label = next(iter(_filled(row)), "")
    if label.endswith(":") and len(_filled(row)) <= 2:
        return True
    if is_value(label) or (row and _shape(row[0]) in shapes[0]):
        return False
    if len(row) != len(shapes):
        return len(_filled(row)) <= 2 or not _fits_a_column(row, shapes)
    return len(_filled(row)) <= min(fewest - 1, len(row) / 2) and not _fits_a_column(row, shapes)


def _fits_a_column(row: Row, shapes: list[set[str]]) -> bool:
    return any(_shape(cell) in known for cell, known in zip(row, shapes, strict=False))


def _shape(cell: str) -> str:
    """Reduce a cell to its pattern of letters and digits, which all of a column's times or keys share."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d", "9", cell.strip()))
