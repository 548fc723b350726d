"""``convprob backtest``."""

from typing import TYPE_CHECKING, Annotated

import typer

from convprob_spark.backtest.plan import FORWARD, Plan, choose_kind
from convprob_spark.cli import options as o
from convprob_spark.cli.compare import rival_options
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.fit_flags import FitFlags
from convprob_spark.cli.options import flag
from convprob_spark.cli.platform_flags import Platform

if TYPE_CHECKING:
    from convprob_spark.backends.interface import Backend


def backtest(
    *,
    context: typer.Context,
    output: o.ReportFolder,
    nowcast: Annotated[bool, typer.Option("--nowcast", help="Grade the nowcast, and say whether to trust it.")] = False,
    by: Annotated[list[str] | None, flag("--by", "A,B", "With --nowcast: the columns that make the groups.")] = None,
    arrivals: Annotated[
        bool, typer.Option("--arrivals", help="With --nowcast: grade what lands on each of the next 14 days.")
    ] = False,
    forward: Annotated[
        bool, typer.Option("--forward", help="Grade the probabilities of the clicks after each moment.")
    ] = False,
    compare: Annotated[
        list[str] | None,
        flag("--compare", "NAME=VALUE", "With --forward: a rival setting, like half-life=14d. May be repeated."),
    ] = None,
    ahead: Annotated[
        str, flag("--ahead", "DURATION", "With --forward: for how long after each moment the clicks are graded.")
    ] = Plan.ahead,
    steps: Annotated[
        int, flag("--steps", "N", "How many moments to rewind to. With --nowcast or --forward, 8 by default.")
    ] = Plan.steps,
    splits: Annotated[int, flag("--splits", "N", "How many splits into training and held-out clicks.")] = Plan.splits,
    train_share: Annotated[float, flag("--train-share", "X", "The share of the clicks to fit.")] = Plan.train_share,
    labels_final: Annotated[
        bool, typer.Option("--labels-final", help="The log holds every conversion, even of its latest clicks.")
    ] = False,
    seed: o.Seed = Plan.seed,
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
        plan = Plan.of(
            flags.options(reading),
            kind,
            None if o.source_of(context, "steps") == "DEFAULT" else steps,
            by=o.names(by),
            arrivals=arrivals,
            rivals=rival_options(compare or [], flags, reading) if kind == FORWARD else {},
            ahead=ahead,
            splits=splits,
            train_share=train_share,
            labels_final=labels_final,
            seed=seed,
        )

        from convprob_spark.backtest.driver import run_backtest
        from convprob_spark.backtest.result import Result
        from convprob_spark.io.outputs.sinks import FolderSink

        def work(backend: "Backend") -> Result:
            sink = FolderSink(backend, output, overwrite)
            sink.check(flags.paths)
            result = run_backtest(backend, reading.open(backend, flags.input, flags.conversions), plan, progress)
            sink.write(result.files(flags.input))
            return result

        result = platform.run(work, [*flags.paths, output], reading.formats, flags.scratch)
    print(result.json() if as_json else f"{result.text()}\n\nWrote results.csv and report.html to {output}")
    warn(result.warnings)
