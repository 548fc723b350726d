"""This machine as a ``Backend``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import pyarrow as pa

from convprob_spark.backends.blocks import Blocks
from convprob_spark.backends.interface import Backend, CatalogTable, DeltaTable
from convprob_spark.backends.local.blocks import ProcessBlocks
from convprob_spark.backends.local.delta import LocalDeltaTable
from convprob_spark.backends.local.files import files_table, list_files
from convprob_spark.backends.local.parquet_reader import read_parquet
from convprob_spark.backends.local.table import LocalTable, local
from convprob_spark.backends.local.text.chunks import scan_lines
from convprob_spark.backends.local.text.csv_reader import CsvParser
from convprob_spark.backends.local.text.json_reader import read_json
from convprob_spark.backends.local.workers import Workers, start_workers
from convprob_spark.backends.local.writers import write_files
from convprob_spark.backends.table import Table, Totals
from convprob_spark.errors import NeedsSparkError
from convprob_spark.io.formats.layouts import CsvLayout, FileFormat, JsonLayout, LineTest, Listing, OddLines
from convprob_spark.io.formats.paths import TABLE, why_not_local
from convprob_spark.io.storage.local import LocalLocation, plain_path
from convprob_spark.io.storage.location import Location

T = TypeVar("T")


@contextmanager
def local_backend(limit_memory: bool = False) -> Iterator["LocalBackend"]:
    """With ``limit_memory``, work that would fill the machine's memory raises NeedsSparkError first."""
    with start_workers(limit_memory) as workers:
        yield LocalBackend(workers)


class LocalBackend(Backend):
    spark_version = None

    def __init__(self, workers: Workers) -> None:
        self._workers = workers

    def table(self, rows: pa.Table) -> LocalTable:
        return LocalTable.in_memory(self._workers, rows)

    @property
    def cores(self) -> int:
        return self._workers.cores

    def warnings(self) -> tuple[str, ...]:
        return ()

    def locate(self, path: str) -> Location:
        if cause := why_not_local(path):
            raise NeedsSparkError(cause)
        return LocalLocation.at(plain_path(path) or "", path)

    def list_files(self, root: Location, recursive: bool) -> list[Location]:
        return list_files(root, recursive)

    def read_parquet(self, listing: Listing) -> Table:
        return read_parquet(self._workers, listing)

    def scan_lines(self, listing: Listing, files: list[Location], test: LineTest) -> dict[str, OddLines]:
        return scan_lines(self._workers, files, test)

    def read_csv(self, listing: Listing, files: list[Location], layout: CsvLayout) -> Table:
        parser = CsvParser(layout)
        return files_table(self._workers, listing, files, parser.schema, parser.scan)

    def read_json(self, listing: Listing, files: list[Location], layout: JsonLayout) -> Table:
        return read_json(self._workers, listing, files, layout)

    def delta(self, path: str) -> DeltaTable:
        return LocalDeltaTable(self._workers, self.locate(path), path)

    def catalog(self, name: str) -> CatalogTable:
        raise NeedsSparkError(why_not_local(TABLE + name) or "")

    def write_files(self, table: Table, folder: Location, format: FileFormat, totals: Totals) -> dict[str, float]:
        return write_files(local(table), folder, format, totals)

    def from_rows(self, rows: pa.Table) -> Table:
        return self.table(rows)

    def generate(self, count: int, function: Callable[[int], pa.RecordBatch], schema: pa.Schema) -> Table:
        return LocalTable(self._workers, schema, lambda *_: (partial(map, function, [j]) for j in range(count)))

    def spread(self, items: list[T]) -> Blocks[T]:
        return ProcessBlocks(items, self.cores)
