"""A number that tells one set of rows from another, whatever their order and however they are cut into blocks."""

import zlib

import numpy as np
import pyarrow as pa

from convprob_spark import kernels
from convprob_spark.arrays import Floats, Integers
from convprob_spark.events.columns.raw import RawCovariates
from convprob_spark.events.columns.values import LevelColumn
from convprob_spark.kernels import look_up


def fingerprint(click: Integers, delay: Integers, weight: Floats | None, covariates: RawCovariates) -> int:
    """Hash the rows, each value together with its click time. The results of several blocks add up, modulo 2⁶⁴."""
    keys = np.zeros(len(click), np.uint64)
    kernels.mix_column(click.astype(np.float64), keys)
    keys |= np.uint64(1)
    columns = delay, *covariates.values, *map(_level_hashes, covariates.categories)
    total = int(keys.sum())
    for position, column in enumerate(columns if weight is None else (*columns, weight)):
        total += (2 * position + 3) * int(kernels.keyed_sum(kernels.plain(column.astype(np.float64, copy=False)), keys))
    return total % 2**64


def row_keys(click: Integers, delay: Integers, weight: Floats | None, covariates: RawCovariates) -> Integers:
    """A hash of each row. It depends on the levels' names, and not on the types in which they were stored."""
    keys = np.zeros(len(click), np.uint64)
    levels = (
        np.array([zlib.crc32((level or "").encode()) for level in column.levels()]).take(column.indices)
        for column in covariates.categories
    )
    for column in (click, delay, *covariates.values, *levels, *([] if weight is None else [weight])):
        kernels.mix_column(column.astype(np.float64), keys)
    return keys


def _level_hashes(column: LevelColumn) -> Floats:
    names = column.dictionary.cast(pa.string()).cast(pa.binary()).fill_null(b"").to_pylist()
    return look_up(np.array([*map(zlib.crc32, names), 0], np.float64), column.indices)
