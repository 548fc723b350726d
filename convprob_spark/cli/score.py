"""``convprob score``."""

from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.delta_jars import needs_delta
from convprob_spark.cli.options import ReadFlags, flag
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
    overwrite: o.Overwrite = False,
    output_format: o.OutputFormat = None,
    reading: ReadFlags,
    platform: Platform,
) -> None:
    """Add conversion probabilities to every row of a log. Times are read as they were in the fit."""
    with reporting(platform.verbose) as progress:
        from pyspark.sql import functions as F

        from convprob_spark.clicklog.ranges import ClickRange
        from convprob_spark.clicklog.sinks import Sink
        from convprob_spark.clicklog.sources import open_source
        from convprob_spark.ml import ConversionModel
        from convprob_spark.model.predict import PENDING, SCORES

        with platform.session(needs_delta([input, output], [reading.format, output_format])) as spark:
            stage = ConversionModel.read().session(spark).load(model).setAsOf(as_of)._set(**reading.time_params())
            spec = stage._log_spec()
            wanted = ClickRange.parse(clicks_from, clicks_until, spec.times)
            sink = Sink(spark, output, output_format, overwrite, part=wanted)
            sink.check([input, model])

            progress("Scoring")
            source = open_source(spark, input, reading.options())
            clicks, untimed = source.frame, 0
            if wanted is not None:
                clicks, untimed = wanted.select(clicks, spec)
            scored = stage.transform(clicks)
            last = PENDING if scored.columns[-1] == PENDING else SCORES[0]
            rows, with_p, with_pending = sink.write(scored, F.count(F.lit(1)), F.count(SCORES[0]), F.count(last))

    print(f"Scored {with_p:,} of {rows:,} rows to {output}")
    gaps = {
        "have null scores: a number is unreadable or infinite, or the line is malformed or a total": rows - with_p,
        f"have a null {PENDING}: a time is missing, out of order or unreadable (see --time-format)": with_p
        - with_pending,
        "of the input are in no range, and were left out: the click time is missing or unreadable": untimed,
    }
    warn(source.warnings)
    warn(f"{count:,} rows {what}." for what, count in gaps.items() if count)
