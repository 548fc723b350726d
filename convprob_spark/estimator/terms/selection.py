"""``--select``: the snapshot with only the terms that the LASSO keeps."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from convprob_spark.arrays import Integers
from convprob_spark.backends.passes import ChecksummedBlocks, PassTracker
from convprob_spark.estimator.design.block import Block, Scaling
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.matrix import renumbering
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.estimator.likelihoods import failures
from convprob_spark.estimator.solvers.newton import NoMaximum
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.estimator.terms import lasso


def select_terms(snapshot: Snapshot, wanted: int, tracker: PassTracker, cleanup: ExitStack) -> Snapshot:
    """Keep about ``wanted`` terms. The LASSO path sees only the labels that are known at the as-of."""
    candidates = snapshot.covariates
    if candidates.width - 1 <= wanted:
        return snapshot
    try:
        terms = lasso.select(tracker.track(snapshot.clicks, "Selecting terms"), candidates.is_kind(Kind.SLOPE), wanted)
    except NoMaximum as failure:
        remedy = "Leave out a column that gives away the label, or lower --select."
        raise failures.unconverged(failure, candidates, "LASSO path", remedy) from failure

    covariates = candidates.only(terms)
    recode = partial(_recode, renumbering(np.append(0, terms), candidates.width), covariates.scaling, covariates.width)
    return recoded(snapshot, covariates, recode, cleanup, keep=False)


def recoded(
    snapshot: Snapshot, covariates: Covariates, recode: Callable[[Block], Block], cleanup: ExitStack, keep: bool
) -> Snapshot:
    """Re-encode the snapshot's clicks. ``keep`` is passed to ``Blocks.derive``."""
    clicks, delays = (blocks.derive(partial(map, recode), keep) for blocks in (snapshot.clicks, snapshot.delays))
    cleanup.callback(clicks.release)
    cleanup.callback(delays.release)
    return replace(
        snapshot,
        clicks=ChecksummedBlocks(clicks, snapshot.input_stats.fingerprint),
        delays=ChecksummedBlocks(delays, snapshot.stats.delay_fingerprint),
        covariates=covariates,
        click_sample=recode(snapshot.click_sample),
        delay_sample=recode(snapshot.delay_sample),
        pilot_fit=None,
    )


def _recode(numbers: Integers, scaling: Scaling, width: int, block: Block) -> Block:
    return replace(block, codes=numbers.take(block.codes), scaling=scaling, width=width)
