"""A simulated log, made on the executors."""

from collections.abc import Iterable, Iterator

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from convprob_spark.errors import InputError
from convprob_spark.evaluate.population import CHUNK, SCHEMA, Population

_CHUNKS_PER_PARTITION = 20


def simulate(spark: SparkSession, population: Population, rows: int, seed: int) -> DataFrame:
    """The rows depend on the seed, and not on the cluster or the partitions."""
    if rows < 1 or seed < 0:
        raise InputError(f"--rows is {rows} and --seed is {seed}. Give at least 1 row, and a seed of 0 or more.")
    chunks = -(-rows // CHUNK)

    def generate(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for index in batch["id"].to_pylist():
                yield population.chunk(seed, index, min(CHUNK, rows - index * CHUNK))

    partitions = max(-(-chunks // _CHUNKS_PER_PARTITION), min(chunks, 4))
    return spark.range(0, chunks, 1, partitions).mapInArrow(generate, from_arrow_schema(SCHEMA))
