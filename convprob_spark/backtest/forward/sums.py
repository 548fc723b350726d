"""Several models' predictions for the same clicks, against their final labels, as sums that any engine can add."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.events.blocks.raw import screen
from convprob_spark.events.columns.raw import VECTOR, Columns
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.predict import score_batch
from convprob_spark.nowcast.grouping import day_of

MIN_PROBABILITY = 1e-12
"""A probability is graded as if it were at least this far from 0 and from 1."""
_MAX_LOG_ODDS, _BINS = 12, 4096


@dataclass(frozen=True)
class Graded(Additive):
    """Weighted sums over the graded clicks. Each array's first axis is the model."""

    clicks: float
    conversions: float
    predicted: Floats
    loss: Floats
    squared_differences: Floats
    """Of each click's loss less its loss under the first model."""
    days: dict[int, tuple[float, Floats]]
    """Each click day's clicks, and the sum of their differences."""
    histogram: Floats
    """``(models, 2, bins)``: the clicks that did not convert, and those that did, by their predicted log-odds."""


@dataclass(frozen=True)
class ForwardSums(Additive):
    past_clicks: float
    past_conversions: float
    """Of the clicks made by the moment, once their windows have closed."""
    set_aside: dict[str, int]
    """The rows that would have been graded, by their fault."""
    graded: Graded | None


@dataclass(frozen=True)
class Grader:
    """Grades the clicks after ``as_of``, up to ``until``. Times are in microseconds."""

    models: Sequence[FittedModel]
    columns: Columns
    """Those of the events, which have every model's covariates. A row that one model cannot score is graded by none."""
    zone: tzinfo
    window: int
    as_of: int
    until: int

    def __call__(self, events: pa.RecordBatch) -> ForwardSums:
        block, usable, faulty = screen(events, self.columns, self.until)
        weight = np.ones(events.num_rows) if block.weight is None else block.weight
        converts, is_later = block.delay <= self.window, block.click > self.as_of
        past, rows = usable & ~is_later, usable & is_later
        set_aside = {fault.reason: count for fault, bad in faulty.items() if (count := int((bad & is_later).sum()))}
        graded = None
        if rows.any():
            chosen = events.filter(pa.array(rows))
            p = np.array([self._predict(model, chosen) for model in self.models])
            graded = _grade(p, converts[rows], weight[rows], day_of(block.click[rows], self.zone))
        return ForwardSums(float(weight[past].sum()), float(weight[past & converts].sum()), set_aside, graded)

    def _predict(self, model: FittedModel, events: pa.RecordBatch) -> Floats:
        """The model is shown its own covariates, and neither a time nor a label."""
        held = {(alias[0], name): alias for alias, name in self.columns.aliases().items()}
        own = {alias: events[held[alias[0], name]] for alias, name in model.covariates.columns.aliases().items()}
        own |= {VECTOR: events[VECTOR]} if self.columns.features else {}
        batch = pa.RecordBatch.from_pydict(own | {"rows": pa.nulls(events.num_rows)})
        return np.asarray(score_batch(model, batch, None).field("p_conversion"))


def for_grading(model: FittedModel) -> FittedModel:
    """Drop what a probability does not need, so that it is neither sent to the tasks nor computed there."""
    model = replace(model, wide_covariance=None)
    return replace(model, covariance=None, delay_covariance=None, cross_covariance=None, profile=None, value=None)


def all_columns(each: Sequence[Columns]) -> Columns:
    """Return the covariates that any of the models takes. A column may be both a number and a category."""
    numeric = dict.fromkeys(name for columns in each for name in columns.without_history().numeric)
    categorical = dict.fromkeys(name for columns in each for name in columns.categorical)
    joined = Columns(tuple(numeric), tuple(categorical), max(columns.features for columns in each))
    return joined.with_history() if any(columns.has_history for columns in each) else joined


def _grade(p: Floats, converts: Mask, weight: Floats, day: Integers) -> Graded:
    clipped = np.clip(p, MIN_PROBABILITY, 1 - MIN_PROBABILITY)
    log_p, log_complement = np.log(clipped), np.log1p(-clipped)
    loss = -np.where(converts, log_p, log_complement)
    differences = loss - loss[0]

    days, position = np.unique(day, return_inverse=True)
    by_day = np.array([np.bincount(position, weight * row) for row in differences]).T
    daily = dict(zip(days.tolist(), zip(np.bincount(position, weight).tolist(), by_day, strict=True), strict=True))

    bins = np.clip((log_p - log_complement + _MAX_LOG_ODDS) * (_BINS / (2 * _MAX_LOG_ODDS)), 0, _BINS - 1).astype(int)
    histogram = np.array([np.bincount(row + _BINS * converts, weight, 2 * _BINS).reshape(2, -1) for row in bins])
    totals = float(weight.sum()), float(weight @ converts)
    return Graded(*totals, p @ weight, loss @ weight, differences**2 @ weight, daily, histogram)
