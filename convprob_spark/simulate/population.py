"""A simulated population of clicks in the shape of the paper's log.

The true coefficients are the same for every seed, so two logs that differ only in seed are two samples
from one population.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri

from convprob_spark.arrays import Floats, Integers
from convprob_spark.backends.interface import Backend
from convprob_spark.backends.table import Table
from convprob_spark.durations import DAY
from convprob_spark.errors import InputError, check_choice

DELAYS = ("exponential", "weibull", "spike-tail")
NUMERIC = tuple(f"int{j}" for j in range(1, 9))
CATEGORICAL = tuple(f"cat{j}" for j in range(1, 10))
LEVELS = (3, 4, 6, 8, 10, 12, 15, 18, 22)
"""Each categorical column's number of levels. With the numeric columns, the model has 100 coefficients."""
WEIBULL_SHAPE = 0.6
CHUNK = 50_000

SCHEMA = pa.schema(
    [
        ("click_time", pa.int64()),
        ("conversion_time", pa.int64()),
        *((name, pa.int32()) for name in NUMERIC),
        *((name, pa.string()) for name in CATEGORICAL),
        ("true_probability", pa.float64()),
    ]
)

_MEANS = np.array([1, 2, 3, 5, 8, 13, 40, 100])
_MISSING_SHARES = np.array([0, 0.1, 0, 0, 0, 0.03, 0, 0])
_SLOPES = np.array([0.3, -0.25, 0.2, -0.15, 0.1, 0.1, -0.05, 0.0])
_DELAY_SLOPES = np.array([0.1, 0.0, -0.1, 0.05, 0.0, -0.05, 0.0, 0.0])


@dataclass(frozen=True)
class Population:
    delays: str = "exponential"
    probability: float = 0.2
    """The mean chance of converting within the window."""
    mean_delay: float = 4.0 * DAY
    """A typical click's mean delay in seconds, before truncation at the window. For spike-tail, the tail's mean."""
    span: float = 60.0 * DAY
    window: float = 30.0 * DAY
    levels: int = LEVELS[-1]
    """The number of levels of the last categorical column."""

    def __post_init__(self) -> None:
        check_choice("--delays", self.delays, DELAYS)
        if not 1e-6 <= self.probability <= 1 - 1e-6:
            raise InputError(f"--probability is {self.probability}. Give a number between 0 and 1.")
        if not 2 <= self.levels <= 50_000_000:
            raise InputError(f"--levels is {self.levels}. Give a number from 2 to 50,000,000.")

    def chunk(self, seed: int, index: int, rows: int) -> pa.RecordBatch:
        """Draw a chunk of the log. The rows depend only on the arguments, and not on the process."""
        random = np.random.default_rng([seed, index])
        numbers, missing, codes, eta, speed = _draw_covariates(self.levels, random, rows)
        p = expit(eta + _intercept(self.levels, self.probability))
        click = random.integers(0, math.ceil(self.span), rows)
        delay = draw_delays(self.delays, self.mean_delay, self.window, speed, random)
        columns = [
            pa.array(click),
            pa.array(click + np.rint(delay).astype(np.int64), mask=random.random(rows) >= p),
            *(pa.array(numbers[:, j].astype(np.int32), mask=missing[:, j]) for j in range(len(NUMERIC))),
            *(_hashed(column, j) for j, column in enumerate(codes)),
            pa.array(p),
        ]
        return pa.RecordBatch.from_arrays(columns, schema=SCHEMA)


def draw_delays(kind: str, mean: float, window: float, speed: Floats, random: np.random.Generator) -> Floats:
    """Draw delays that are truncated at the window. A click converts ``exp(speed)`` times as fast as a typical one."""
    quantile = random.random(len(speed))
    if kind == "spike-tail":  # Half are around 15 minutes. The rest are log-normal too, and long.
        spike = random.random(len(speed)) < 0.5
        spread = np.where(spike, 1.0, 1.2)
        centre = np.where(spike, np.log(900.0), np.log(mean) - spread**2 / 2) - speed
        return np.exp(centre + spread * ndtri(quantile * ndtr((np.log(window) - centre) / spread)))
    shape = WEIBULL_SHAPE if kind == "weibull" else 1.0
    scale = mean / math.gamma(1 + 1 / shape) * np.exp(-speed)
    return scale * (-np.log1p(quantile * np.expm1(-((window / scale) ** shape)))) ** (1 / shape)


def _draw_covariates(
    levels: int, random: np.random.Generator, rows: int
) -> tuple[Integers, Integers, list[Integers], Floats, Floats]:
    numbers = random.poisson(_MEANS, (rows, len(_MEANS)))
    missing = random.random(numbers.shape) < _MISSING_SHARES
    standard = np.where(missing, 0, (numbers - _MEANS) / np.sqrt(_MEANS))
    eta, speed = standard @ _SLOPES - 0.3 * missing.sum(axis=1), standard @ _DELAY_SLOPES
    codes = []
    for j, count in enumerate((*LEVELS[:-1], levels)):
        codes.append((count * random.random(rows) ** 2).astype(np.int64))  # Low codes are the common ones.
        eta += 0.25 * _effects(count, j)[0, codes[-1]]
        speed += 0.08 * _effects(count, j)[1, codes[-1]]
    return numbers, missing, codes, eta, speed


@lru_cache(maxsize=16)
def _effects(levels: int, column: int) -> Floats:
    return np.random.default_rng([2017, column]).standard_normal((2, levels))


@lru_cache
def _intercept(levels: int, probability: float) -> float:
    eta = _draw_covariates(levels, np.random.default_rng(2017), 50_000)[3]
    return float(brentq(lambda intercept: expit(eta + intercept).mean() - probability, -30, 30))


def _hashed(codes: Integers, column: int) -> pa.Array:
    """Eight hexadecimal digits for each code. The first column's last level is the missing one."""
    words = ((codes + 1 + 1000 * column) * 2654435761 % 2**32).astype(">u4")
    digits = pa.py_buffer(words.tobytes().hex().encode())
    text = pa.Array.from_buffers(pa.binary(8), len(codes), [None, digits]).cast(pa.binary()).cast(pa.string())
    return text.take(pa.array(np.arange(len(codes)), mask=(codes == LEVELS[0] - 1) & (column == 0)))


def simulated_log(backend: Backend, population: Population, rows: int, seed: int) -> Table:
    """Return a simulated log. Its rows depend on the seed, and not on the engine or the partitions."""
    return backend.generate(count_chunks(rows, seed), partial(_chunk, population, rows, seed), SCHEMA)


def count_chunks(rows: int, seed: int) -> int:
    """Check the size and the seed of a simulated log, and return the number of its chunks."""
    if rows < 1 or seed < 0:
        raise InputError(f"--rows is {rows} and --seed is {seed}. Give at least 1 row, and a seed of 0 or more.")
    return -(-rows // CHUNK)


def _chunk(population: Population, rows: int, seed: int, index: int) -> pa.RecordBatch:
    return population.chunk(seed, index, min(CHUNK, rows - index * CHUNK))
