"""Fits in this process, of a pandas log whose ``click`` and ``delay`` are seconds."""

import pandas as pd
import pyarrow as pa

from benchmarks.layout import CATEGORICAL, NUMERIC
from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.durations import MICROS
from convprob_spark.estimator.steps.fit import fit
from convprob_spark.estimator.steps.snapshot import Log
from convprob_spark.events.blocks.raw import read_blocks
from convprob_spark.events.columns.raw import Columns
from convprob_spark.model.fitted import FittedModel
from convprob_spark.settings import Settings
from convprob_spark.simulate.population import Population

SIMULATED = Columns(tuple(NUMERIC), tuple(CATEGORICAL))


def simulated_log(population: Population, seed: int, replicate: int, rows: int) -> pd.DataFrame:
    log = population.chunk(seed, replicate, rows).to_pandas()
    return log.assign(click=log.click_time, delay=log.conversion_time - log.click_time)


def events_of(log: pd.DataFrame, columns: Columns) -> pa.RecordBatch:
    arrays = {name: pa.array(log[name] * MICROS, pa.int64()) for name in ("click", "delay")}
    arrays |= {alias: pa.array(log[name]) for alias, name in columns.aliases().items()}
    (events,) = pa.table(arrays).combine_chunks().to_batches()
    return events


def fit_events(events: pa.RecordBatch, columns: Columns, as_of: int, settings: Settings) -> FittedModel:
    return fit(Log(SerialBlocks(list(read_blocks([events], columns, as_of))), columns, as_of), settings)
