"""The three kinds of ``convprob backtest``, from their flags to their folder and what they print."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from convprob_spark.cli.console import warn
from convprob_spark.cli.fit_flags import FitFlags
from convprob_spark.cli.options import LogFlags
from convprob_spark.cli.platform_flags import Platform

if TYPE_CHECKING:
    import pandas as pd

    from convprob_spark.backends.interface import Backend
    from convprob_spark.io.sources import Inputs
    from convprob_spark.workflows.options import FitOptions

R = TypeVar("R")


@dataclass(frozen=True)
class Answer:
    text: str
    warnings: Sequence[str]


@dataclass(frozen=True)
class Run:
    flags: FitFlags
    options: "FitOptions"
    reading: LogFlags
    platform: Platform
    output: str
    overwrite: bool
    as_json: bool
    progress: Callable[[str], None]

    @property
    def wrote(self) -> str:
        return f"Wrote results.csv and report.html to {self.output}"

    def into_folder(
        self,
        grade: Callable[["Backend", "Inputs"], R],
        table: Callable[[R], "pd.DataFrame"],
        page: Callable[[R, str], bytes],
    ) -> R:
        """Check the output folder, run the backtest, and write its table and its page there."""
        from convprob_spark.io.outputs.sinks import FolderSink

        flags = self.flags

        def work(backend: "Backend") -> R:
            sink = FolderSink(backend, self.output, self.overwrite)
            sink.check(flags.paths)
            results = grade(backend, self.reading.open(backend, flags.input, flags.conversions))
            rows = table(results).to_csv(index=False).encode(errors="replace")
            sink.write({"results.csv": rows, "report.html": page(results, flags.input)})
            return results

        return self.platform.run(work, [*flags.paths, self.output], self.reading.formats, flags.scratch)


def grade_estimators(run: Run, steps: int, splits: int, train_share: float, labels_final: bool, seed: int) -> Answer:
    from convprob_spark.backends.passes import PassTracker
    from convprob_spark.backtest.estimators.page import backtest_page, overall_table
    from convprob_spark.backtest.estimators.run import Backtest, BacktestResults, run_backtest
    from convprob_spark.backtest.estimators.verdict import by_moment, overall, verdict
    from convprob_spark.workflows.fit import open_log

    plan = Backtest(steps, splits, train_share, labels_final, seed)

    def grade(backend: "Backend", inputs: "Inputs") -> BacktestResults:
        warn(inputs.warnings)
        log = open_log(backend, inputs, run.options, identify=True)
        return run_backtest(log, run.options.settings(), plan, backend.cores, PassTracker(run.progress))

    results = run.into_folder(grade, by_moment, backtest_page)
    best, why = verdict(results)
    if not run.as_json:
        return Answer(f"{overall_table(results)}\n\n{run.wrote}\n\n{why}", results.warnings)
    rows = json.loads(overall(results).reset_index().to_json(orient="records"))
    text = json.dumps({"recommended": best, "verdict": why, "estimators": rows, "warnings": results.warnings})
    return Answer(text, results.warnings)


def grade_nowcast(run: Run, by: Sequence[str], steps: int, labels_final: bool) -> Answer:
    from convprob_spark.backtest.nowcast.page import nowcast_json, nowcast_page, nowcast_text, results_table
    from convprob_spark.backtest.nowcast.run import NowcastBacktest, run_nowcast_backtest

    plan = NowcastBacktest(run.options, by, steps, labels_final)
    results = run.into_folder(
        lambda backend, inputs: run_nowcast_backtest(backend, inputs, plan, run.progress), results_table, nowcast_page
    )
    text = json.dumps(nowcast_json(results)) if run.as_json else f"{nowcast_text(results)}\n\n{run.wrote}"
    return Answer(text, results.warnings)


def grade_forward(run: Run, rivals: Mapping[str, "FitOptions"], ahead: str, steps: int, labels_final: bool) -> Answer:
    from convprob_spark.backtest.forward.grades import by_moment
    from convprob_spark.backtest.forward.page import forward_json, forward_page, forward_text
    from convprob_spark.backtest.forward.run import ForwardBacktest, run_forward_backtest

    plan = ForwardBacktest(run.options, rivals, ahead, steps, labels_final)
    results = run.into_folder(
        lambda backend, inputs: run_forward_backtest(backend, inputs, plan, run.progress), by_moment, forward_page
    )
    text = json.dumps(forward_json(results)) if run.as_json else f"{forward_text(results)}\n\n{run.wrote}"
    return Answer(text, results.warnings)
