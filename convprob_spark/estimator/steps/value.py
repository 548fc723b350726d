"""The fit of ``--value``, which reads only the converters."""

from dataclasses import replace

import numpy as np

from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.errors import ConvergenceError, InputError, quote
from convprob_spark.estimator.likelihoods.value import BAND_ENDS, ValueModel, ValueObjective, relative_variance
from convprob_spark.estimator.solvers.newton import NoMaximum
from convprob_spark.estimator.solvers.passes import run
from convprob_spark.estimator.solvers.solve import maximise
from convprob_spark.estimator.steps.steps import Steps


def fit_value(steps: Steps, column: str, is_averaged: bool) -> ValueModel:
    snapshot, settings, layout, stats = steps.snapshot, steps.settings, steps.layout, steps.snapshot.stats.values
    assert stats is not None
    stats.signs.check("--value", column, "conversions", settings.max_bad_share)
    if stats.total <= 0:
        warnings = stats.signs.warnings(column, "conversions")
        raise InputError(
            f"--value: in column {quote(column)}, the {stats.conversions:,.0f} conversions are worth {stats.total:,g} "
            f"in all. {' '.join([*warnings, 'Name the column of revenue, or leave out --value.'])}",
            reason="The conversions have no value",
        )
    ends = settings.window * (np.ones(1) if settings.estimator == "naive" else BAND_ENDS)
    objective = ValueObjective(ends, stats, layout)
    sample = SerialBlocks([layout.coarse_block(snapshot.delay_sample)])
    try:
        rough = maximise(replace(objective, layout=layout.coarse), np.zeros(layout.coarse.width + len(ends) - 1))
        start = layout.refine(run(sample, rough)[0].theta)
        # The variance is taken around the sample's fit, which saves a pass and errs on the large side.
        solution, variance = run(
            steps.tracker.track(snapshot.delays, "Fitting the value"),
            maximise(objective, start, reuse_hessian=True),
            relative_variance(objective.model(start, is_averaged)),
        )
    except NoMaximum as failure:
        raise ConvergenceError(
            f"The fit of the value did not converge. The largest value in column {quote(column)} is "
            f"{stats.largest.value:,g}, and the mean {stats.gross_mean:,g}. Correct any that are wrong, or use fewer "
            "covariates."
        ) from failure
    return replace(objective.model(solution.theta, is_averaged), relative_variance=variance)
