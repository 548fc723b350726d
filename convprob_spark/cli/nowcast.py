"""``convprob nowcast``."""

from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.delta_jars import needs_delta
from convprob_spark.cli.options import ReadFlags, flag
from convprob_spark.cli.platform_flags import Platform
from convprob_spark.durations import format_moment
from convprob_spark.errors import InputError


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
    conversions: Annotated[
        str | None, flag("--conversions", "PATH", "The table of conversions, if they are not in the log.")
    ] = None,
    key: Annotated[str | None, flag("--key", "COL", "The column that joins the two. By default the fit's.")] = None,
    overwrite: o.Overwrite = False,
    output_format: o.OutputFormat = None,
    reading: ReadFlags,
    platform: Platform,
) -> None:
    """Estimate the final conversions of each day, campaign or other group, with 95% bounds."""
    with reporting(platform.verbose) as progress:
        from pyspark.sql import functions as F

        from convprob_spark.clicklog.sinks import Sink
        from convprob_spark.clicklog.sources import named_format, open_source
        from convprob_spark.clicklog.spreadsheets import without_formulas
        from convprob_spark.ml import ConversionModel
        from convprob_spark.ml.grouping import CLICK_DAY
        from convprob_spark.spark_errors import explained

        if key is not None and conversions is None:
            raise InputError("--key joins the clicks to --conversions. Give that too, or neither.")
        paths = [input] if conversions is None else [input, conversions]
        with platform.session(needs_delta([*paths, output], [reading.format, output_format])) as spark:
            stage = ConversionModel.read().session(spark).load(model).setAsOf(as_of)._set(**reading.time_params())
            stage.setKeyCol(key or stage.getKeyCol())
            sink = Sink(spark, output, output_format, overwrite, signature="expected_rate")
            sink.check([*paths, model])

            progress("Adding up the groups")
            clicks = open_source(spark, input, reading.options())
            sales = open_source(spark, conversions, reading.options().shared) if conversions else None
            found = stage._nowcast(clicks, sales, o.names(by) if by else [CLICK_DAY], where or None)
            is_text = named_format(output, output_format, "--output-format") in ("csv", "tsv")
            totals = F.count(F.lit(1)), *map(F.sum, ("clicks", "conversions", "pending", "set_aside"))
            with explained():
                written = sink.write(without_formulas(found.frame) if is_text else found.frame, *totals)

    groups, clicked, seen, pending, set_aside = (total or 0 for total in written)
    print(
        f"As of {format_moment(found.as_of)}, {clicked:,.0f} clicks have {seen:,.0f} conversions, "
        f"and about {pending:,.0f} more are to come.\nWrote {groups:,} group{'s' * (groups != 1)} to {output}"
    )
    warn(found.warnings)
    if set_aside:
        cause = "a time, a number or the weight is unusable, or the line is malformed or a total"
        warn([f"{set_aside:,} rows are counted in set_aside, and in no other column: {cause}."])
