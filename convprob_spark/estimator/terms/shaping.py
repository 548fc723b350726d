"""Re-encode a snapshot with more terms (``--smooth``, ``--interactions``, ``--terms auto``) or fewer (``--select``)."""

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
from convprob_spark.estimator.design.terms import Interaction, Kind
from convprob_spark.estimator.likelihoods import failures
from convprob_spark.estimator.steps import encoding
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.estimator.terms import lasso
from convprob_spark.estimator.terms.knots import KNOT_SHARES, side_of, with_curve
from convprob_spark.estimator.terms.named import named_terms
from convprob_spark.estimator.terms.pairs import count_pairs
from convprob_spark.estimator.terms.pilot import Pilot
from convprob_spark.estimator.terms.search import MAX_CURVES, search_terms
from convprob_spark.settings import AUTO, Settings


def shape_terms(snapshot: Snapshot, settings: Settings, tracker: PassTracker, cleanup: ExitStack) -> Snapshot:
    """Add curves, interactions and learnt ridges to a snapshot that has only linear terms."""
    linear = snapshot.covariates
    if settings.is_linear or linear.width == 1:
        return snapshot
    named = _with_named_terms(snapshot, settings, tracker)
    curves = len(settings.smooth) + (min(len(linear.numerics), MAX_CURVES) if settings.terms == AUTO else 0)
    pilot = Pilot.draw(snapshot, settings, tracker, curves * (len(KNOT_SHARES) + 1))
    tracker.listener("Choosing terms")
    if settings.terms == AUTO:
        # The search never makes a model too wide for exact intervals.
        max_width = settings.max_exact_terms if named.width <= settings.max_exact_terms else encoding.MAX_TERMS
        fit = search_terms(snapshot, pilot, named, max_width)
    else:
        fit = pilot.fit(named)
    covariates = fit.covariates
    shaped = _recoded(snapshot, covariates, partial(covariates.recode, linear), cleanup, bool(covariates.interactions))
    return replace(shaped, candidates=covariates, pilot_fit=fit.beta)


def _with_named_terms(snapshot: Snapshot, settings: Settings, tracker: PassTracker) -> Covariates:
    linear = snapshot.covariates
    named = named_terms(settings, linear.columns)
    numerics = (with_curve(snapshot, j) if j in named.curves else column for j, column in enumerate(linear.numerics))
    curved = replace(linear, numerics=tuple(numerics))
    wanted = [Interaction(side_of(snapshot, first), side_of(snapshot, second)) for first, second in named.interactions]
    room = encoding.MAX_TERMS - curved.width
    return replace(curved, interactions=count_pairs(snapshot, wanted, room, settings.min_count, tracker))


def select_terms(snapshot: Snapshot, wanted: int, tracker: PassTracker, cleanup: ExitStack) -> Snapshot:
    """Keep about ``wanted`` terms. The LASSO path sees only the labels that are known at the as-of."""
    candidates = snapshot.covariates
    if candidates.width - 1 <= wanted:
        return snapshot
    remedy = "Leave out a column that gives away the label, or lower --select."
    with failures.explained(candidates, "LASSO path", remedy):
        terms = lasso.select(tracker.track(snapshot.clicks, "Selecting terms"), candidates.is_kind(Kind.SLOPE), wanted)
    return keep_terms(snapshot, terms, cleanup)


def keep_terms(snapshot: Snapshot, terms: Integers, cleanup: ExitStack) -> Snapshot:
    """Keep the intercept and these terms."""
    candidates = snapshot.covariates
    covariates = candidates.only(terms)
    numbers = renumbering(np.append(0, terms), candidates.width)
    recode = partial(_renumber, numbers, covariates.scaling, covariates.width)
    return _recoded(snapshot, covariates, recode, cleanup, keep=False)


def _recoded(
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


def _renumber(numbers: Integers, scaling: Scaling, width: int, block: Block) -> Block:
    return replace(block, codes=numbers.take(block.codes), scaling=scaling, width=width)
