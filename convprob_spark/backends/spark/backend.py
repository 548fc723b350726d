"""A SparkSession as a ``Backend``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from convprob_spark.backends.blocks import Blocks
from convprob_spark.backends.interface import Backend
from convprob_spark.backends.spark.blocks.cache import BlockCache
from convprob_spark.backends.spark.blocks.frame import FrameBlocks
from convprob_spark.backends.spark.blocks.packing import SCHEMA, compressed, decompress
from convprob_spark.backends.spark.blocks.rdd import RddBlocks
from convprob_spark.backends.spark.direct.sources import fetch_parquet, scan_parquet
from convprob_spark.backends.spark.errors import clear_errors
from convprob_spark.backends.spark.files.locations import locate
from convprob_spark.backends.spark.files.managed_tables import SparkCatalogTable, SparkDeltaTable
from convprob_spark.backends.spark.files.readers import FileReader, list_files, reading
from convprob_spark.backends.spark.files.writers import write_files
from convprob_spark.backends.spark.sessions import Switches, is_connect, parallelism
from convprob_spark.backends.spark.startup.environments import check_executors
from convprob_spark.backends.spark.table import SparkTable, frame_of
from convprob_spark.backends.table import Table, Totals
from convprob_spark.io.formats.layouts import CsvLayout, FileFormat, JsonLayout, LineTest, Listing, OddLines
from convprob_spark.io.storage.location import Location

T = TypeVar("T")

_BATCHES_PER_PARTITION = 20
_SENT_ROWS = 20_000


@contextmanager
def spark_backend(spark: SparkSession, scratch: str | None = None) -> Iterator["SparkBackend"]:
    """Use a session as a backend. Any settings that the backend changes are restored afterwards."""
    backend = SparkBackend(spark, scratch)
    try:
        with clear_errors():
            backend.cache.lift_batch_limit()
            yield backend
    finally:
        backend.switches.restore()
        backend.cache.batch_limit.restore()


class SparkBackend(Backend):
    def __init__(self, spark: SparkSession, scratch: str | None = None) -> None:
        self.spark, self.switches = spark, Switches(spark)
        self.cache = BlockCache(Switches(spark), scratch)

    def table(self, frame: DataFrame) -> SparkTable:
        check_executors(self.spark)
        return SparkTable(frame, self.cache)

    def lasting_frame(self, table: Table) -> DataFrame:
        """A DataFrame that can still be read once the session's settings have been restored."""
        return frame_of(table).localCheckpoint() if self.switches.earlier else frame_of(table)

    @property
    def spark_version(self) -> str:
        return self.spark.version

    @property
    def cores(self) -> int:
        return parallelism(self.spark)

    def warnings(self) -> tuple[str, ...]:
        return self.cache.warnings()

    def locate(self, path: str) -> Location:
        return locate(self.spark, path)

    def list_files(self, root: Location, recursive: bool) -> list[Location]:
        return list_files(self.spark, root, recursive)

    @contextmanager
    def _reader(self, listing: Listing) -> Iterator[FileReader]:
        check_executors(self.spark)
        with reading(listing.root.given):
            yield FileReader(self.spark, self.switches, listing)

    def read_parquet(self, listing: Listing) -> Table:
        @cache
        def frame() -> DataFrame:
            with self._reader(listing) as reader:
                return reader.parquet()

        return SparkTable.of_files(
            frame, self.cache, scan_parquet(self.spark, listing) or fetch_parquet(frame(), listing)
        )

    def scan_lines(self, listing: Listing, files: list[Location], test: LineTest) -> dict[str, OddLines]:
        with self._reader(listing) as reader:
            return reader.odd_lines(files, test)

    def read_csv(self, listing: Listing, files: list[Location], layout: CsvLayout) -> Table:
        with self._reader(listing) as reader:
            return self.table(reader.csv(files, layout))

    def read_json(self, listing: Listing, files: list[Location], layout: JsonLayout) -> Table:
        with self._reader(listing) as reader:
            return self.table(reader.json(files, layout))

    def delta(self, path: str) -> SparkDeltaTable:
        check_executors(self.spark)
        return SparkDeltaTable(self.spark, self.cache, path)

    def catalog(self, name: str) -> SparkCatalogTable:
        check_executors(self.spark)
        return SparkCatalogTable(self.spark, self.cache, name)

    def write_files(self, table: Table, folder: Location, format: FileFormat, totals: Totals) -> dict[str, float]:
        return write_files(table, folder, format, totals)

    def from_rows(self, rows: pa.Table) -> Table:
        blocks = [(compressed(batch),) for batch in rows.to_batches(_SENT_ROWS)]
        sent = self.table(self.spark.createDataFrame(blocks, SCHEMA))
        return self.table(sent.map(decompress, rows.schema).frame)

    def generate(self, count: int, function: Callable[[int], pa.RecordBatch], schema: pa.Schema) -> Table:
        partitions = max(-(-count // _BATCHES_PER_PARTITION), min(count, 4))
        return self.table(self.spark.range(0, count, 1, partitions)).map(partial(_for_each_id, function), schema)

    def spread(self, items: list[T]) -> Blocks[T]:
        check_executors(self.spark)
        if not is_connect(self.spark):
            return RddBlocks(self.spark.sparkContext.parallelize(items, len(items)), keep=False)
        numbers, pick = self.spark.range(0, len(items), 1, len(items)), partial(_for_each_id, items.__getitem__)
        return FrameBlocks(numbers, pick, self.cache, keep=False, partitions=len(items))


def _for_each_id(function: Callable[[int], T], batches: Iterator[pa.RecordBatch]) -> Iterator[T]:
    return (function(index) for batch in batches for index in batch["id"].to_pylist())
