"""Read delimited text with every column as text: 007 keeps its zeros, and no value is lost to a guessed type."""

import re
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.table import Table, map_batches
from convprob_spark.errors import InputError, ValueTooLongError, listing, quote
from convprob_spark.events.columns.fields import ALL_VALUES, HEADER, UNTYPED, ZONE, ZONE_HINT, note, with_notes
from convprob_spark.events.columns.names import folded
from convprob_spark.events.columns.notation import number_notes
from convprob_spark.events.columns.text import matching
from convprob_spark.events.times.file_zones import declared_zone, mentioned_zone, unknown_zone, with_zone_names
from convprob_spark.events.times.zones import find_zone
from convprob_spark.io.formats.dialect import (
    LONGEST_LINE,
    Dialect,
    ReadOptions,
    find_footer,
    is_value,
    sniff,
    unique_names,
)
from convprob_spark.io.formats.layouts import CsvLayout, LineTest, Listing
from convprob_spark.io.sources.dated_files import date_in_name, union_of, with_dates
from convprob_spark.io.sources.text_files import TextFile, encoding_warnings, open_files, scan_rest

Group = list[tuple[TextFile, Dialect]]

_ZONE_ROWS = 5
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|head|meta|table)\b", re.IGNORECASE)


def read_delimited(backend: Backend, source: Listing, options: ReadOptions) -> tuple[Table, tuple[str, ...]]:
    """Return the table and its warnings. Files are read in groups with one encoding, separator, header and zone."""
    files = open_files(source, options)
    dialects = [_sniff(file, options, keep_rows=index < 10) for index, file in enumerate(files)]
    _check_same_columns(files, dialects)
    files = scan_rest(backend, source, files, _leaves_quote_open({dialect.sep for dialect in dialects}), options)
    groups: dict[object, Group] = {}
    for file, dialect in zip(files, dialects, strict=True):
        date = date_in_name(file.location) if options.has_dated_names else None
        groups.setdefault((file.charset.name, dialect, date), []).append((file, dialect))
    fields = _fields(dialects, options)
    tables = [_read_group(backend, source, group, fields, options) for group in groups.values()]
    warnings = (*encoding_warnings(files), *_footer_warnings(files, dialects))
    if len({dialect.zone for dialect in dialects}) > 1:  # One note on a column cannot give each file's zone.
        tables = [_with_zone(table, *group[0]) for table, group in zip(tables, groups.values(), strict=True)]
        warnings += (
            f"The files in {quote(source.root.given, 300)} do not all declare the same time zone. Each file's times "
            "are read in its own, but dates alone and serial dates are read in --timezone.",
        )
    if options.has_dated_names:
        tables = with_dates(tables, [date_in_name(group[0][0].location) for group in groups.values()])
    return union_of(tables), warnings


def _sniff(file: TextFile, options: ReadOptions, keep_rows: bool) -> Dialect:
    if _MARKUP.match(file.text):
        raise InputError(
            f"{file.shown} is HTML or XML, whatever its name says. Open it in a spreadsheet and save it as xlsx or "
            "CSV, or export it as one of those."
        )
    dialect = sniff(file.text, file.location.given, options)
    # Without a header, no row is a title, and the zone's line is set aside as malformed.
    zone = declared_zone(dialect.rows[:_ZONE_ROWS] if options.columns else dialect.titles)
    tail = file.last_lines()
    footer = () if tail is None else tuple(find_footer(dialect, tail))
    rows = [row for row in dialect.rows if row not in footer] if keep_rows or dialect.has_breaks else []
    return replace(dialect, rows=rows, footer=footer, zone=zone)


def _footer_warnings(files: list[TextFile], dialects: list[Dialect]) -> list[str]:
    footed = [(file, dialect.footer) for file, dialect in zip(files, dialects, strict=True) if dialect.footer]
    if not footed:
        return []
    file, footer = footed[0]
    return [
        f"{sum(len(rows) for _, rows in footed):,} of the last lines were passed over as a footer, for example "
        f"{quote(' '.join(footer[0]).strip())} in {file.shown}. If they are data, mend them."
    ]


def _with_zone(table: Table, file: TextFile, dialect: Dialect) -> Table:
    if dialect.zone is None:
        return table
    if find_zone(dialect.zone, abbreviations=False) is None:
        raise unknown_zone(file.shown, dialect.zone)
    cells = [field.name for field in table.schema if note(field, UNTYPED)]
    return table.map(partial(map, partial(with_zone_names, dialect.zone, cells)), table.schema)


def _keys(dialect: Dialect) -> list[str]:
    return [folded(name) for name in unique_names(dialect.header)]


def _check_same_columns(files: list[TextFile], dialects: list[Dialect]) -> None:
    named = [{folded(name): name for name in dialect.header if name.strip()} for dialect in dialects]
    for file, names in zip(files, named, strict=True):
        if odd := sorted((named[0] | names)[key] for key in names.keys() ^ named[0].keys()):
            raise InputError(
                f"{files[0].shown} and {file.shown} do not have the same columns: only one has {listing(odd)}. "
                "Read files of one layout, or without headers pass --columns."
            )


def _fields(dialects: list[Dialect], options: ReadOptions) -> dict[str, pa.Field]:
    """Return each column's field by its folded name. It is spelled as in the first file that has it."""
    names: dict[str, tuple[str, str]] = {}
    sample: dict[str, list[str]] = {}
    for dialect in dialects:
        rows = [row for row in dialect.rows if len(row) == len(dialect.header)]
        for j, (key, name) in enumerate(zip(_keys(dialect), unique_names(dialect.header), strict=True)):
            names.setdefault(key, (name, dialect.header[j]))
            sample.setdefault(key, []).extend(row[j] for row in rows)
    marks, first = number_notes(sample, options.decimal), next(iter(sample))
    if sum(map(is_value, sample[first])) > 0.9 * len(sample[first]):
        marks[first][ALL_VALUES] = "true"
    zone = dialects[0].zone
    shared = {ZONE: zone} if zone and all(dialect.zone == zone for dialect in dialects) else {}
    shared |= {ZONE_HINT: hint} if not zone and (hint := mentioned_zone(dialects[0].titles)) else {}
    return {
        key: with_notes(pa.field(name, pa.string()), {UNTYPED: True, HEADER: heading, **shared, **marks[key]})
        for key, (name, heading) in names.items()
    }


def _leaves_quote_open(seps: set[str]) -> LineTest:
    """A test for lines that end inside a quoted value."""
    sep = "".join(f"\\x{{{ord(char):x}}}" for char in sorted(seps))
    opened, rest = '"[^"]*+(?:""[^"]*+)*+', f'(?:[^"{sep}][^{sep}]*+)?'
    cell = f'(?: ?{opened}"{rest}| {rest}|[^ "{sep}][^{sep}]*+|)'
    return LineTest('"', f"^(?:{cell}[{sep}])*+ ?{opened}$")


def _read_group(
    backend: Backend, source: Listing, group: Group, fields: dict[str, pa.Field], options: ReadOptions
) -> Table:
    locations, (file, dialect) = [file.location for file, _ in group], group[0]
    titles = {title for _, dialect in group for title in map(tuple, dialect.titles)}
    headings = [dialect.header] * (len(dialect.header) > 1 or bool(titles))
    own = [fields[key] for key in _keys(dialect)]
    footers = {row for _, dialect in group for row in map(tuple, dialect.footer)}
    layout = CsvLayout(own, file.charset, dialect, not options.columns, [*titles, *headings, *footers])
    # If values may span lines, a stray quote can swallow rows. Read line by line, it spoils only its own.
    unseen = file.charset.is_wide and not all(file.is_whole for file, _ in group)
    has_breaks = unseen or any(file.suspect or dialect.has_breaks for file, dialect in group)
    if has_breaks or file.charset.is_wide:
        table = backend.read_csv(source, locations, replace(layout, across_lines=True))
        if not has_breaks or (stray := _stray_quote(table, layout)) is None:
            return table
        if file.charset.is_wide:
            raise InputError(f"{file.shown} has a quote that is never closed, near {quote(stray)}. Mend that line.")
    return backend.read_csv(source, locations, layout)


def _stray_quote(table: Table, layout: CsvLayout) -> str | None:
    """Find a value that seems to have swallowed another row, and return the start of its own row."""
    cells = table.select({f"cell{j}": field.name for j, field in enumerate(layout.fields)})
    try:
        return next(iter(map_batches(cells, partial(_swallowing_rows, layout.dialect.sep)).first(1)), None)
    except ValueTooLongError:
        return f"a value of more than {LONGEST_LINE >> 20} MiB"


def _swallowing_rows(sep: str, batch: pa.RecordBatch) -> pa.RecordBatch:
    rows = pc.binary_join_element_wise(*batch.columns, "\x1f", null_handling="replace")

    def swallows(row: str) -> bool:
        lines = (line for value in row.split("\x1f") for line in re.split("[\r\n]", value)[1:])
        return any(line.count(sep) == batch.num_columns - 1 and re.search("[0-9]", line) for line in lines)

    swallowing = filter(swallows, pc.filter(rows, matching(rows, r"[\r\n]")).to_pylist())
    return pa.record_batch([pa.array([row[:200].replace("\x1f", sep) for row in swallowing], pa.string())], ["row"])
