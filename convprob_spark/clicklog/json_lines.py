"""JSON Lines, or one JSON array."""

import json
import re
from functools import partial, reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog.decimals import notation
from convprob_spark.clicklog.dialect import ReadOptions
from convprob_spark.clicklog.names import BAD_LINE, annotated, trimmed
from convprob_spark.clicklog.textfiles import Listing, TextFile, doubts, java_encoding, open_files, scan_rest
from convprob_spark.errors import InputError, quote

_SECOND_RECORD = r'\}[ \t]*\{[ \t]*"[^"\r\n]*"[ \t]*:'
"""Spark reads the first record of a line, and passes over the rest."""
_PARSING = {"columnNameOfCorruptRecord": BAD_LINE, "allowComments": "true"}


def read_json(found: Listing, options: ReadOptions) -> tuple[DataFrame, tuple[str, ...]]:
    """The frame, and warnings."""
    files = open_files(found, options)
    is_array = files[0].text.lstrip().startswith("[")
    if not is_array:
        files = scan_rest(found, files, F.col("value").rlike(_SECOND_RECORD), options)
    groups: dict[str, list[TextFile]] = {}
    for file in files:
        if joined := re.search(f"{_SECOND_RECORD}.*", file.suspect or file.text) or file.suspect:
            near = quote(joined if isinstance(joined, str) else joined[0])
            raise InputError(f"{file.shown} has two records on one line, at {near}. Put a line end between them.")
        groups.setdefault(file.charset.name, []).append(file)

    records = _records(files[0].text)
    frames = [_read_group(found, group, is_array, records) for group in groups.values()]
    frame = reduce(partial(DataFrame.unionByName, allowMissingColumns=True), frames)
    if not set(frame.columns) - {BAD_LINE}:
        raise InputError(
            f"{files[0].shown} has no JSON record that can be read. Write one object on each line, or one whole "
            "array of them, or check --format."
        )
    texts = [field.name for field in frame.schema if isinstance(field.dataType, T.StringType)]
    sample = {name: [value for record in records if isinstance(value := record.get(name), str)] for name in texts}
    sample.pop(BAD_LINE, None)
    return annotated(frame, notation(sample, options.decimal)), doubts(files)


def _records(text: str) -> list[dict[str, object]]:
    records = []
    for line in text.splitlines():
        try:
            records.append(json.loads(line.rstrip(", ")))
        except (ValueError, RecursionError):
            continue  # Only a sample: the full read counts such lines.
    return [record for record in records if isinstance(record, dict)]


def _read_group(found: Listing, files: list[TextFile], is_array: bool, records: list[dict[str, object]]) -> DataFrame:
    charset, paths = files[0].charset, found.paths(files)
    reader = found.spark.read.options(**found.options, **_PARSING)
    if is_array and charset.is_wide:
        return reader.json(paths, multiLine=True)  # Left to itself, the parser takes the byte order mark for one.
    encoding = None if charset.name == "utf-8" else java_encoding(found.spark, charset)
    if not charset.is_wide:
        return reader.json(paths, multiLine=is_array, encoding=encoding, lineSep=encoding and "\n")

    # Spark takes the line with the byte order mark for a malformed one, so the lines are decoded and parsed here.
    reader = reader.options(encoding=encoding, lineSep="\n")
    schema = reader.json(paths).schema
    for name in dict.fromkeys([*(records[0] if records else ()), BAD_LINE]):
        schema = schema if name in schema.names else schema.add(name, T.StringType())
    line = trimmed(F.decode(F.col("value").cast("binary"), encoding or ""))
    lines = reader.text(paths).select(line.alias("value")).where(F.col("value") != "")
    return lines.select(F.from_json("value", schema, _PARSING).alias("record")).select("record.*")
