"""The one way in for every command: a path or a catalog table, as a DataFrame."""

import re
from dataclasses import dataclass

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from convprob_spark.clicklog.delimited import read_delimited
from convprob_spark.clicklog.delta import TABLE, DeltaTable, split_travel, table_name
from convprob_spark.clicklog.dialect import ReadOptions
from convprob_spark.clicklog.json_lines import read_json
from convprob_spark.clicklog.nanos import read_parquet
from convprob_spark.clicklog.textfiles import Listing
from convprob_spark.errors import InputError, check_choice, quote
from convprob_spark.sessions import analysed
from convprob_spark.spark_errors import root_cause
from convprob_spark.storage import Location, locate
from convprob_spark.storage.location import literal

FORMATS = ("csv", "tsv", "jsonl", "parquet", "delta")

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
    warnings: tuple[str, ...] = ()


def open_source(spark: SparkSession, path: str, options: ReadOptions) -> Source:
    try:
        name, version, time = split_travel(path)
        table = DeltaTable(spark, name)
        if named_format(name, options.format, "--format") == "delta" or table.is_delta():
            version = table.version_at(time) if version is None else version
            return Source(table.read(version), {"path": name, "version": version})
        if name != path and (path.startswith(TABLE) or not locate(spark, path).exists()):
            raise InputError(f"{quote(name, 300)} is not a Delta table, so it has no versions. Leave out the @ part.")
        if path.startswith(TABLE):
            return Source(analysed(spark.table(table_name(path))))
        return _read_files(spark, path, options)
    except (PySparkException, Py4JJavaError) as error:
        raise InputError(
            f"Cannot read {quote(path, 300)}: {root_cause(error)}. Check the path and --format."
        ) from error


def _read_files(spark: SparkSession, path: str, options: ReadOptions) -> Source:
    root = locate(spark, path)
    if root.exists():
        path = literal(str(root))
    elif re.search(r"[*?\[{]", path):
        path = str(root)
    else:
        raise InputError(f"There is no file or folder {quote(path, 300)}. Check the path.")

    uris, reading, warnings = _list_files(spark, root, path)
    first = root.from_uri(uris[0])
    kind = named_format(root.given, options.format, "--format") or named_format(first.name, None, "--format")
    kind = kind or _format_of(first)
    if kind == "parquet":
        return Source(read_parquet(spark, spark.read.options(**reading), path, first), warnings=warnings)
    read = read_json if kind == "jsonl" else read_delimited
    frame, doubts = read(Listing(spark, path, list(map(root.from_uri, uris)), reading), options)
    return Source(analysed(frame), warnings=warnings + doubts)


def _list_files(spark: SparkSession, root: Location, path: str) -> tuple[list[str], dict[str, str], tuple[str, ...]]:
    """The files, a reader's options for them, and warnings. Spark passes over subfolders not named like day=3."""
    uris = sorted(spark.read.text(path).inputFiles())
    is_folder = root.exists() and root.is_folder()
    nested = sorted(spark.read.text(path, recursiveFileLookup=True).inputFiles()) if is_folder else uris
    if not nested:
        raise InputError(f"There is no data in {quote(root.given, 300)}. Check the path.")
    if not uris:
        return nested, {"recursiveFileLookup": "true"}, ()
    reading = {"basePath": str(root)} if is_folder else {}  # So that any of the files has the folder's partitions.
    if not (unread := sorted(set(nested) - set(uris))):
        return uris, reading, ()
    warning = (
        f"{len(unread):,} of the files under {quote(root.given, 300)} are in subfolders and were not read, for example "
        f"{quote(root.from_uri(unread[0]).name)}. To read them too, end the path in /*."
    )
    return uris, reading, (warning,)


def _format_of(file: Location) -> str:
    head = file.head(2000)
    if head.startswith(b"PAR1"):
        return "parquet"
    plain = head.translate(None, b"\0\xef\xbb\xbf\xfe\xff")  # Without byte order marks, or UTF-16's zeros.
    return "jsonl" if re.match(rb"\s*(\[\s*)?\{", plain) else "csv"
