"""``convprob nowcast``."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from textwrap import fill
from typing import TYPE_CHECKING, Annotated

import typer

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.options import FitFlags, LogFlags, Platform, TableFlags, flag, with_flags
from convprob_spark.durations import format_moment
from convprob_spark.errors import InputError
from convprob_spark.options.table import NOWCAST_OPTIONS

if TYPE_CHECKING:
    from convprob_spark.backends.interface import Backend
    from convprob_spark.io.outputs.sinks import Sink
    from convprob_spark.nowcast.options import NowcastOptions
    from convprob_spark.nowcast.run import Nowcast

_WITH_A_MODEL = ("input", "conversions", "key", "where", "as_of", "outages", "scratch")
"""The flags of a fit that also apply to a saved model."""


@dataclass(frozen=True)
@with_flags(["by", *NOWCAST_OPTIONS, "report", "warm_start", "delay_prior"])
class NowcastFlags(TableFlags):
    model: Annotated[
        str | None, flag("--model", "MODEL", "The folder of a saved model. Without it, the log is fitted first.")
    ] = None

    def options(self, backend: "Backend") -> "NowcastOptions":
        from convprob_spark.io.sources import open_source
        from convprob_spark.nowcast.options import NowcastOptions

        return NowcastOptions.of(**vars(self)).with_spend(self.spend, partial(open_source, backend))


def nowcast(
    *,
    context: typer.Context,
    own: NowcastFlags,
    output: Annotated[
        str | None, flag("--output", "PATH", "A file or folder, or table:NAME. Without it, the table is printed.")
    ] = None,
    overwrite: o.Overwrite = False,
    output_format: o.OutputFormat = None,
    flags: FitFlags,
    reading: LogFlags,
    platform: Platform,
) -> None:
    """Estimate the final conversions, revenue, CPA and ROAS of each day, campaign or other group, with 95% bounds.

    Examples:
        convprob nowcast --input shop.csv --click-time clicked_at --conversion-time ordered_at --value revenue
            --by week,campaign --cost cost --target-roas 3 --report budget.html
        convprob nowcast --model model --input shop.csv --output nowcast.csv
        convprob nowcast --model model --input shop.csv --by week --arrivals
    """
    with reporting(platform.verbose) as progress:
        from convprob_spark.backends.interface import Backend
        from convprob_spark.io.outputs.sinks import Sink
        from convprob_spark.report.budget.output import report_target, with_report

        _check_flags(context, own, flags, reading)
        if output is None and output_format is not None:
            raise InputError("--output-format is the format of --output. Give that too, or neither.")
        paths = [*flags.paths, *filter(None, (own.model, *(own.spend or ()), own.warm_start, own.delay_prior))]

        def work(backend: Backend) -> tuple[str, list[str]]:
            sink = (
                None if output is None else Sink(backend, output, output_format, overwrite, signature="expected_lower")
            )
            if sink is not None:
                sink.check(paths)
            page = report_target(backend, own.report, overwrite, paths, output)
            with _nowcast(backend, own, flags, reading, progress) as result, with_report(result, page) as held:
                text = f"{_headline(held, held.view.options.horizon)}\n{_deliver(held, sink)}"
                if page is not None:
                    progress("Making the report")
                    text += f"\nWrote the report to {own.report}"
            return text, result.warnings

        formats = [*reading.formats, output_format]
        text, warnings = platform.run(work, [*paths, output, own.report], formats, flags.scratch)
    print(text)
    warn(warnings)


def _headline(result: "Nowcast", horizon: str | None) -> str:
    totals, within = result.totals, "" if horizon is None else f" within {horizon} of the click"
    later = [
        text.format(totals[name])
        for name, text in (("repeats", "about {:,.0f} repeat orders"), ("refunds", "refunds of about {:,.0f}"))
        if totals.get(name)
    ]
    clicks = "the reports" if math.isnan(totals["clicks"]) else f"{totals['clicks']:,.0f} clicks"
    return fill(
        f"As of {format_moment(result.as_of)}, {clicks} have {totals['conversions']:,.0f} "
        f"conversions{within}, and about {totals['pending']:,.0f} more are to come."
        + f" So are {' and '.join(later)}."
        * bool(later),
        100,
    )


def _deliver(result: "Nowcast", sink: "Sink | None") -> str:
    """Write the table if there is a sink. Return what to print."""
    from convprob_spark.backends.table import ROWS, Totals
    from convprob_spark.io.outputs.spreadsheets import without_formulas
    from convprob_spark.report.nowcast_text import nowcast_text

    if sink is None:
        keys, options = [key.name for key in result.grouping.keys.values()], result.view.options
        return nowcast_text(result.rows, keys, options.target_cpa, options.target_roas)
    table = without_formulas(result.rows) if sink.file_format.kind in ("csv", "tsv") else result.rows
    rows = sink.write(table, Totals())[ROWS]
    return f"Wrote {rows:,} group{'s' * (rows != 1)} to {sink.path}"


def _check_flags(context: typer.Context, own: NowcastFlags, flags: FitFlags, reading: LogFlags) -> None:
    if own.model is None:
        if flags.click_time is None and flags.conversion_time is None:
            raise InputError("Give a saved model in --model, or the flags of a fit, starting with --click-time.")
        flags.options(reading)
        return
    o.check_key(flags.key, flags.conversions)
    # A config file may serve the fit too, so only what was typed is refused.
    for name in (*vars(flags), "warm_start", "delay_prior"):
        if name not in _WITH_A_MODEL and o.is_typed(context, name):
            raise InputError(
                f"--{name.replace('_', '-')} is a flag of the fit, and the model is fitted already. "
                "Leave it out, or leave out --model."
            )


@contextmanager
def _nowcast(
    backend: "Backend", own: NowcastFlags, flags: FitFlags, reading: LogFlags, progress: Callable[[str], None]
) -> Iterator["Nowcast"]:
    from convprob_spark.backends.passes import PassTracker
    from convprob_spark.nowcast.grouping import CLICK_DAY
    from convprob_spark.workflows import nowcast as workflow
    from convprob_spark.workflows.models import load_fitted, load_model

    by = o.names(own.by) if own.by else [CLICK_DAY]
    if own.model is not None:
        model = load_model(backend, own.model).with_options(as_of=flags.as_of, key=flags.key, **reading.model_options())
        progress("Adding up the groups")
        inputs = flags.open(backend, reading, model.options)
        with workflow.nowcast(model, inputs, by, flags.where, own.options(backend)) as result:
            yield result
        return
    inputs = flags.open(backend, reading, options := flags.options(reading))
    earlier = load_fitted(backend, own.warm_start), load_fitted(backend, own.delay_prior)
    tracker = PassTracker(progress)
    with workflow.fit_and_nowcast(backend, inputs, options, by, own.options(backend), tracker, *earlier) as result:
        progress("Adding up the groups")
        yield result
