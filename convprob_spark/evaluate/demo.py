"""The demo: fit a simulated log, and compare the naive and the adjusted probabilities with the true ones."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats
from convprob_spark.backends import Backend
from convprob_spark.durations import DAY
from convprob_spark.engine.tracker import PassTracker
from convprob_spark.evaluate.population import CATEGORICAL, NUMERIC, Population
from convprob_spark.evaluate.simulate import simulate
from convprob_spark.model.fitted import FittedModel
from convprob_spark.sources import Inputs, Source
from convprob_spark.workflows.fit import fit_model
from convprob_spark.workflows.options import FitOptions
from convprob_spark.workflows.score import score

SPAN_DAYS = 35
_BANDS = {"under 10%": 0.0, "10% to 20%": 0.1, "20% to 40%": 0.2, "over 40%": 0.4}
"""Of the true probability, each with its start."""


@dataclass(frozen=True)
class Demo:
    model: FittedModel
    bands: dict[str, tuple[int, Floats]]
    """The clicks of each band, and their mean naive, adjusted and true probabilities."""


def run_demo(backend: Backend, delays: str, rows: int, seed: int, tracker: PassTracker) -> Demo:
    clicks = simulate(backend, Population(delays, mean_delay=6.0 * DAY, span=SPAN_DAYS * DAY), rows, seed)
    options = FitOptions("click_time", "conversion_time", numeric=NUMERIC, categorical=CATEGORICAL)
    model = fit_model(backend, Inputs(Source(clicks)), options.updated(as_of=SPAN_DAYS * DAY), tracker)

    tracker.listener("Comparing with the truth")
    untimed = {name: name for name in (*NUMERIC, *CATEGORICAL, "true_probability")}
    naive = score(replace(model, fitted=model.fitted.naive()), Inputs(Source(clicks.select(untimed)))).table
    both = score(model, Inputs(Source(naive.select(untimed | {"naive": "p_conversion"})))).table
    sums = both.sum(_band_sums)
    assert sums is not None
    totals = dict(zip(_BANDS, sums, strict=True)) | {"all clicks": sums.sum(axis=0)}
    return Demo(model.fitted, {band: (int(row[0]), row[1:] / row[0]) for band, row in totals.items() if row[0]})


def _band_sums(batch: pa.RecordBatch) -> Floats:
    columns = [np.asarray(batch[name]) for name in ("naive", "p_conversion", "true_probability")]
    band = np.searchsorted(list(_BANDS.values()), columns[-1], side="right") - 1
    return np.column_stack([np.bincount(band, weights, len(_BANDS)) for weights in (None, *columns)])
