"""A fitted model."""

from dataclasses import dataclass, field

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.delay.tail import Tail
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.design.terms import UNLIMITED
from convprob_spark.estimator.likelihoods.closed import Closed
from convprob_spark.estimator.likelihoods.in_play import InPlay
from convprob_spark.estimator.likelihoods.logistic import Limits
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.estimator.likelihoods.wide_covariance import WideCovariance
from convprob_spark.estimator.orders.model import OrderModel
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.events.cohorts.reporting import Exposure
from convprob_spark.events.outages import Outage
from convprob_spark.model.profile import Profile

FORMAT_VERSION = 4


@dataclass(frozen=True)
class FitMetadata:
    """The totals and diagnostics of a fit. Counts are weighted."""

    estimator: str
    as_of: int
    """Microseconds since 1970."""
    window: float
    """The seconds for which a click is followed: ``conversion_window`` and ``lag_allowance`` together."""
    clicks: float
    conversions: float
    expected_conversions: float
    adjusted_rate: float
    median_delay: float | None
    passes: int
    set_aside: dict[str, int]
    warnings: list[str]
    tables: dict[str, dict[str, str | int]] = field(default_factory=dict)
    """For "clicks" and "conversions", if they were Delta tables: the ``path`` and the ``version`` that was read."""
    half_life: float | None = None
    tail: Tail | None = None
    """Set if the log was younger than its window. None in a model of format 1 or 2."""
    limits: Limits = UNLIMITED
    outages: tuple[Outage, ...] = ()
    """Those that were declared, and those that the fit found. It learnt nothing from their days."""
    lag_allowance: float = 0.0
    """The seconds for which a click is followed after its window: for ``--known-time``, long cohorts or batches."""
    upload_age: float | None = None
    """If the conversions came in batches: the seconds from the latest one to the as-of. Every delay includes them."""
    exposure: Exposure | None = None
    """For cohorts. None in a model of format 1 to 3."""

    @property
    def counts_clicks(self) -> bool:
        """Whether ``clicks`` and the rates are what they say, and not in the units of the ``exposure``."""
        return self.exposure is None or self.exposure.is_clicks

    def check_counts_clicks(self) -> None:
        if self.exposure is not None:
            self.exposure.check_is_clicks()

    @property
    def conversion_window(self) -> float:
        """The seconds after its click within which a conversion counts: the user's ``--window``."""
        return self.window - self.lag_allowance


@dataclass(frozen=True)
class FittedModel:
    """Coefficients are those of the standardised terms."""

    covariates: Covariates
    coefficients: Floats
    covariance: Floats | None
    """None for a model too wide for it."""
    naive_coefficients: Floats
    delay: Delay | None
    """None for the naive estimator."""
    metadata: FitMetadata
    delay_covariance: tuple[Floats, ...] | None = None
    """The covariance of each band's parameters. None without ``covariance`` or ``delay``, and in format 1."""
    cross_covariance: Floats | None = None
    """The covariance of ``coefficients`` (rows) with ``delay.theta`` (columns). None when ``delay_covariance`` is."""
    profile: Profile | None = None
    """None in a model of format 1."""
    first_format: int = FORMAT_VERSION
    """The format of the release that fitted the model. A copy keeps it, and so gives the same nowcasts."""
    in_play: InPlay | None = None
    """Only under last-click attribution, and if the log had clicks that could still convert."""
    value: ValueModel | None = None
    wide_covariance: WideCovariance | None = None
    """In place of ``covariance``. A wide model of format 1 or 2 has neither."""
    orders: OrderModel | None = None
    """None if the fit saw no repeat order and no refund."""
    closed: Closed | None = None
    """What an update needs. None in a model of format 1 to 3, and in one that cannot be updated."""
    span: Span | None = None
    """The times of the clicks, for a nowcast that follows the fit. It is not saved."""

    @property
    def log_was_young(self) -> bool:
        """Whether no click's window had closed. A model of format 1 does not say."""
        if self.first_format > 2:
            return self.metadata.tail is not None
        return self.profile is not None and not len(self.profile.calibration.clicks)

    @property
    def variances(self) -> Floats | None:
        """The variance of each coefficient."""
        if self.covariance is not None:
            return np.abs(np.diag(self.covariance))
        return None if self.wide_covariance is None else self.wide_covariance.variances

    @property
    def dense_covariance(self) -> Floats | None:
        """The covariance of the intercept and the numbers' terms."""
        whole = self.covariance if self.wide_covariance is None else self.wide_covariance.coarse
        width = self.covariates.dense_part().width
        return None if whole is None else whole[:width, :width]

    def log_odds(self, matrix: Matrix) -> Floats:
        return np.clip(matrix.times(self.coefficients), *self.metadata.limits)

    def naive(self) -> "FittedModel":
        """The baseline that was fitted beside this model, for its probabilities only."""
        return FittedModel(self.covariates, self.naive_coefficients, None, self.naive_coefficients, None, self.metadata)
