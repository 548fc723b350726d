"""The loop of every backtest: fit, grade, and collect the failures and the warnings."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from convprob_spark.backends.interface import Backend
from convprob_spark.backtest.estimators.grader import EstimatorGrader
from convprob_spark.backtest.forward.grader import ForwardGrader
from convprob_spark.backtest.grader import Grader
from convprob_spark.backtest.nowcast.grader import NowcastGrader
from convprob_spark.backtest.plan import ESTIMATORS, NOWCAST, Plan
from convprob_spark.backtest.result import Failure, Result
from convprob_spark.errors import InputError
from convprob_spark.io.sources import Inputs
from convprob_spark.workflows.fit import open_clicks, open_log


def run_backtest(backend: Backend, inputs: Inputs, plan: Plan, progress: Callable[[str], None]) -> Result:
    if plan.options.snapshot_time is not None and plan.kind != NOWCAST:
        raise InputError("Restated reports have no single clicks to grade. Add --nowcast.")
    if plan.options.known_time is not None or plan.options.conversion_count is not None:
        plan = replace(plan, lag_allowance=open_clicks(inputs, plan.options).spec.lag_allowance)
    if plan.kind != ESTIMATORS:
        return replay((NowcastGrader if plan.kind == NOWCAST else ForwardGrader)(backend, inputs, plan, progress))
    log = open_log(backend, inputs, plan.options, identify=True)
    try:
        return replay(EstimatorGrader(log, backend.cores, plan, progress, inputs.warnings))
    finally:
        log.blocks.release()


def replay(grader: Grader[Any, Any, Any]) -> Result:
    """Fit and grade each round. One whose fit fails is left out with a warning, and it is an error if all fail."""
    grades, failures = {}, []
    for round_, status in grader.rounds.items():
        grader.progress(status)
        models = grader.fit(round_)
        if isinstance(models, Failure):
            failures.append(models)
        elif (grade := grader.grade(round_, models)) is not None:
            grades[round_] = grade

    if failures and not grades:
        raise type(failures[-1].error)(f"No moment could be graded. {failures[-1]}") from failures[-1].error
    report, warnings = grader.report(grades, failures), list(grader.warnings(grades))
    if failures:
        count = f"{len(failures)} of {len(grader.rounds)}"
        warnings.insert(0, f"A fit failed at {count} moments, which are not graded. {failures[-1]}")
    return Result(grader.plan, grader.span, grader.columns, report, warnings)
