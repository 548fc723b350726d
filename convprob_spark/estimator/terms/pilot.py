"""The sample on which ridges are learnt and terms are tried, and the rough fits that are made on it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from convprob_spark.arrays import Floats, Mask
from convprob_spark.backends.passes import PassTracker
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.cells import CellMatrix
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.design.sample import Sample, row_hashes
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.estimator.likelihoods import failures
from convprob_spark.estimator.likelihoods.logistic import adjusted_rows, decayed_weight
from convprob_spark.estimator.solvers.objective import L2Objective, Rows
from convprob_spark.estimator.solvers.passes import run_on
from convprob_spark.estimator.solvers.smoothing import learn_ridges
from convprob_spark.estimator.steps.layouts import layout_of
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.estimator.steps.steps import Steps
from convprob_spark.estimator.steps.warm_start import carry_over
from convprob_spark.events.blocks.raw import block_rows
from convprob_spark.settings import AUTO, Settings

_SAMPLE_BYTES = 40 << 20
_MAX_DENSE_ENTRIES = 32_000_000
_MAX_EXACT_TERMS = 1000
_FIRST_RIDGE = 10.0


@dataclass(frozen=True)
class RoughFit:
    covariates: Covariates
    """The encoding, with its learnt ridges."""
    beta: Floats


@dataclass(frozen=True)
class Pilot:
    """A sample of clicks in the snapshot's encoding. It is also a ``Likelihood``, with the delay held fixed."""

    source: Covariates
    clicks: Block
    counts: Floats
    """The rows' own weights. The weights in ``clicks`` also include the half-life."""
    maturity: Floats
    settings: Settings

    @classmethod
    def draw(cls, snapshot: Snapshot, settings: Settings, tracker: PassTracker, ramps: int) -> "Pilot":
        """Draw the largest sample that fits in memory with about ``ramps`` more dense terms."""
        sample, covariates = snapshot.click_sample, snapshot.covariates
        if len(sample) == block_rows(covariates.columns):  # Otherwise it is the whole log.
            row_bytes = 40 + 8 * len(sample.values) + 2 * len(sample.codes)
            size = min(_SAMPLE_BYTES // row_bytes, _MAX_DENSE_ENTRIES // (1 + len(sample.values) + ramps))
            clicks = tracker.track(snapshot.clicks, "Choosing terms")
            sample = clicks.sum(partial(_sample, size), _SAMPLE_BYTES).rows()
        if len(sample.codes):  # Rows that share their levels are read faster side by side.
            sample = sample.take(np.lexsort(sample.codes))
        delay = Steps(snapshot, settings).rough_delay()
        maturity = np.ones(len(sample)) if delay is None else delay.maturity(sample.matrix(), sample.age)
        # Ignore a delay fit with Σ F <= Σ y, which has no solution. The main fit reports it.
        weight = decayed_weight(sample, snapshot.decay)
        if weight @ maturity <= weight @ sample.converted:
            maturity = np.ones(len(sample))
        return cls(covariates, replace(sample, weights=weight), sample.weight, maturity, settings)

    def take(self, rows: Mask) -> "Pilot":
        return replace(self, clicks=self.clicks.take(rows), counts=self.counts[rows], maturity=self.maturity[rows])

    @property
    def has_both_labels(self) -> bool:
        return bool(0 < self.clicks.weight @ self.clicks.converted < self.clicks.weight @ self.maturity)

    def matrix(self, covariates: Covariates) -> Matrix:
        return covariates.recode(self.source, self.clicks).matrix()

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        return adjusted_rows(matrix.times(theta), block.converted, self.maturity)

    def weighted_rows(self, eta: Floats) -> Rows:
        rows, weight = adjusted_rows(eta, self.clicks.converted, self.maturity), self.clicks.weight
        return Rows(weight * rows.value, weight * rows.score, weight * np.maximum(rows.curvature, 0))

    def fit(self, covariates: Covariates, start: RoughFit | None = None) -> RoughFit:
        """Learn the ridge of each curve and interaction, and under ``--terms auto`` of each column too."""
        is_auto = self.settings.terms == AUTO
        kinds = tuple(Kind) if is_auto else (Kind.CURVE, Kind.PAIRS)
        groups = [group for group in covariates.groups if group.kind in kinds and group.width]
        covariates = replace(covariates, ridges={g.key: covariates.ridges.get(g.key, _FIRST_RIDGE) for g in groups})
        beta = np.zeros(covariates.width) if start is None else carry_over(start.beta, start.covariates, covariates)
        if not self.has_both_labels:
            return RoughFit(covariates, beta)
        if start is None:
            rate = (self.clicks.weight @ self.clicks.converted) / (self.clicks.weight @ self.maturity)
            beta[0] = np.log(rate / (1 - rate))
        clicks = covariates.recode(self.source, self.clicks)
        layout = replace(layout_of(covariates, _MAX_EXACT_TERMS, kinds, clicks, len(clicks)), centred=is_auto)
        # A sample can be separated where the whole is not, so it is never fitted with a weak ridge.
        objective = L2Objective(self, layout, max(self.settings.l2, 1.0))
        search = learn_ridges(objective, beta, [group.positions for group in groups])
        remedy = "Leave out a column that gives away the label, or raise --l2."
        with failures.explained(covariates, "choice of terms", remedy):
            beta, ridge = run_on(clicks, CellMatrix.of(clicks.matrix()), search)
        # Rounding keeps the last digits of the sums, which differ between engines, out of the model.
        ridges = {group.key: float(f"{ridge[group.start]:.3g}") for group in groups}
        return RoughFit(replace(covariates, ridges=ridges), beta)


def _sample(size: int, block: Block) -> Sample:
    """Clicks that differ only in their outcome are drawn together, and so keep their rate.

    The outcome is the key's last bit. Converters that share a key are merged, so their delays mean nothing.
    """
    keys = row_hashes(replace(block, delay=np.zeros(len(block)), followed=None))
    return Sample.of(block, (keys & ~np.uint64(1)) | block.converted.astype(np.uint64), size)
