"""A click's scores: its probability and interval, pending probability, expected value and expected label."""

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats
from convprob_spark.estimator.design.block import observe
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.design.terms import UNLIMITED
from convprob_spark.estimator.likelihoods.in_play import pending_in_play
from convprob_spark.estimator.likelihoods.logistic import Limits, odds_parts, pending
from convprob_spark.estimator.likelihoods.wide_covariance import WideCovariance
from convprob_spark.estimator.orders.model import NetWorth
from convprob_spark.events.blocks.raw import event_followed, event_times, followed_by
from convprob_spark.events.columns.raw import RawCovariates
from convprob_spark.events.columns.values import numbers
from convprob_spark.model.fitted import FittedModel

Z95 = 1.959963984540054
SCORES = ("p_conversion", "p_se", "p_lower", "p_upper")
PENDING = "p_pending"
EXPECTED_VALUE = "expected_value"


def predict(
    matrix: Matrix, beta: Floats, covariance: Floats | WideCovariance | None, limits: Limits = UNLIMITED
) -> dict[str, Floats]:
    """``SCORES`` for each row. The interval is symmetric on the logit scale; without a covariance it is NaN."""
    eta = np.clip(matrix.times(beta), *limits)
    p, complement = odds_parts(eta)
    if isinstance(covariance, WideCovariance):
        variance = covariance.quadratic(matrix)
    else:
        variance = np.full(len(p), np.nan) if covariance is None else matrix.quadratic(covariance)
    error = np.sqrt(np.abs(variance))
    lower, upper = odds_parts(eta - Z95 * error)[0], odds_parts(eta + Z95 * error)[0]
    return dict(zip(SCORES, (p, p * complement * error, lower, upper), strict=True))


def score_names(model: FittedModel, with_pending: bool) -> tuple[str, ...]:
    return (*SCORES, *[PENDING] * with_pending, *[EXPECTED_VALUE] * (model.value is not None))


class ConversionValue:
    """The expected net value of a click that converts, averaged over its delay distribution."""

    def __init__(self, model: FittedModel) -> None:
        value, delay, orders = model.value, model.delay, model.orders
        assert value is not None
        self._value = value
        self._maturity = None if delay is None else delay.grid(value.ends[:-1])
        self.coefficients = [value.coefficients, *(band.coefficients for band in (delay.bands if delay else ()))]
        """The coefficients of each linear predictor that ``of_etas`` takes."""
        self._first_order, self._net = len(self.coefficients), None
        if orders is not None:
            # A naive model has one band, and its first orders are taken to come at once.
            middles = (np.append(0, value.ends[:-1]) + value.ends * (delay is not None)) / 2
            if delay is not None and (step := delay.family.step):
                middles = np.floor(middles / step) * step
            self._net = NetWorth(orders, model.metadata.window - middles)
            self.coefficients += [each.coefficients for each in orders.regressions]

    def of_etas(self, etas: Floats) -> Floats:
        means = self._value.by_band(etas[0])
        means = means if self._net is None else means * self._net.of_etas(etas[self._first_order :])
        if self._maturity is None:
            return np.asarray(means[0])
        # This is Σ mean (F at the band's end - F at its start), summed by parts.
        maturity = self._maturity(etas[1 : self._first_order])
        return np.asarray(means[-1] - (maturity * (means[1:] - means[:-1])).sum(axis=0))

    def of_rows(self, matrix: Matrix) -> Floats:
        return self.of_etas(np.array([matrix.times(coefficients) for coefficients in self.coefficients]))


def score_batch(model: FittedModel, batch: pa.RecordBatch, as_of: int | None) -> pa.StructArray:
    """Scores for an event batch (see ``events.blocks.raw``), null where a row cannot have them.

    Without an as-of the batch needs no times, and ``p_pending`` is left out.
    """
    raw = RawCovariates.from_arrow(batch, model.covariates.columns)
    unusable = raw.unusable()
    with np.errstate(invalid="ignore", over="ignore"):
        matrix = model.covariates.matrix(raw)
        scores = predict(matrix, model.coefficients, model.wide_covariance or model.covariance, model.metadata.limits)
        if as_of is not None:
            scores[PENDING] = _pending(model, matrix, scores["p_conversion"], batch, as_of)
        if model.value is not None:
            scores[EXPECTED_VALUE] = scores["p_conversion"] * ConversionValue(model).of_rows(matrix)
    arrays = [pa.array(values, mask=unusable | np.isnan(values)) for values in scores.values()]
    return pa.StructArray.from_arrays(arrays, list(scores))


def _pending(model: FittedModel, matrix: Matrix, p: Floats, batch: pa.RecordBatch, as_of: int) -> Floats:
    click, raw_delay = event_times(batch)
    age, delay = observe(click, raw_delay, as_of, model.metadata.window)
    maturity = np.ones(len(p)) if model.delay is None else model.delay.maturity(matrix, age)
    chance = np.where(np.isnan(delay) & (age < model.metadata.window), pending(p, maturity), 0.0)
    chance = pending_in_play(chance, followed_by(as_of, click, event_followed(batch)), model.in_play, matrix, age)
    chance[np.asarray(batch["click"].is_null()) | np.asarray(batch["fault"].is_valid()) | (raw_delay < 0)] = np.nan
    return chance


LABEL = "p_label"


def expected_labels(events: pa.RecordBatch, pending: pa.Array, as_of: int, window: float) -> pa.Array:
    """Return each click's expected final label: 1 if it has converted by the as-of, and otherwise ``pending``.

    It is null where ``pending`` is. It is also null for a click after the as-of: nothing is known of that click's
    outcome, so a learner would only be taught the model's own prediction.
    """
    (click, raw_delay), chance = event_times(events), numbers(pending)
    _, delay = observe(click, raw_delay, as_of, window)
    return pa.array(np.where(np.isnan(delay), chance, 1.0), mask=np.isnan(chance) | (click > as_of))
