"""JSON Lines, or one JSON array."""

import json
import re
from functools import reduce

import pyarrow as pa

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.table import Table
from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.fields import BAD_LINE, user_columns
from convprob_spark.events.columns.notation import number_notes
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.formats.layouts import JsonLayout, LineTest, Listing
from convprob_spark.io.sources.text_files import TextFile, encoding_warnings, open_files, scan_rest

_SECOND_RECORD = r'\}[ \t]*\{[ \t]*"[^"\r\n]*"[ \t]*:'
"""Two records on one line. Spark would take the first, and silently skip the rest."""


def read_json(backend: Backend, source: Listing, options: ReadOptions) -> tuple[Table, tuple[str, ...]]:
    """Return the table and its warnings."""
    files = open_files(source, options)
    is_array = files[0].text.lstrip().startswith("[")
    if not is_array:
        files = scan_rest(backend, source, files, LineTest("}", _SECOND_RECORD), options)
    groups: dict[str, list[TextFile]] = {}
    for file in files:
        if joined := re.search(f"{_SECOND_RECORD}.*", file.suspect or file.text) or file.suspect:
            near = quote(joined if isinstance(joined, str) else joined[0])
            raise InputError(f"{file.shown} has two records on one line, at {near}. Put a line end between them.")
        groups.setdefault(file.charset.name, []).append(file)

    records = _records(files[0].text)
    layouts = (JsonLayout(group[0].charset, is_array, list(records[0] if records else ())) for group in groups.values())
    tables = [
        backend.read_json(source, [file.location for file in group], layout)
        for group, layout in zip(groups.values(), layouts, strict=True)
    ]
    table = reduce(lambda one, other: one.union(other), tables)
    if is_array and BAD_LINE in table.schema.names:  # Set aside, a whole file would count as one malformed line.
        raise InputError(
            f"{quote(source.root.given, 300)} has a JSON array that is cut off or malformed. Write each file as one "
            "whole array of objects, with double quotes and no comments, or write one object on each line."
        )
    if not user_columns(table.schema):
        raise InputError(
            f"{files[0].shown} has no JSON record that can be read. Write one object on each line, with double "
            "quotes and no comments, or check --format."
        )
    texts = [field.name for field in table.schema if field.type == pa.string()]
    sample = {name: [value for record in records if isinstance(value := record.get(name), str)] for name in texts}
    sample.pop(BAD_LINE, None)
    return table.with_notes(number_notes(sample, options.decimal)), encoding_warnings(files)


def _records(text: str) -> list[dict[str, object]]:
    records = []
    for line in text.splitlines():
        try:
            records.append(json.loads(line.rstrip(", ")))
        except (ValueError, RecursionError):
            continue  # Only a sample: the full read counts such lines.
    return [record for record in records if isinstance(record, dict)]
