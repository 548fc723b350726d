"""The flags that say which log to fit, and how. ``fit`` and ``backtest`` both take them."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

from convprob_spark.cli import options as o
from convprob_spark.cli.options import flag, names
from convprob_spark.settings import Settings

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from convprob_spark.ml import ConversionEstimator


@dataclass(frozen=True)
class FitFlags:
    input: o.Input
    click_time: Annotated[str, flag("--click-time", "COL", "The column of click times.")]
    conversion_time: Annotated[
        str | None, flag("--conversion-time", "COL", "The column of conversion times; empty or -1 for none.")
    ] = None
    conversion_delay: Annotated[
        str | None, flag("--conversion-delay", "COL", "Or the column of delays from click to conversion.")
    ] = None
    conversions: Annotated[str | None, flag("--conversions", "PATH", "A second table that holds the conversions.")] = (
        None
    )
    key: Annotated[str | None, flag("--key", "COL", "The column that joins the two tables.")] = None
    numeric: Annotated[list[str] | None, flag("--numeric", "A,B", "The numeric covariates.")] = None
    categorical: Annotated[list[str] | None, flag("--categorical", "C,D", "The categorical covariates.")] = None
    weight: Annotated[str | None, flag("--weight", "COL", "How many clicks each row stands for.")] = None
    where: Annotated[str | None, flag("--where", "SQL", "Fit only the clicks that meet this condition.")] = None
    window: Annotated[str, flag("--window", "DURATION", "How long after its click a conversion counts.")] = "30d"
    as_of: o.AsOf = None
    estimator: Annotated[str, flag("--estimator", "NAME", "bias-adjusted, naive or dfm.")] = Settings.estimator
    delay_model: Annotated[str, flag("--delay-model", "NAME", "auto, exponential, weibull or piecewise.")] = (
        Settings.delay_model
    )
    delay_sample: Annotated[
        str, flag("--delay-sample", "NAME", "converted, or open for the paper's printed approximation.")
    ] = Settings.delay_sample
    l2: Annotated[float, flag("--l2", "X", "The ridge on the probability's coefficients.")] = Settings.l2
    delay_l2: Annotated[float, flag("--delay-l2", "X", "The ridge on the delay's coefficients.")] = Settings.delay_l2
    min_count: Annotated[int, flag("--min-count", "N", "Levels with fewer clicks are pooled.")] = Settings.min_count
    select: Annotated[int | None, flag("--select", "N", "Keep about N terms, chosen by the LASSO.")] = None
    max_bad_share: Annotated[
        float,
        flag("--max-bad-share", "X", "Stop if more than this share of clicks or conversions is unusable."),
    ] = Settings.max_bad_share
    format: o.Format = None
    sep: o.Sep = None
    encoding: o.Encoding = None
    columns: o.ColumnNames = None
    time_format: o.TimeFormat = None
    time_unit: o.TimeUnit = None
    delay_unit: o.DelayUnit = None
    timezone: o.Timezone = None

    @property
    def paths(self) -> list[str]:
        return [self.input] if self.conversions is None else [self.input, self.conversions]

    def stage(self) -> "ConversionEstimator":
        """The estimator, with its settings checked."""
        from convprob_spark.ml import ConversionEstimator

        stage = ConversionEstimator(
            clickTimeCol=self.click_time,
            conversionTimeCol=self.conversion_time,
            conversionDelayCol=self.conversion_delay,
            conversions=self.conversions,
            keyCol=self.key,
            numericCols=names(self.numeric),
            categoricalCols=names(self.categorical),
            weightCol=self.weight,
            where=self.where,
            window=self.window,
            asOf=self.as_of,
            estimator=self.estimator,
            delayModel=self.delay_model,
            delaySample=self.delay_sample,
            l2=self.l2,
            delayL2=self.delay_l2,
            minCount=self.min_count,
            select=self.select,
            maxBadShare=self.max_bad_share,
            timeFormat=self.time_format,
            timeUnit=self.time_unit,
            delayUnit=self.delay_unit,
            timezone=self.timezone,
        )
        stage._check()
        return stage

    def read(self, spark: "SparkSession", stage: "ConversionEstimator") -> "DataFrame":
        """The clicks. A table of conversions is handed to ``stage``."""
        from convprob_spark.clicklog.dialect import ReadOptions
        from convprob_spark.clicklog.sources import read_source

        options = ReadOptions(self.format, self.sep, self.encoding, tuple(names(self.columns)))
        clicks = read_source(spark, self.input, options)
        if self.conversions is not None:
            stage.setConversions(read_source(spark, self.conversions, ReadOptions(encoding=self.encoding)))
        return clicks


def with_fit_flags(command: Callable[..., None]) -> Callable[..., None]:
    """To Typer, the command's first parameter appears as the fields of ``FitFlags``."""
    shared, own = (list(inspect.signature(source).parameters.values()) for source in (FitFlags, command))
    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in shared + own[1:]]

    @wraps(command)
    def run(**values: Any) -> None:
        command(FitFlags(**{field.name: values.pop(field.name) for field in fields(FitFlags)}), **values)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
