"""Where the Connect engine keeps blocks between passes: in the cache, in a scratch folder, or nowhere."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass

from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from convprob_spark.backends.spark.blocks.packing import SCHEMA
from convprob_spark.backends.spark.files.locations import locate
from convprob_spark.backends.spark.sessions import Switches, resolved
from convprob_spark.io.storage.location import literal

# A row is megabytes, and Parquet's writer would not look at its buffer until it held a hundred.
# Uncompressed, a task's share of the files is also the most that its Python worker is sent at once.
_STAGING = {
    "compression": "none",
    "parquet.enable.dictionary": "false",
    "parquet.block.size": str(32 << 20),
    "parquet.page.size.row.check.min": "1",
}
_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"


def _fill(cached: DataFrame, free: Callable[[], object]) -> None:
    try:
        cached.count()
    except BaseException:
        free()
        raise


@dataclass
class BlockCache:
    batch_limit: Switches
    scratch: str | None = None
    refused: bool = False
    """Whether the server has refused to cache, as Databricks' serverless compute does."""

    def lift_batch_limit(self) -> None:
        """Limit a batch by its rows alone, as Spark 3 does, until the first blocks are kept. Their rows are megabytes.

        Spark 4 measures the whole batch again after each row, which doubles the time that a log takes to reach Python.
        It skips that if the limit is the largest integer.
        """
        self.batch_limit.switch_on(_BATCH_BYTES, str(2**31 - 1), unless_set=True)

    def keep(self, blocks: DataFrame) -> tuple[DataFrame, Callable[[], object]] | None:
        """Return the cached blocks and a function that frees them, or None if each pass must recompute them."""
        try:
            held = self._keep(blocks)
            if held is not None and self.batch_limit.earlier:
                _fill(*held)
            return held
        finally:
            self.batch_limit.restore()

    def _keep(self, blocks: DataFrame) -> tuple[DataFrame, Callable[[], object]] | None:
        if not self.refused:
            # Without this setting, a cached shuffle keeps all its 200 partitions, however few rows they have.
            switches = Switches(blocks.sparkSession)
            switches.switch_on("spark.sql.optimizer.canChangeCachedPlanOutputPartitioning")
            try:
                return blocks.persist(StorageLevel.MEMORY_AND_DISK_DESER), blocks.unpersist
            except PySparkException:
                resolved(blocks)  # If it is the plan that is at fault, this raises.
                self.refused = True
            finally:
                switches.restore()
        if self.scratch is None:
            return None
        spark = blocks.sparkSession
        folder = locate(spark, self.scratch) / f"convprob-blocks-{uuid.uuid4().hex[:12]}"
        try:
            blocks.write.options(**_STAGING).parquet(str(folder))
        except BaseException:
            folder.delete()
            raise
        return spark.read.schema(SCHEMA).parquet(literal(str(folder))), folder.delete

    def warnings(self) -> tuple[str, ...]:
        if not self.refused or self.scratch is not None:
            return ()
        return (
            "This Spark refuses to cache, so every pass read the log again. That is slow, and the fit stops if the "
            "log changes meanwhile. Name a folder for the working data with --scratch.",
        )
