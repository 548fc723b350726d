"""``convprob demo``."""

from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.platform_flags import Platform
from convprob_spark.cli.report import check_page, write_page
from convprob_spark.durations import DAY

_SPAN_DAYS = 35


def demo(
    *,
    rows: o.Rows = 200_000,
    delays: o.Delays = "exponential",
    seed: o.Seed = 0,
    report: Annotated[str | None, o.flag("--report", "FILE", "Also write the model's report, as an HTML page.")] = None,
    overwrite: o.Overwrite = False,
    platform: Platform,
) -> None:
    """Fit a simulated log, and show the naive, adjusted and true rates side by side."""
    with reporting(platform.verbose) as progress:
        from pyspark.sql import functions as F

        from convprob_spark.clicklog.sources import Source
        from convprob_spark.engine.tracker import PassTracker
        from convprob_spark.evaluate.population import CATEGORICAL, NUMERIC, Population
        from convprob_spark.evaluate.simulate import simulate
        from convprob_spark.ml import ConversionEstimator, ConversionModel
        from convprob_spark.storage import locate

        population, now = Population(delays, mean_delay=6.0 * DAY, span=_SPAN_DAYS * DAY), _SPAN_DAYS * DAY
        stage = ConversionEstimator(
            clickTimeCol="click_time",
            conversionTimeCol="conversion_time",
            numericCols=NUMERIC,
            categoricalCols=CATEGORICAL,
            asOf=now,
        )
        with platform.session() as spark:
            if report is not None:
                check_page(locate(spark, report), "--report", overwrite)
            clicks = simulate(spark, population, rows, seed)
            model = stage._fit_tracked(Source(clicks), PassTracker(progress))
            if report is not None:
                write_page(locate(spark, report), model._fitted)

            progress("Comparing with the truth")
            naive = model._copyValues(ConversionModel(model._fitted.naive()))
            untimed = clicks.drop("click_time", "conversion_time")
            scored = naive.transform(untimed).select(*untimed.columns, F.col("p_conversion").alias("naive"))
            truth = F.col("true_probability")
            band = F.when(truth < 0.1, 0).when(truth < 0.2, 1).when(truth < 0.4, 2).otherwise(3).alias("band")
            means = F.count("*"), F.avg("naive"), F.avg("p_conversion"), F.avg(truth)
            found = {
                row[0]: row[1:]
                for row in model.transform(scored).withColumn("band", band).rollup("band").agg(*means).collect()
            }

    print(f"A simulated log of {_SPAN_DAYS} days, fitted on its last day.\n\n{model.summary.findings()}\n")
    print(f"{'True probability':<18}{'clicks':>10}{'naive':>10}{'adjusted':>10}{'true':>10}")
    for key, label in (
        (0, "under 10%"),
        (1, "10% to 20%"),
        (2, "20% to 40%"),
        (3, "over 40%"),
        (None, "all clicks"),
    ):
        if key in found:
            count, *rates = found[key]
            print(f"  {label:<16}{count:>10,}" + "".join(f"{rate:>10.2%}" for rate in rates))
    if report is not None:
        print(f"\nWrote the report to {report}")
    warn(model._fitted.metadata.warnings)
