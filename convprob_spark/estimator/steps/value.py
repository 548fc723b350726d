"""The fit of ``--value``, which reads only the converters."""

from dataclasses import replace
from functools import partial

import numpy as np

from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.backends.passes import ChecksummedBlocks
from convprob_spark.errors import ConvergenceError, InputError, quote
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.likelihoods.giants import MOST_GIANTS, GiantScreen
from convprob_spark.estimator.likelihoods.value import (
    BAND_ENDS,
    ValueModel,
    ValueObjective,
    ValueStats,
    relative_variance,
)
from convprob_spark.estimator.solvers.newton import NoMaximum
from convprob_spark.estimator.solvers.passes import Search, run, together
from convprob_spark.estimator.solvers.solve import maximise
from convprob_spark.estimator.steps.steps import Steps

_STAGE = "Fitting the value"


def fit_value(steps: Steps, column: str, is_averaged: bool) -> ValueModel:
    """Fit all the values while looking for giants, and if there are any, fit again without them."""
    snapshot, sample, stats = steps.snapshot, steps.snapshot.delay_sample, steps.snapshot.stats.values
    assert stats is not None
    stats.signs.check("--value", column, "conversions", steps.settings.max_bad_share)
    screen = GiantScreen.fit(sample, steps.layout, stats.conversions, snapshot.stats.converted_rows, is_averaged)
    fit, blocks = partial(_search, steps, column, screen), steps.tracker.track(snapshot.delays, _STAGE)
    # Where a few values may be most of the total, the fit of them all could fail, so the giants are sought first.
    if stats.total <= 0 or 2 * MOST_GIANTS * stats.largest.value > stats.gross:
        model, (limit, giants) = None, run(blocks, screen.search())[0]
    else:
        model, (limit, giants) = run(blocks, fit(stats, sample), screen.search())
    closed = snapshot.earlier.value if snapshot.earlier else None
    total = stats.total + (0.0 if closed is None else closed.total)
    if not giants:
        return replace(model or run(blocks, fit(stats, sample))[0], total=total)

    without_giants = partial(screen.without_giants, limit)
    ordinary = snapshot.delays.derive(partial(map, without_giants), keep=False)
    blocks = steps.tracker.track(ChecksummedBlocks(ordinary, snapshot.stats.delay_fingerprint), _STAGE)
    try:
        kept = replace(blocks.sum(_value_stats, 256), signs=stats.signs)
        refitted: ValueModel = run(blocks, fit(kept, without_giants(sample)))[0]
    finally:
        ordinary.release()
    return replace(refitted, total=total, giants=giants)


def _value_stats(block: Block) -> ValueStats:
    assert block.amounts is not None
    return ValueStats.of(block.amounts[block.converted], block.weight[block.converted])


def _search(steps: Steps, column: str, screen: GiantScreen, stats: ValueStats, sample: Block) -> Search[ValueModel]:
    settings, layout, is_averaged = steps.settings, steps.layout, screen.is_averaged
    closed = steps.snapshot.earlier.value if steps.snapshot.earlier else None
    stats = stats if closed is None else stats + closed.stats
    if stats.total <= 0:
        warnings = stats.signs.warnings(column, "conversions")
        raise InputError(
            f"--value: in column {quote(column)}, the {stats.conversions:,.0f} conversions are worth {stats.total:,g} "
            f"in all. {' '.join([*warnings, 'Name the column of revenue, or leave out --value.'])}",
            reason="The conversions have no value",
        )
    ends = settings.window * (np.ones(1) if settings.estimator == "naive" else BAND_ENDS)
    objective = ValueObjective(ends, stats, layout)
    try:
        rough = maximise(replace(objective, layout=layout.coarse), np.zeros(layout.coarse.width + len(ends) - 1))
        start = layout.refine(run(SerialBlocks([layout.coarse_block(sample)]), rough)[0].theta)
        # The variance and the limit are taken around the sample's fit, which saves a pass and errs on the large side.
        sampled = objective.model(start, is_averaged)
        solution, variance, limit = yield from together(
            maximise(replace(objective, closed=closed.likelihood if closed else None), start, reuse_hessian=True),
            relative_variance(sampled, 0.0 if closed is None else closed.spread),
            replace(screen, mean=sampled.mean).limit(),
        )
    except NoMaximum as failure:
        raise ConvergenceError(
            f"The fit of the value did not converge. The largest value in column {quote(column)} is "
            f"{stats.largest.value:,g}, and the mean {stats.gross_mean:,g}. Correct any that are wrong, or use fewer "
            "covariates."
        ) from failure
    return replace(objective.model(solution.theta, is_averaged), relative_variance=variance, giant_limit=limit)
