"""CSV and its kin, with every column as text: 007 keeps its zeros, and no value is lost to a guessed type."""

import re
from dataclasses import replace
from functools import partial, reduce

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog.decimals import notation
from convprob_spark.clicklog.dialect import LONGEST_LINE, Dialect, ReadOptions, Row, is_value, sniff, unique_names
from convprob_spark.clicklog.names import BAD_LINE, BLANKS, HEADER, UNTYPED, column, trimmed
from convprob_spark.clicklog.textfiles import Listing, TextFile, doubts, java_encoding, open_files, scan_rest
from convprob_spark.design.names import folded
from convprob_spark.errors import InputError, listing, quote

_ALL_VALUES = "convprob.values"
"""The metadata key of a first column that holds numbers or times, so that a word in it stands out."""
_TOTALS = r"(?iu)^\W*((grand |sub)?totals?|sum|summe|gesamt(summe|ergebnis)?|totaa?le?|totalt|итого|合计|合計)(?!\p{L})"
_FIRST_CELLS = 50

Group = list[tuple[TextFile, Dialect]]


def read_delimited(found: Listing, options: ReadOptions) -> tuple[DataFrame, tuple[str, ...]]:
    """The frame, and warnings. Spark would apply one file's header to all, so files are grouped by theirs."""
    files = open_files(found, options)
    dialects = [_sniff(file, options, keep_rows=index < 10) for index, file in enumerate(files)]
    _check_same_columns(files, dialects)
    files = scan_rest(found, files, _leaves_quote_open({dialect.sep for dialect in dialects}), options)

    groups: dict[object, Group] = {}
    for file, dialect in zip(files, dialects, strict=True):
        groups.setdefault((file.charset.name, dialect), []).append((file, dialect))
    fields = _fields(dialects, options)
    frames = [_read_group(found, group, fields, options) for group in groups.values()]
    return reduce(partial(DataFrame.unionByName, allowMissingColumns=True), frames), doubts(files)


def is_totals_row(frame: DataFrame, untimed: Column) -> Column | None:
    """A row that starts with a word like Total, where that cannot be a campaign's name. None unless it is CSV."""
    fields = [field for field in frame.schema if UNTYPED in field.metadata][:_FIRST_CELLS]
    if not fields:
        return None
    labelled = untimed & F.coalesce(*(column(field.name) for field in fields)).rlike(_TOTALS)
    return labelled | column(fields[0].name).rlike(_TOTALS) if _ALL_VALUES in fields[0].metadata else labelled


def _sniff(file: TextFile, options: ReadOptions, keep_rows: bool) -> Dialect:
    dialect = sniff(file.text, file.location.given, options)
    return dialect if keep_rows or dialect.has_breaks else replace(dialect, rows=[])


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


def _fields(dialects: list[Dialect], options: ReadOptions) -> dict[str, T.StructField]:
    """Each column under its key, named as in the first file that has it."""
    names: dict[str, tuple[str, str]] = {}
    sample: dict[str, list[str]] = {}
    for dialect in dialects:
        rows = [row for row in dialect.rows if len(row) == len(dialect.header)]
        for j, (key, name) in enumerate(zip(_keys(dialect), unique_names(dialect.header), strict=True)):
            names.setdefault(key, (name, dialect.header[j]))
            sample.setdefault(key, []).extend(row[j] for row in rows)
    marks, first = notation(sample, options.decimal), next(iter(sample))
    if sum(map(is_value, sample[first])) > 0.9 * len(sample[first]):
        marks[first][_ALL_VALUES] = "true"
    return {
        key: T.StructField(name, T.StringType(), metadata={UNTYPED: True, HEADER: heading, **marks[key]})
        for key, (name, heading) in names.items()
    }


def _leaves_quote_open(seps: set[str]) -> Column:
    start, line = f"(?:^|[{re.escape(''.join(sorted(seps)))}]) ?", F.col("value")
    closed = F.regexp_replace(line, f'({start})"[^"]*+(?:""[^"]*+)*+"', "$1x")
    return line.contains('"') & closed.rlike(f'{start}"')


def _read_group(found: Listing, group: Group, fields: dict[str, T.StructField], options: ReadOptions) -> DataFrame:
    files, (file, dialect) = [file for file, _ in group], group[0]
    own = [fields[key] for key in _keys(dialect)]
    cells = [column(field.name) for field in own]

    def read(across_lines: bool) -> DataFrame:
        reader = found.spark.read.schema(T.StructType([*own, T.StructField(BAD_LINE, T.StringType())]))
        return reader.options(**found.options, columnPruning=False).csv(  # Pruned, a cut line passes for a whole one.
            found.paths(files),
            header=not options.columns,
            sep=dialect.sep,
            encoding=java_encoding(found.spark, file.charset),
            multiLine=across_lines,
            escape=dialect.escape,
            ignoreLeadingWhiteSpace=dialect.padded,
            maxCharsPerColumn=LONGEST_LINE if across_lines else None,
            columnNameOfCorruptRecord=BAD_LINE,
        )

    # Across lines, a file is one task, and a stray quote can swallow rows. Line by line, it spoils only its own.
    unseen = file.charset.is_wide and not all(file.is_whole for file in files)
    across_lines = unseen or any(file.suspect or dialect.has_breaks for file, dialect in group)
    if across_lines and (stray := _stray_quote(read(True), cells, dialect)) is not None:
        if file.charset.is_wide:
            raise InputError(f"{file.shown} has a quote that is never closed, near {quote(stray)}. Mend that line.")
        across_lines = False
    titles = {title for _, dialect in group for title in map(tuple, dialect.titles)}
    headings = [dialect.header] * (len(dialect.header) > 1 or bool(titles))
    return read(across_lines or file.charset.is_wide).where(_is_data(cells, [*titles, *headings]))


def _stray_quote(frame: DataFrame, cells: list[Column], dialect: Dialect) -> str | None:
    """The start of a value that holds what looks like a whole row."""
    sep = re.escape(dialect.sep)
    row = rf"[\r\n](?=[^\r\n]*[0-9])(?:[^{sep}\r\n\x1f]*+{sep}){{{len(cells) - 1}}}[^{sep}\r\n\x1f]*+(?:[\r\n]|$)"
    joined = F.concat_ws("\x1f", *cells)
    try:
        first = frame.where(joined.rlike(row)).select(F.substring(joined, 1, 200)).first()
    except (Py4JJavaError, PySparkException) as error:
        if "Length of parsed input" not in str(error):
            raise
        return f"a value of more than {LONGEST_LINE >> 20} MiB"
    return None if first is None else str(first[0]).replace("\x1f", dialect.sep)


def _is_data(cells: list[Column], others: list[Row]) -> Column:
    """False for an empty row, and for the ``others``: the titles, and the header wherever it stands."""
    filled = [[text for cell in row[: len(cells)] if (text := cell.strip(BLANKS))] for row in others]
    first = F.coalesce(trimmed(F.coalesce(*cells[:_FIRST_CELLS])), F.lit(""))
    whole = F.regexp_replace(F.concat_ws("", *cells), f"[{BLANKS}]", "")
    return ~first.isin("", *(row[0] for row in filled if row)) | ~whole.isin(
        "", *(re.sub(f"[{BLANKS}]", "", "".join(row)) for row in filled)
    )
