"""``convprob backtest``."""

import json
from typing import Annotated

import typer

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.fit_flags import FitFlags
from convprob_spark.cli.options import flag
from convprob_spark.cli.platform_flags import Platform


def backtest(
    *,
    flags: FitFlags,
    output: o.ReportFolder,
    steps: Annotated[int, flag("--steps", "N", "How many moments, with equal numbers of clicks between.")] = 17,
    splits: Annotated[int, flag("--splits", "N", "How many splits into training and held-out clicks.")] = 40,
    train_share: Annotated[float, flag("--train-share", "X", "The share of the clicks that is fitted.")] = 0.1,
    labels_final: Annotated[
        bool, typer.Option("--labels-final", help="The log holds every conversion, even of its latest clicks.")
    ] = False,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    reading: o.ReadFlags,
    platform: Platform,
) -> None:
    """Replay a log's past, grade each estimator on the conversions that came, and say which to use."""
    with reporting(platform.verbose, long=True) as progress:
        from convprob_spark.backends import Backend
        from convprob_spark.engine.tracker import PassTracker
        from convprob_spark.evaluate.backtest import Backtest, BacktestResults, run_backtest
        from convprob_spark.evaluate.backtest_page import backtest_page, overall_table
        from convprob_spark.evaluate.verdict import by_moment, overall, verdict
        from convprob_spark.outputs.sinks import FolderSink
        from convprob_spark.sources import open_inputs
        from convprob_spark.workflows.fit import open_log

        options, plan = flags.options(reading), Backtest(steps, splits, train_share, labels_final, seed)

        def work(backend: Backend) -> BacktestResults:
            sink = FolderSink(backend, output, overwrite)
            sink.check(flags.paths)
            inputs = open_inputs(backend, flags.input, flags.conversions, reading.options())
            warn(inputs.warnings)
            log = open_log(backend, inputs, options, identify=True)
            results = run_backtest(log, options.settings(), plan, backend.cores, PassTracker(progress))
            table = by_moment(results).to_csv(index=False).encode()
            sink.write({"results.csv": table, "report.html": backtest_page(results, flags.input)})
            return results

        results = platform.run(work, [*flags.paths, output], [reading.format], flags.scratch)
    best, why = verdict(results)
    if as_json:
        rows = json.loads(overall(results).reset_index().to_json(orient="records"))
        print(json.dumps({"recommended": best, "verdict": why, "estimators": rows, "warnings": results.warnings}))
    else:
        print(f"{overall_table(results)}\n\nWrote results.csv and report.html to {output}\n\n{why}")
    warn(results.warnings)
