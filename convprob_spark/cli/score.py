"""``convprob score``."""

from typing import Annotated

import typer

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.options import LogFlags, flag
from convprob_spark.cli.platform_flags import Platform


def score(
    *,
    model: Annotated[str, flag("--model", "MODEL", "The folder of a saved model.")],
    input: o.Input,
    output: Annotated[str, flag("--output", "PATH", "A file or folder, or table:NAME.")],
    as_of: o.AsOf = None,
    clicks_from: Annotated[
        str | None, flag("--clicks-from", "TIME", "Score only a range. In a Delta table, replace only that range.")
    ] = None,
    clicks_until: Annotated[str | None, flag("--clicks-until", "TIME", "The first time after the range.")] = None,
    conversions: o.Conversions = None,
    key: o.Key = None,
    labels: Annotated[
        bool, typer.Option("--labels", help="Add p_label, a delay-corrected label on which to train any learner.")
    ] = False,
    overwrite: o.Overwrite = False,
    output_format: o.OutputFormat = None,
    reading: LogFlags,
    platform: Platform,
) -> None:
    """Add conversion probabilities to every row of a log. Times are read as they were in the fit."""
    with reporting(platform.verbose) as progress:
        from convprob_spark.backends.interface import Backend
        from convprob_spark.backends.table import ROWS, Totals
        from convprob_spark.io.outputs.sinks import Sink
        from convprob_spark.workflows import score as workflow
        from convprob_spark.workflows.models import load_model
        from convprob_spark.workflows.ranges import parse_range

        o.check_key(key, conversions)
        paths = [path for path in (input, conversions, model) if path is not None]

        def work(backend: Backend) -> tuple[workflow.Scores, dict[str, float]]:
            trained = load_model(backend, model).with_options(as_of=as_of, key=key, **reading.model_options())
            times = parse_range(clicks_from, clicks_until, trained.options.times())
            sink = Sink(backend, output, output_format, overwrite, part=times)
            sink.check(paths)
            progress("Scoring")
            found = workflow.score(trained, reading.open(backend, input, conversions), times, labels)
            counted = tuple(name for name in ("p_conversion", "p_pending", "p_label") if name in found.columns)
            return found, sink.write(found.table, Totals(counted))

        found, totals = platform.run(work, [*paths, output], [*reading.formats, output_format])
    print(f"Scored {totals['p_conversion']:,} of {totals[ROWS]:,} rows to {output}")
    warn([*found.warnings, *workflow.gap_warnings(totals[ROWS], totals)])
