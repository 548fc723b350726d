"""``--select``: the snapshot with only the terms that the LASSO keeps."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from convprob_spark.arrays import Integers
from convprob_spark.design.block import Block, Scaling
from convprob_spark.design.matrix import renumbering
from convprob_spark.engine.meter import Meter
from convprob_spark.engine.steady import Steady
from convprob_spark.fitting.snapshot import Snapshot
from convprob_spark.stats import diagnose, lasso
from convprob_spark.stats.newton import NoMaximum


def select_terms(snapshot: Snapshot, wanted: int, meter: Meter, cleanup: ExitStack) -> Snapshot:
    """The path is fitted to the labels of the snapshot, so it knows nothing from after the as-of."""
    candidates = snapshot.covariates
    if candidates.width - 1 <= wanted:
        return snapshot
    try:
        terms = lasso.select(meter.watch(snapshot.clicks, "Selecting terms"), len(candidates.varying), wanted)
    except NoMaximum as failure:
        remedy = "Leave out a column that gives away the label, or lower --select."
        raise diagnose.unconverged(failure, candidates, "LASSO path", remedy) from failure

    covariates = candidates.only(terms)
    recode = partial(_recode, renumbering(np.append(0, terms), candidates.width), covariates.scaling, covariates.width)
    clicks, delays = (blocks.derive(partial(map, recode), keep=False) for blocks in (snapshot.clicks, snapshot.delays))
    cleanup.callback(clicks.release)
    cleanup.callback(delays.release)
    return replace(
        snapshot,
        clicks=Steady(clicks, snapshot.survey.fingerprint),
        delays=delays,
        covariates=covariates,
        click_sample=recode(snapshot.click_sample),
        delay_sample=recode(snapshot.delay_sample),
    )


def _recode(numbers: Integers, scaling: Scaling, width: int, block: Block) -> Block:
    return replace(block, codes=numbers.take(block.codes), scaling=scaling, width=width)
