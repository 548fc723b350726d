"""``convprob backtest``."""

import json
from typing import Annotated

import typer

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.fit_flags import FitFlags
from convprob_spark.cli.options import flag
from convprob_spark.cli.platform_flags import Platform
from convprob_spark.errors import InputError


def backtest(
    *,
    context: typer.Context,
    flags: FitFlags,
    output: o.ReportFolder,
    nowcast: Annotated[
        bool, typer.Option("--nowcast", help="Grade the nowcast instead, and say whether to trust it.")
    ] = False,
    by: Annotated[
        list[str] | None, flag("--by", "A,B", "With --nowcast: the columns that divide each click day into groups.")
    ] = None,
    steps: Annotated[int, flag("--steps", "N", "How many moments to rewind to. With --nowcast, 8 by default.")] = 17,
    splits: Annotated[int, flag("--splits", "N", "How many splits into training and held-out clicks.")] = 40,
    train_share: Annotated[float, flag("--train-share", "X", "The share of the clicks that is fitted.")] = 0.1,
    labels_final: Annotated[
        bool, typer.Option("--labels-final", help="The log holds every conversion, even of its latest clicks.")
    ] = False,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    reading: o.LogFlags,
    platform: Platform,
) -> None:
    """Replay a log's past, grade each estimator on the conversions that came, and say which to use."""
    if nowcast:
        _backtest_nowcast(context, flags, output, by, steps, labels_final, overwrite, as_json, reading, platform)
        return
    with reporting(platform.verbose, long=True) as progress:
        if _source(context, "by") == "COMMANDLINE":
            raise InputError("--by groups the clicks of a nowcast. Add --nowcast, or leave out --by.")

        from convprob_spark.backends import Backend
        from convprob_spark.engine.tracker import PassTracker
        from convprob_spark.evaluate.backtest import Backtest, BacktestResults, run_backtest
        from convprob_spark.evaluate.backtest_page import backtest_page, overall_table
        from convprob_spark.evaluate.verdict import by_moment, overall, verdict
        from convprob_spark.outputs.sinks import FolderSink
        from convprob_spark.workflows.fit import open_log

        options, plan = flags.options(reading), Backtest(steps, splits, train_share, labels_final, seed)

        def work(backend: Backend) -> BacktestResults:
            sink = FolderSink(backend, output, overwrite)
            sink.check(flags.paths)
            inputs = reading.open(backend, flags.input, flags.conversions)
            warn(inputs.warnings)
            log = open_log(backend, inputs, options, identify=True)
            results = run_backtest(log, options.settings(), plan, backend.cores, PassTracker(progress))
            table = by_moment(results).to_csv(index=False).encode()
            sink.write({"results.csv": table, "report.html": backtest_page(results, flags.input)})
            return results

        results = platform.run(work, [*flags.paths, output], reading.formats, flags.scratch)
    best, why = verdict(results)
    if as_json:
        rows = json.loads(overall(results).reset_index().to_json(orient="records"))
        print(json.dumps({"recommended": best, "verdict": why, "estimators": rows, "warnings": results.warnings}))
    else:
        print(f"{overall_table(results)}\n\nWrote results.csv and report.html to {output}\n\n{why}")
    warn(results.warnings)


def _backtest_nowcast(
    context: typer.Context,
    flags: FitFlags,
    output: str,
    by: list[str] | None,
    steps: int,
    labels_final: bool,
    overwrite: bool,
    as_json: bool,
    reading: o.LogFlags,
    platform: Platform,
) -> None:
    with reporting(platform.verbose, long=True) as progress:
        for name in ("splits", "train_share"):
            if _source(context, name) == "COMMANDLINE":
                raise InputError(
                    f"--{name.replace('_', '-')} does not apply to --nowcast, which fits all the clicks made by each "
                    "moment. Leave out one of the two."
                )

        from convprob_spark.backends import Backend
        from convprob_spark.evaluate.nowcast_backtest import (
            DEFAULT_STEPS,
            NowcastBacktest,
            NowcastResults,
            run_nowcast_backtest,
        )
        from convprob_spark.evaluate.nowcast_page import nowcast_json, nowcast_page, nowcast_text, results_table
        from convprob_spark.outputs.sinks import FolderSink

        steps = DEFAULT_STEPS if _source(context, "steps") == "DEFAULT" else steps
        plan = NowcastBacktest(flags.options(reading), o.names(by), steps, labels_final)

        def work(backend: Backend) -> NowcastResults:
            sink = FolderSink(backend, output, overwrite)
            sink.check(flags.paths)
            inputs = reading.open(backend, flags.input, flags.conversions)
            results = run_nowcast_backtest(backend, inputs, plan, progress)
            table = results_table(results).to_csv(index=False).encode()
            sink.write({"results.csv": table, "report.html": nowcast_page(results, flags.input)})
            return results

        results = platform.run(work, [*flags.paths, output], reading.formats, flags.scratch)
    if as_json:
        print(json.dumps(nowcast_json(results)))
    else:
        print(f"{nowcast_text(results)}\n\nWrote results.csv and report.html to {output}")
    warn(results.warnings)


def _source(context: typer.Context, name: str) -> str:
    """Tell where a flag's value came from. Only a typed flag is refused, since one --config file serves many runs."""
    source = context.get_parameter_source(name)
    return "DEFAULT" if source is None else source.name
