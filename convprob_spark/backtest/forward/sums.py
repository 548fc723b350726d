"""Several models' predictions for the same clicks, against their final labels, as sums and as measures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import reduce

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Additive, add
from convprob_spark.arrays import Floats
from convprob_spark.events.blocks.raw import screen
from convprob_spark.events.columns.raw import VECTOR, Columns
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.predict import score_batch
from convprob_spark.nowcast.grouping import day_of

_MIN_PROBABILITY = 1e-12
"""A probability is graded as if it were at least this far from 0 and from 1."""
_MAX_LOG_ODDS, _BINS = 12, 4096


@dataclass(frozen=True)
class ForwardSums(Additive):
    """Weighted sums over the graded clicks. Each array's first axis is the model."""

    clicks: float
    conversions: float
    predicted: Floats
    loss: Floats
    squared_differences: Floats
    """A click's difference is its loss, less its loss under the first model."""
    days: dict[int, tuple[float, Floats]]
    """Each click day's clicks, and the sum of their differences."""
    histogram: Floats
    """``(models, 2, bins)``: the clicks that did not convert, and those that did, by their predicted log-odds."""
    past_clicks: float
    past_conversions: float
    """The final conversions of the clicks made by the moment."""
    set_aside: dict[str, int]
    """The rows that would have been graded, by their fault."""


@dataclass(frozen=True)
class LaterClicks:
    """The clicks after ``as_of``, up to ``until``. Times are in microseconds."""

    models: Sequence[FittedModel]
    columns: Columns
    """Every model's covariates. A row that one model cannot score is graded by none."""
    zone: tzinfo
    window: int
    as_of: int
    until: int

    def grade(self, events: pa.RecordBatch) -> ForwardSums:
        block, usable, faulty = screen(events, self.columns, self.until)
        weight = np.ones(events.num_rows) if block.weight is None else block.weight
        converts, is_later = block.delay <= self.window, block.click > self.as_of
        past, rows = usable & ~is_later, usable & is_later
        set_aside = {fault.reason: count for fault, bad in faulty.items() if (count := int((bad & is_later).sum()))}
        earlier = float(weight[past].sum()), float(weight[past & converts].sum())
        weight, converts, chosen = weight[rows], converts[rows], events.filter(pa.array(rows))

        p = np.array([self._predict(model, chosen) if rows.any() else [] for model in self.models])
        clipped = np.clip(p, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
        log_p, log_complement = np.log(clipped), np.log1p(-clipped)
        loss = -np.where(converts, log_p, log_complement)
        differences = loss - loss[0]
        totals = float(weight.sum()), float(weight @ converts), p @ weight, loss @ weight, differences**2 @ weight

        days, position = np.unique(day_of(block.click[rows], self.zone), return_inverse=True)
        by_day = np.array([np.bincount(position, weight * row) for row in differences]).T
        daily = dict(zip(days.tolist(), zip(np.bincount(position, weight).tolist(), by_day, strict=True), strict=True))
        bins = np.clip((log_p - log_complement + _MAX_LOG_ODDS) * (_BINS / (2 * _MAX_LOG_ODDS)), 0, _BINS - 1)
        histogram = [np.bincount(row + _BINS * converts, weight, 2 * _BINS).reshape(2, -1) for row in bins.astype(int)]
        return ForwardSums(*totals, daily, np.array(histogram), *earlier, set_aside)

    def _predict(self, model: FittedModel, events: pa.RecordBatch) -> Floats:
        """The model is shown its own covariates, and neither a time nor a label."""
        aliases = {(alias[0], name): alias for alias, name in self.columns.aliases().items()}
        own = {alias: events[aliases[alias[0], name]] for alias, name in model.covariates.columns.aliases().items()}
        own |= {VECTOR: events[VECTOR]} if self.columns.features else {}
        batch = pa.RecordBatch.from_pydict(own | {"rows": pa.nulls(events.num_rows)})
        return np.asarray(score_batch(model, batch, None).field("p_conversion"))


def without_covariances(model: FittedModel) -> FittedModel:
    """Drop what a probability does not need, so that it is neither sent to the tasks nor computed there."""
    model = replace(model, wide_covariance=None)
    return replace(model, covariance=None, delay_covariance=None, cross_covariance=None, profile=None, value=None)


def all_columns(each: Sequence[Columns]) -> Columns:
    """Return the covariates that any of the models takes. A column may be both a number and a category."""
    numeric = dict.fromkeys(name for columns in each for name in columns.without_history().numeric)
    categorical = dict.fromkeys(name for columns in each for name in columns.categorical)
    joined = Columns(tuple(numeric), tuple(categorical), max(columns.features for columns in each))
    return joined.with_history() if any(columns.has_history for columns in each) else joined


def measures(moments: Sequence[ForwardSums]) -> dict[str, Floats | float]:
    """Return the measures of each model over these moments."""
    total: ForwardSums = reduce(add, moments)
    concordant, pairs = reduce(add, map(_ranked_pairs, moments))
    return {
        "clicks": total.clicks,
        "conversions": total.conversions,
        "log_loss": total.loss / total.clicks,
        "gain": 1 - total.loss / sum(map(_constant_loss, moments)),
        "predicted_over_actual": total.predicted / (total.conversions or np.nan),
        "auc": concordant / (pairs or np.nan),
        "difference": (total.loss - total.loss[0]) / total.clicks,
        "difference_se": _standard_error(total),
    }


def _constant_loss(sums: ForwardSums) -> float:
    """The loss of giving every click the rate at which the clicks before the moment converted in the end."""
    rate = sums.past_conversions / (sums.past_clicks or 1)
    rate = min(max(rate, _MIN_PROBABILITY), 1 - _MIN_PROBABILITY)
    return float(-sums.conversions * np.log(rate) - (sums.clicks - sums.conversions) * np.log1p(-rate))


def _ranked_pairs(sums: ForwardSums) -> tuple[Floats, float]:
    """Of the pairs of a click that converted and one that did not, count those in the right order, and all."""
    others, converters = sums.histogram[:, 0], sums.histogram[:, 1]
    concordant = (converters * (others.cumsum(axis=1) - others / 2)).sum(axis=1)
    return concordant, float(converters[0].sum() * others[0].sum())


def _standard_error(sums: ForwardSums) -> Floats:
    """The standard error of the mean difference: the larger of the plain one, and the one clustered by day."""
    mean = (sums.loss - sums.loss[0]) / sums.clicks
    variance = np.maximum(sums.squared_differences - sums.clicks * mean**2, 0)
    if (days := len(sums.days)) > 1:
        by_day = sum((differences - clicks * mean) ** 2 for clicks, differences in sums.days.values())
        variance = np.maximum(variance, by_day * days / (days - 1))
    return np.asarray(np.sqrt(variance) / sums.clicks)
