"""``convprob fit``."""

import json
from typing import Annotated

import typer

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.options import flag, names
from convprob_spark.settings import Settings


def fit(
    input: o.Input,
    click_time: Annotated[str, flag("--click-time", "COL", "The column of click times.")],
    output: Annotated[str, flag("--output", "MODEL", "The folder for the model.")],
    conversion_time: Annotated[
        str | None, flag("--conversion-time", "COL", "The column of conversion times; empty or -1 for none.")
    ] = None,
    conversion_delay: Annotated[
        str | None, flag("--conversion-delay", "COL", "Or the column of delays from click to conversion.")
    ] = None,
    conversions: Annotated[
        str | None, flag("--conversions", "PATH", "A second table that holds the conversions.")
    ] = None,
    key: Annotated[str | None, flag("--key", "COL", "The column that joins the two tables.")] = None,
    numeric: Annotated[list[str] | None, flag("--numeric", "A,B", "The numeric covariates.")] = None,
    categorical: Annotated[list[str] | None, flag("--categorical", "C,D", "The categorical covariates.")] = None,
    weight: Annotated[str | None, flag("--weight", "COL", "How many clicks each row stands for.")] = None,
    where: Annotated[str | None, flag("--where", "SQL", "Fit only the clicks that meet this condition.")] = None,
    window: Annotated[str, flag("--window", "DURATION", "How long after its click a conversion counts.")] = "30d",
    as_of: o.AsOf = None,
    estimator: Annotated[str, flag("--estimator", "NAME", "bias-adjusted or naive.")] = Settings.estimator,
    delay_model: Annotated[
        str, flag("--delay-model", "NAME", "auto, exponential, weibull or piecewise.")
    ] = Settings.delay_model,
    delay_sample: Annotated[
        str, flag("--delay-sample", "NAME", "converted, or open for the paper's printed approximation.")
    ] = Settings.delay_sample,
    l2: Annotated[float, flag("--l2", "X", "The ridge on the probability's coefficients.")] = Settings.l2,
    delay_l2: Annotated[float, flag("--delay-l2", "X", "The ridge on the delay's coefficients.")] = Settings.delay_l2,
    min_count: Annotated[int, flag("--min-count", "N", "Levels with fewer clicks are pooled.")] = Settings.min_count,
    max_bad_share: Annotated[
        float,
        flag("--max-bad-share", "X", "Stop if more than this share of clicks or conversions is unusable."),
    ] = Settings.max_bad_share,
    warm_start: Annotated[
        str | None, flag("--warm-start", "MODEL", "Start from an earlier model, in fewer passes.")
    ] = None,
    overwrite: o.Overwrite = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")] = False,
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
    """Fit a click log, and save the model."""
    with reporting(verbose) as progress:
        from convprob_spark.cli.session import spark_session
        from convprob_spark.clicklog.dialect import ReadOptions
        from convprob_spark.clicklog.sources import read_source
        from convprob_spark.engine.meter import Meter
        from convprob_spark.ml import ConversionEstimator
        from convprob_spark.ml.persistence import check_target
        from convprob_spark.storage import Location

        stage = ConversionEstimator(
            clickTimeCol=click_time,
            conversionTimeCol=conversion_time,
            conversionDelayCol=conversion_delay,
            conversions=conversions,
            keyCol=key,
            numericCols=names(numeric),
            categoricalCols=names(categorical),
            weightCol=weight,
            where=where,
            window=window,
            asOf=as_of,
            estimator=estimator,
            delayModel=delay_model,
            delaySample=delay_sample,
            l2=l2,
            delayL2=delay_l2,
            minCount=min_count,
            maxBadShare=max_bad_share,
            warmStart=warm_start,
            timeFormat=time_format,
            timeUnit=time_unit,
            delayUnit=delay_unit,
            timezone=timezone,
        )
        stage._check()
        with spark_session(master, verbose) as spark:
            check_target(Location(spark, output), overwrite)
            clicks = read_source(spark, input, ReadOptions(format, sep, encoding, tuple(names(columns))))
            if conversions is not None:
                stage.setConversions(read_source(spark, conversions, ReadOptions(encoding=encoding)))
            model = stage._fit_metered(clicks, Meter(progress))
            (model.write().overwrite() if overwrite else model.write()).session(spark).save(output)

    if as_json:
        print(json.dumps(model.summary.to_dict(), allow_nan=False))
    else:
        print(f"{model.summary._findings()}\n\nSaved the model to {output}")
    warn(model._fitted.facts.warnings)
