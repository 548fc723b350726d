"""Leave out a covariate that is filled in only after the conversion, such as a deal's stage.

With it, every click that is still waiting would look as if it could never convert.
"""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from convprob_spark.arrays import Integers
from convprob_spark.estimator.checks.covariates import groupings
from convprob_spark.estimator.steps.outages import block_margins
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.estimator.terms.shaping import keep_terms
from convprob_spark.nowcast.changes.margins import FEW_CONVERSIONS, OUTCOME_SHARE

_PURE = 0.95


def leave_out_outcomes(snapshot: Snapshot, cleanup: ExitStack) -> Snapshot:
    covariates = snapshot.covariates
    names = [name for name, groups in groupings(covariates, snapshot.click_sample) if _is_outcome(snapshot, groups)]
    if not names:
        return snapshot
    is_kept = [group.column.name not in names for group in covariates.groups for _ in range(group.width)]
    smaller = keep_terms(snapshot, 1 + np.flatnonzero(is_kept), cleanup)
    return replace(smaller, candidates=smaller.covariates, outcomes=tuple(names))


def _is_outcome(snapshot: Snapshot, groups: Integers) -> bool:
    """Whether the groups in which nearly all have converted hold many of the conversions, and lack waiting clicks."""
    sample = snapshot.click_sample
    clicks, conversions = (np.bincount(groups, sample.weight * each) for each in (1, sample.converted))
    is_pure = (conversions > _PURE * clicks) & (np.bincount(groups) >= FEW_CONVERSIONS)
    if conversions[is_pure].sum() < OUTCOME_SHARE * conversions.sum():
        return False
    margins = block_margins(snapshot.calendar, 1, np.where(is_pure[groups], 0, -1), sample)
    return bool(margins.is_outcome((clicks - conversions)[is_pure].sum())[0])
