"""A simulated log, made chunk by chunk on any backend."""

from functools import partial

import pyarrow as pa

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.table import Table
from convprob_spark.errors import InputError
from convprob_spark.simulate.population import CHUNK, SCHEMA, Population


def simulate(backend: Backend, population: Population, rows: int, seed: int) -> Table:
    """Return a simulated log. Its rows depend on the seed, and not on the engine or the partitions."""
    return backend.generate(count_chunks(rows, seed), partial(_chunk, population, rows, seed), SCHEMA)


def count_chunks(rows: int, seed: int) -> int:
    """Check the size and the seed of a simulated log, and return the number of its chunks."""
    if rows < 1 or seed < 0:
        raise InputError(f"--rows is {rows} and --seed is {seed}. Give at least 1 row, and a seed of 0 or more.")
    return -(-rows // CHUNK)


def _chunk(population: Population, rows: int, seed: int, index: int) -> pa.RecordBatch:
    return population.chunk(seed, index, min(CHUNK, rows - index * CHUNK))
