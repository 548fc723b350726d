"""``convprob nowcast``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

import typer

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.fit_flags import DelayPrior, OptionalFitFlags, WarmStart
from convprob_spark.cli.options import LogFlags, flag
from convprob_spark.cli.platform_flags import Platform
from convprob_spark.durations import format_moment
from convprob_spark.errors import InputError
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.formats.paths import TABLE

if TYPE_CHECKING:
    from convprob_spark.backends.interface import Backend
    from convprob_spark.io.outputs.sinks import Sink
    from convprob_spark.io.storage.location import Location
    from convprob_spark.nowcast.options import NowcastOptions
    from convprob_spark.nowcast.run import Nowcast

_WITH_A_MODEL = ("input", "conversions", "key", "where", "as_of", "scratch")
"""The flags of a fit that also apply to a saved model."""


@dataclass(frozen=True)
class NowcastFlags:
    model: Annotated[
        str | None, flag("--model", "MODEL", "The folder of a saved model. Without it, the log is fitted first.")
    ] = None
    by: Annotated[
        list[str] | None,
        flag("--by", "A,B", "The columns that make a group, or the click's day, week or month. By default day."),
    ] = None
    horizon: Annotated[
        str | None, flag("--horizon", "DURATION", "Count only what arrives this soon after its click, like 7d.")
    ] = None
    cost: Annotated[str | None, flag("--cost", "COL", "What each click cost, or the column of --spend.")] = None
    spend: Annotated[str | None, flag("--spend", "PATH", "A table of costs, with the columns of --by.")] = None
    spend_date: Annotated[
        str | None, flag("--spend-date", "COL", "Its dates, unless they are called date, day, week or month.")
    ] = None
    target_cpa: Annotated[
        float | None, flag("--target-cpa", "X", "Add the probability that a conversion costs at most this.")
    ] = None
    target_roas: Annotated[
        float | None, flag("--target-roas", "X", "Add the probability that value over cost is at least this.")
    ] = None
    warm_start: WarmStart = None
    delay_prior: DelayPrior = None

    def options(self, backend: "Backend") -> "NowcastOptions":
        from convprob_spark.io.sources import open_source
        from convprob_spark.nowcast.options import NOWCAST_OPTIONS, NowcastOptions

        spend = None if self.spend is None else open_source(backend, self.spend, ReadOptions())
        return NowcastOptions.of(spend, **{name: getattr(self, name) for name in NOWCAST_OPTIONS})


def nowcast(
    *,
    context: typer.Context,
    asked: NowcastFlags,
    output: Annotated[
        str | None, flag("--output", "PATH", "A file or folder, or table:NAME. Without it, the table is printed.")
    ] = None,
    report: Annotated[
        str | None, flag("--report", "FILE", "Also write an HTML page that says which campaigns are on target.")
    ] = None,
    overwrite: o.Overwrite = False,
    output_format: o.OutputFormat = None,
    flags: OptionalFitFlags,
    reading: LogFlags,
    platform: Platform,
) -> None:
    """Estimate the final conversions, revenue, CPA and ROAS of each day, campaign or other group, with 95% bounds."""
    with reporting(platform.verbose) as progress:
        from convprob_spark.backends.interface import Backend
        from convprob_spark.io.outputs.sinks import Sink

        _check_flags(context, asked, flags, reading)
        if output is None and output_format is not None:
            raise InputError("--output-format is the format of --output. Give that too, or neither.")
        paths = [*flags.paths, *filter(None, (asked.model, asked.spend, asked.warm_start, asked.delay_prior))]

        def work(backend: Backend) -> tuple["Nowcast", dict[str, float], str]:
            sink = (
                None if output is None else Sink(backend, output, output_format, overwrite, signature="expected_rate")
            )
            if sink is not None:
                sink.check(paths)
            page = None if report is None else _page_target(backend, report, overwrite, paths, output)
            with _nowcast(backend, asked, flags, reading, progress) as found:
                if page is None:
                    return found, *_deliver(found, sink)
                with found.table.kept() as table:
                    totals, text = _deliver(replace(found, table=table), sink)
                    progress("Making the report")
                    _write_report(page, replace(found, table=table), _warnings(found, totals))
                return found, totals, f"{text}\nWrote the report to {report}"

        formats = [*reading.formats, output_format]
        found, totals, text = platform.run(work, [*paths, output, report], formats, flags.scratch)
    within = "" if asked.horizon is None else f" within {asked.horizon} of the click"
    print(
        f"As of {format_moment(found.as_of)}, {totals['clicks']:,.0f} clicks have {totals['conversions']:,.0f} "
        f"conversions{within}, and about {totals['pending']:,.0f} more are to come.\n{text}"
    )
    warn(_warnings(found, totals))


def _deliver(found: "Nowcast", sink: "Sink | None") -> tuple[dict[str, float], str]:
    """Write the table if there is a sink. Return its totals, and what to print."""
    from convprob_spark.backends.table import ROWS
    from convprob_spark.io.outputs.spreadsheets import without_formulas
    from convprob_spark.report.nowcast_text import TOTALS, nowcast_text

    if sink is None:
        return nowcast_text(found.table, [key.name for key in found.grouping.keys.values()])
    table = without_formulas(found.table) if sink.file_format.kind in ("csv", "tsv") else found.table
    totals = sink.write(table, TOTALS)
    return totals, f"Wrote {totals[ROWS]:,} group{'s' * (totals[ROWS] != 1)} to {sink.path}"


def _warnings(found: "Nowcast", totals: dict[str, float]) -> list[str]:
    from convprob_spark.workflows.nowcast import set_aside_warnings

    return [*found.warnings, *set_aside_warnings(totals["set_aside"])]


def _page_target(backend: "Backend", path: str, overwrite: bool, inputs: list[str], output: str | None) -> "Location":
    from convprob_spark.io.outputs.sinks import page_target
    from convprob_spark.io.outputs.targets import check_apart
    from convprob_spark.io.storage.drafts import drafting

    check_apart(backend, path, "--report", inputs)
    if output is not None and not output.startswith(TABLE):
        check_apart(backend, path, "--report", [output], "--output")
    target = page_target(backend, path, "--report", overwrite)
    with drafting(target):  # This fails now if the page cannot be written.
        return target


def _write_report(page: "Location", found: "Nowcast", warnings: list[str]) -> None:
    from convprob_spark.io.outputs.sinks import write_page
    from convprob_spark.report.budget.data import budget_report
    from convprob_spark.report.budget.page import budget_page

    write_page(page, budget_page(budget_report(found, warnings)).encode(errors="replace"))


def _check_flags(context: typer.Context, asked: NowcastFlags, flags: OptionalFitFlags, reading: LogFlags) -> None:
    if asked.model is None:
        if flags.click_time is None:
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
    backend: "Backend", asked: NowcastFlags, flags: OptionalFitFlags, reading: LogFlags, progress: Callable[[str], None]
) -> Iterator["Nowcast"]:
    from convprob_spark.backends.passes import PassTracker
    from convprob_spark.nowcast.grouping import CLICK_DAY
    from convprob_spark.workflows import nowcast as workflow
    from convprob_spark.workflows.models import load_fitted, load_model

    by = o.names(asked.by) if asked.by else [CLICK_DAY]
    if asked.model is not None:
        model = load_model(backend, asked.model).with_options(
            as_of=flags.as_of, key=flags.key, **reading.model_options()
        )
        progress("Adding up the groups")
        inputs = reading.open(backend, flags.input, flags.conversions)
        with workflow.nowcast(model, inputs, by, flags.where, asked.options(backend)) as found:
            yield found
        return
    inputs, options = reading.open(backend, flags.input, flags.conversions), flags.options(reading)
    earlier = load_fitted(backend, asked.warm_start), load_fitted(backend, asked.delay_prior)
    tracker = PassTracker(progress)
    with workflow.fit_and_nowcast(backend, inputs, options, by, asked.options(backend), tracker, *earlier) as found:
        progress("Adding up the groups")
        yield found
