"""``convprob nowcast``."""

from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.options import LogFlags, flag
from convprob_spark.cli.platform_flags import Platform
from convprob_spark.durations import format_moment


def nowcast(
    *,
    model: Annotated[str, flag("--model", "MODEL", "The folder of a saved model.")],
    input: o.Input,
    output: Annotated[str, flag("--output", "PATH", "A file or folder, or table:NAME.")],
    by: Annotated[
        list[str] | None, flag("--by", "A,B", "The columns that make a group. By default day: the click's date.")
    ] = None,
    as_of: o.AsOf = None,
    where: Annotated[str | None, flag("--where", "SQL", "Only these clicks. The fit's is not inherited.")] = None,
    conversions: o.Conversions = None,
    key: o.Key = None,
    overwrite: o.Overwrite = False,
    output_format: o.OutputFormat = None,
    reading: LogFlags,
    platform: Platform,
) -> None:
    """Estimate the final conversions of each day, campaign or other group, with 95% bounds."""
    with reporting(platform.verbose) as progress:
        from convprob_spark.backends import Backend
        from convprob_spark.engine.table import ROWS, Totals
        from convprob_spark.outputs.sinks import Sink
        from convprob_spark.outputs.spreadsheets import without_formulas
        from convprob_spark.workflows import nowcast as workflow
        from convprob_spark.workflows.grouping import CLICK_DAY
        from convprob_spark.workflows.models import load_model

        o.check_key(key, conversions)
        paths = [path for path in (input, conversions, model) if path is not None]

        def work(backend: Backend) -> tuple[workflow.Nowcast, dict[str, float]]:
            trained = load_model(backend, model).with_options(as_of=as_of, key=key, **reading.model_options())
            sink = Sink(backend, output, output_format, overwrite, signature="expected_rate")
            sink.check(paths)
            progress("Adding up the groups")
            inputs = reading.open(backend, input, conversions)
            found = workflow.nowcast(trained, inputs, o.names(by) if by else [CLICK_DAY], where)
            table = without_formulas(found.table) if sink.file_format.kind in ("csv", "tsv") else found.table
            return found, sink.write(table, Totals(summed=("clicks", "conversions", "pending", "set_aside")))

        found, totals = platform.run(work, [*paths, output], [*reading.formats, output_format])
    print(
        f"As of {format_moment(found.as_of)}, {totals['clicks']:,.0f} clicks have {totals['conversions']:,.0f} "
        f"conversions, and about {totals['pending']:,.0f} more are to come.\n"
        f"Wrote {totals[ROWS]:,} group{'s' * (totals[ROWS] != 1)} to {output}"
    )
    warn([*found.warnings, *workflow.set_aside_warnings(totals["set_aside"])])
