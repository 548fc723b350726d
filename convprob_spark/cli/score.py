"""``convprob score``."""

from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.options import flag, names


def score(
    model: Annotated[str, flag("--model", "MODEL", "The folder of a saved model.")],
    input: o.Input,
    output: Annotated[str, flag("--output", "PATH", "A file or folder, or table:NAME.")],
    as_of: o.AsOf = None,
    overwrite: o.Overwrite = False,
    output_format: o.OutputFormat = None,
    format: o.Format = None,
    sep: o.Sep = None,
    encoding: o.Encoding = None,
    columns: o.ColumnNames = None,
    time_format: o.TimeFormat = None,
    time_unit: o.TimeUnit = None,
    delay_unit: o.DelayUnit = None,
    timezone: o.Timezone = None,
    master: o.Master = None,
    config: o.Config = None,
    verbose: o.Verbose = False,
) -> None:
    """Add conversion probabilities to every row of a log. Times are read as they were in the fit."""
    with reporting(verbose) as progress:
        from pyspark.sql import Observation
        from pyspark.sql import functions as F

        from convprob_spark.cli.session import spark_session
        from convprob_spark.clicklog.dialect import ReadOptions
        from convprob_spark.clicklog.sinks import Sink
        from convprob_spark.clicklog.sources import read_source
        from convprob_spark.ml import ConversionModel
        from convprob_spark.model.predict import PENDING, SCORES

        with spark_session(master, verbose) as spark:
            sink = Sink(output, output_format, overwrite)
            sink.check(spark, [input, model])
            stage = ConversionModel.read().session(spark).load(model).setAsOf(as_of)
            given = {
                "timeFormat": time_format,
                "timeUnit": time_unit,
                "delayUnit": delay_unit,
                "timezone": timezone,
            }
            stage._set(**{name: value for name, value in given.items() if value is not None})

            progress("Scoring")
            scored = stage.transform(
                read_source(spark, input, ReadOptions(format, sep, encoding, tuple(names(columns))))
            )
            counts = Observation()
            last = PENDING if scored.columns[-1] == PENDING else SCORES[0]
            totals = (
                F.count(F.lit(1)).alias("rows"),
                F.count(SCORES[0]).alias("scored"),
                F.count(last).alias("timed"),
            )
            sink.write(scored.observe(counts, *totals))
            rows, with_p, with_pending = (counts.get[name] for name in ("rows", "scored", "timed"))

    print(f"Scored {with_p:,} of {rows:,} rows to {output}")
    if with_p < rows:
        warn(
            [f"{rows - with_p:,} rows have null scores: a number is unreadable or infinite, or the line is malformed."]
        )
    if with_pending < with_p:
        warn([f"{with_p - with_pending:,} rows have a null {PENDING}: a time is missing, unreadable or out of order."])
