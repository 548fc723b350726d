"""Parquet files as a table."""

import os
from collections.abc import Collection, Iterator
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from convprob_spark.backends.local.files import files_table
from convprob_spark.backends.local.table import LocalTable, Part
from convprob_spark.backends.local.workers import Workers
from convprob_spark.backends.table import Skipped
from convprob_spark.errors import unreadable_source
from convprob_spark.io.formats.layouts import Listing
from convprob_spark.io.formats.parquet import file_schema, is_skipped, read_row_group
from convprob_spark.io.storage.location import Location

_LARGE_GROUP = 2_000_000
"""A row group with more rows is handed to the threads batch by batch, so that it is never in memory whole."""


def read_parquet(workers: Workers, listing: Listing, skipped: Skipped | None = None) -> LocalTable:
    """Open Parquet files as a table. As in Spark, the first file gives the columns."""
    files = [file for file in listing.files if os.path.getsize(str(file))] or listing.files
    try:
        schema = file_schema(pq.read_metadata(str(files[0])))
    except (OSError, pa.ArrowException) as error:
        raise unreadable_source(listing.root.given, error) from error
    table = files_table(workers, listing, files, schema, partial(scan_parquet, schema, skipped=skipped))
    table.reopen = partial(read_parquet, workers, listing)
    return table


def scan_parquet(
    schema: pa.Schema, file: Location, names: list[str], encoded: Collection[str], skipped: Skipped | None = None
) -> Iterator[Part]:
    footer, wanted = pq.read_metadata(str(file)), pa.schema([schema.field(name) for name in names])
    for group in range(footer.num_row_groups):
        if is_skipped(footer, group, skipped):
            continue
        part = partial(read_row_group, str(file), group, wanted, encoded, footer)
        if footer.row_group(group).num_rows <= _LARGE_GROUP:
            yield part
        else:
            yield from ([batch].__iter__ for batch in part())
