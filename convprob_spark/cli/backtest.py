"""``convprob backtest``: its flags, and the choice among its three kinds."""

from typing import Annotated

import typer

from convprob_spark.cli import options as o
from convprob_spark.cli.backtest_runs import Run, grade_estimators, grade_forward, grade_nowcast
from convprob_spark.cli.compare import rival_options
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
    forward: Annotated[
        bool, typer.Option("--forward", help="Grade the probabilities of the clicks after each moment instead.")
    ] = False,
    compare: Annotated[
        list[str] | None,
        flag("--compare", "NAME=VALUE", "With --forward: a rival setting, like half-life=14d. May be repeated."),
    ] = None,
    ahead: Annotated[
        str, flag("--ahead", "DURATION", "With --forward: for how long after each moment the clicks are graded.")
    ] = "7d",
    steps: Annotated[
        int, flag("--steps", "N", "How many moments to rewind to. With --nowcast or --forward, 8 by default.")
    ] = 17,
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
    with reporting(platform.verbose, long=True) as progress:
        nowcast, forward = _choose_kind(context, nowcast, forward)
        _check_flags(context, nowcast, forward)

        from convprob_spark.backtest.moments import DEFAULT_STEPS

        steps = DEFAULT_STEPS if (nowcast or forward) and o.source_of(context, "steps") == "DEFAULT" else steps
        run = Run(flags, flags.options(reading), reading, platform, output, overwrite, as_json, progress)
        if nowcast:
            answer = grade_nowcast(run, o.names(by), steps, labels_final)
        elif forward:
            rivals = rival_options(compare or [], flags, reading)
            answer = grade_forward(run, rivals, ahead, steps, labels_final)
        else:
            answer = grade_estimators(run, steps, splits, train_share, labels_final, seed)
    print(answer.text)
    warn(answer.warnings)


def _choose_kind(context: typer.Context, nowcast: bool, forward: bool) -> tuple[bool, bool]:
    """A typed flag wins over the other kind in a --config file."""
    if not (nowcast and forward):
        return nowcast, forward
    nowcast, forward = o.is_typed(context, "nowcast"), o.is_typed(context, "forward")
    if nowcast == forward:
        raise InputError("--nowcast and --forward are different backtests. Give one of the two.")
    return nowcast, forward


def _check_flags(context: typer.Context, nowcast: bool, forward: bool) -> None:
    """Only a typed flag is refused, since one --config file serves many runs."""
    if not nowcast and o.is_typed(context, "by"):
        raise InputError("--by groups the clicks of a nowcast. Add --nowcast, or leave out --by.")
    for name in ("compare", "ahead"):
        if not forward and o.is_typed(context, name):
            raise InputError(f"--{name} belongs to a forward backtest. Add --forward, or leave out --{name}.")
    for name in ("splits", "train_share"):
        if (nowcast or forward) and o.is_typed(context, name):
            raise InputError(
                f"--{name.replace('_', '-')} does not apply to {'--nowcast' if nowcast else '--forward'}, which fits "
                "all the clicks made by each moment. Leave out one of the two."
            )
