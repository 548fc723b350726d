"""The one way in for every command: a path or a catalog table, as a DataFrame."""

import re
from dataclasses import dataclass
from functools import reduce

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from convprob_spark.clicklog.delta import TABLE, DeltaTable, split_travel, table_name
from convprob_spark.clicklog.dialect import HEAD_BYTES, Dialect, ReadOptions, sniff, unique_names
from convprob_spark.clicklog.names import BAD_LINE
from convprob_spark.clicklog.where import UNTYPED
from convprob_spark.errors import InputError, check_choice, listing, quote
from convprob_spark.sessions import analysed
from convprob_spark.spark_errors import root_cause
from convprob_spark.storage import Location, locate
from convprob_spark.storage.location import literal

FORMATS = ("csv", "tsv", "jsonl", "parquet", "delta")
HEADER = "convprob.header"
"""The metadata key under which a CSV column keeps its heading, which may be blank or repeated."""

_COMPRESSED = re.compile(r"\.(gz|bz2|deflate|lz4|snappy|zst)$")
_SUFFIXES = {
    "csv": "csv",
    "tsv": "tsv",
    "json": "jsonl",
    "jsonl": "jsonl",
    "ndjson": "jsonl",
    "parquet": "parquet",
    "delta": "delta",
}


def named_format(path: str, given: str | None, flag: str) -> str | None:
    """The format that the flag or else the path's ending names."""
    if given is not None:
        check_choice(flag, _SUFFIXES.get(given.lower(), given), FORMATS)
        return _SUFFIXES[given.lower()]
    stem, _, suffix = _COMPRESSED.sub("", path.rstrip("/").lower()).rpartition(".")
    return _SUFFIXES.get(suffix) if stem else None


@dataclass(frozen=True)
class Source:
    frame: DataFrame
    pinned: dict[str, str | int] | None = None
    """For a Delta table, its ``path`` and the ``version`` that every read of ``frame`` sees."""


def read_source(spark: SparkSession, path: str, options: ReadOptions) -> DataFrame:
    return open_source(spark, path, options).frame


def open_source(spark: SparkSession, path: str, options: ReadOptions) -> Source:
    try:
        name, version, time = split_travel(path)
        table = DeltaTable(spark, name)
        if named_format(name, options.format, "--format") == "delta" or table.is_delta():
            version = table.version_at(time) if version is None else version
            return Source(table.read(version), {"path": name, "version": version})
        if name != path and (path.startswith(TABLE) or not locate(spark, path).exists()):
            raise InputError(f"{quote(name, 300)} is not a Delta table, so it has no versions. Leave out the @ part.")
        named = path.startswith(TABLE)
        return Source(analysed(spark.table(table_name(path)) if named else _read_files(spark, path, options)))
    except (PySparkException, Py4JJavaError) as error:
        raise InputError(
            f"Cannot read {quote(path, 300)}: {root_cause(error)}. Check the path and --format."
        ) from error


def _read_files(spark: SparkSession, path: str, options: ReadOptions) -> DataFrame:
    root = locate(spark, path)
    if root.exists():
        path = literal(str(root))
    elif re.search(r"[*?\[{]", path):
        path = str(root)
    else:
        raise InputError(f"There is no file or folder {quote(path, 300)}. Check the path.")

    kind = named_format(root.given, options.format, "--format")
    if kind == "parquet":
        return spark.read.parquet(path)
    files = [root.from_uri(uri) for uri in sorted(spark.read.text(path).inputFiles())]
    if not files:
        raise InputError(f"There is no data in {quote(root.given, 300)}. Check the path.")
    kind = kind or named_format(files[0].name, None, "--format") or _format_of(files[0].head(100))
    if kind == "parquet":
        return spark.read.parquet(path)
    if kind == "jsonl":
        if not any(file.head(100) for file in files):
            raise InputError(f"{quote(files[0].given, 300)} is empty. Check the path.")
        is_array = files[0].head(100).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"[")
        return spark.read.json(path, multiLine=is_array, columnNameOfCorruptRecord=BAD_LINE, encoding=options.encoding)
    return _read_delimited(spark, path, files, options)


def _format_of(head: bytes) -> str:
    if head.startswith(b"PAR1"):
        return "parquet"
    return "jsonl" if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") else "csv"


def _read_delimited(spark: SparkSession, path: str, files: list[Location], options: ReadOptions) -> DataFrame:
    """Spark would apply one file's header to all, so files are grouped by theirs."""
    groups: dict[Dialect, list[Location]] = {}
    for index, file in enumerate(files):
        if dialect := sniff(file.head(HEAD_BYTES if index == 0 else HEAD_BYTES // 16), file.given, options):
            groups.setdefault(dialect, []).append(file)
    if not groups:
        raise InputError(f"{quote(files[0].given, 300)} is empty. Check the path.")
    first, *others = groups
    if not others:
        return _read_dialect(spark, [path], first, options)
    for other in others:
        if odd := sorted(set(other.header) ^ set(first.header)):
            raise InputError(
                f"{quote(groups[first][0], 300)} and {quote(groups[other][0], 300)} do not have the same columns: "
                f"only one has {listing(odd)}. Read files of one layout, or without headers pass --columns."
            )
    frames = (_read_dialect(spark, [literal(str(file)) for file in groups[d]], d, options) for d in groups)
    return reduce(DataFrame.unionByName, frames)


def _read_dialect(spark: SparkSession, paths: list[str], dialect: Dialect, options: ReadOptions) -> DataFrame:
    """Every column as text, so that 007 keeps its zeros and no value is lost to a guessed type."""
    fields = [
        T.StructField(name, T.StringType(), metadata={UNTYPED: True, HEADER: heading})
        for name, heading in zip(unique_names(dialect.header), dialect.header, strict=True)
    ]
    reader = spark.read.schema(T.StructType([*fields, T.StructField(BAD_LINE, T.StringType())])).options(
        header=not options.columns,
        sep=dialect.sep,
        encoding=dialect.encoding,
        multiLine=dialect.multiline,
        escape='"',
        columnNameOfCorruptRecord=BAD_LINE,
        columnPruning=False,  # With pruning, a line that was cut short passes for one with empty fields.
    )
    return reader.csv(paths)
