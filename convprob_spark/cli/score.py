"""``convprob score``."""

from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.options import LogFlags, Platform, flag, table_flag


def score(
    *,
    model: Annotated[str, flag("--model", "MODEL", "The folder of a saved model.")],
    input: o.Input,
    output: Annotated[str, flag("--output", "PATH", "Where the scores go: a file or folder, or table:NAME.")],
    as_of: Annotated[str | None, table_flag("as_of")] = None,
    clicks_from: Annotated[
        str | None,
        flag("--clicks-from", "TIME", "Score only the clicks from this time on. In a Delta table, replace only those."),
    ] = None,
    clicks_until: Annotated[
        str | None, flag("--clicks-until", "TIME", "Score only the clicks before this time.")
    ] = None,
    conversions: Annotated[str | None, table_flag("conversions")] = None,
    key: Annotated[str | None, table_flag("key")] = None,
    labels: Annotated[bool, table_flag("labels")] = False,
    overwrite: o.Overwrite = False,
    output_format: o.OutputFormat = None,
    reading: LogFlags,
    platform: Platform,
) -> None:
    """Add conversion probabilities to every row of a log. Times are read as they were in the fit.

    Examples:
        convprob score --model model --input shop.csv --output scores.csv
        convprob score --model model --input table:ads.clicks --output table:ads.scores --clicks-from 2025-06-01
    """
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
            scores = workflow.score(trained, reading.open(backend, input, conversions), times, labels)
            counted = tuple(name for name in ("p_conversion", "p_pending", "p_label") if name in scores.columns)
            return scores, sink.write(scores.table, Totals(counted))

        scores, totals = platform.run(work, [*paths, output], [*reading.formats, output_format])
    print(f"Scored {totals['p_conversion']:,} of {totals[ROWS]:,} rows to {output}")
    warn([*scores.warnings, *workflow.gap_warnings(totals[ROWS], totals)])
