"""``convprob backtest``."""

from dataclasses import dataclass
from typing import Annotated

import typer

from convprob_spark.backtest.plan import FORWARD, Plan, choose_kind
from convprob_spark.cli import options as o
from convprob_spark.cli.compare import rival_options
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.options import FitFlags, Platform, flag
from convprob_spark.options.table import BACKTEST_OPTIONS


@dataclass(frozen=True)
@o.with_flags(BACKTEST_OPTIONS)
class BacktestFlags(o.TableFlags):
    """How much to grade, and on which clicks."""


def backtest(
    *,
    context: typer.Context,
    output: o.ReportFolder,
    nowcast: Annotated[bool, flag("--nowcast", None, "Grade the nowcast, and say whether to trust it.")] = False,
    by: Annotated[list[str] | None, flag("--by", "A,B", "With --nowcast: the columns that make the groups.")] = None,
    arrivals: Annotated[
        bool, flag("--arrivals", None, "With --nowcast: grade what lands on each of the next 14 days.")
    ] = False,
    forward: Annotated[
        bool, flag("--forward", None, "Grade the probabilities of the clicks after each moment.")
    ] = False,
    compare: Annotated[
        list[str] | None,
        flag("--compare", "NAME=VALUE", "With --forward: a rival setting, like half-life=14d. May be repeated."),
    ] = None,
    own: BacktestFlags,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    flags: FitFlags,
    reading: o.LogFlags,
    platform: Platform,
) -> None:
    """Replay a log's past, and grade the estimators, the nowcast or rival settings on what then came.

    Example:
        convprob backtest --nowcast --by campaign --input shop.csv --click-time clicked_at
            --conversion-time ordered_at --output backtest
        convprob backtest --nowcast --arrivals --config shop.toml --output arrivals
        convprob backtest --forward --compare half-life=14d --config shop.toml --output settings
    """
    with reporting(platform.verbose, long=True) as progress:
        kind = choose_kind(nowcast, forward, [name for name in context.params if o.is_typed(context, name)])
        values = vars(own) | ({"steps": None} if o.source_of(context, "steps") == "DEFAULT" else {})
        options = flags.options(reading)
        rivals = rival_options(compare or [], flags, reading) if kind == FORWARD else {}
        plan = Plan.of(options, kind, by=o.names(by), arrivals=arrivals, rivals=rivals, **values)

        from convprob_spark.backends.interface import Backend
        from convprob_spark.backtest.driver import run_backtest
        from convprob_spark.backtest.result import Result
        from convprob_spark.io.outputs.sinks import FolderSink

        def work(backend: Backend) -> Result:
            sink = FolderSink(backend, output, overwrite)
            sink.check(flags.paths)
            result = run_backtest(backend, flags.open(backend, reading, plan.options), plan, progress)
            sink.write(result.files(flags.input))
            return result

        result = platform.run(work, [*flags.paths, output], reading.formats, flags.scratch)
    print(result.json() if as_json else f"{result.text()}\n\nWrote results.csv and report.html to {output}")
    warn(result.warnings)
