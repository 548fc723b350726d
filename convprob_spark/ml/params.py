"""The Params that the estimator and the model share: the flags of ``convprob fit``, in camelCase."""

import os
from collections.abc import Callable
from datetime import date, timedelta
from numbers import Real
from typing import Any, TypeVar

from pyspark.ml.param import Param, Params, TypeConverters

from convprob_spark.clicklog.spec import LogSpec, TimeSpec
from convprob_spark.durations import parse_duration
from convprob_spark.errors import InputError
from convprob_spark.settings import Settings

P = TypeVar("P", bound="ConversionParams")


def _param(name: str, doc: str, converter: Callable[[Any], Any]) -> "Param[Any]":
    return Param(Params._dummy(), name, doc, typeConverter=converter)


def _accessors(name: str) -> tuple[Callable[[Any], Any], Callable[[P, Any], P]]:
    def getter(self: "ConversionParams") -> Any:
        return self._value(name)

    def setter(self: P, value: Any) -> P:
        return self._set(**{name: value})

    return getter, setter


def _names(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else TypeConverters.toListString(value)


def _path_or_object(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _duration(value: Any) -> str:
    return f"{value.total_seconds():f}s" if isinstance(value, timedelta) else str(value)


def _moment(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat()
    return str(value) if isinstance(value, Real) else TypeConverters.toString(value)


class ConversionParams(Params):
    clickTimeCol = _param("clickTimeCol", "the column of click times", TypeConverters.toString)
    conversionTimeCol = _param(
        "conversionTimeCol", "the column of conversion times; empty or -1 for none", TypeConverters.toString
    )
    conversionDelayCol = _param(
        "conversionDelayCol",
        "the column of delays from click to conversion; empty or -1 for none",
        TypeConverters.toString,
    )
    conversions = _param(
        "conversions", "a second table of conversions: a DataFrame, a path or table:NAME", _path_or_object
    )
    keyCol = _param("keyCol", "the column that joins the conversions to the clicks", TypeConverters.toString)
    numericCols = _param("numericCols", "the numeric covariates", _names)
    categoricalCols = _param("categoricalCols", "the categorical covariates", _names)
    featuresCol = _param("featuresCol", "a Vector of further numeric covariates", TypeConverters.toString)
    weightCol = _param(
        "weightCol", "the column of weights: how many clicks each row stands for", TypeConverters.toString
    )
    where = _param("where", "a Spark SQL condition on the clicks to fit", TypeConverters.toString)
    window = _param("window", "how long after its click a conversion counts, like 30d", _duration)
    halfLife = _param("halfLife", "the time in which an old click's weight halves, like 14d", _duration)
    asOf = _param("asOf", "the moment of the fit or the scores; by default the latest click", _moment)
    estimator = _param("estimator", "bias-adjusted, naive or dfm", TypeConverters.toString)
    delayModel = _param("delayModel", "auto, exponential, weibull or piecewise", TypeConverters.toString)
    delaySample = _param(
        "delaySample", "converted, or open for the paper's printed approximation", TypeConverters.toString
    )
    l2 = _param("l2", "the ridge on the probability's coefficients", TypeConverters.toFloat)
    delayL2 = _param("delayL2", "the ridge on the delay's coefficients", TypeConverters.toFloat)
    minCount = _param("minCount", "levels with fewer clicks are pooled", TypeConverters.toInt)
    select = _param("select", "keep about this many terms, chosen by the LASSO", TypeConverters.toInt)
    maxBadShare = _param(
        "maxBadShare",
        "the share of unusable clicks or conversions at which a fit stops",
        TypeConverters.toFloat,
    )
    warmStart = _param("warmStart", "an earlier ConversionModel to start from, or its path", _path_or_object)
    scratch = _param("scratch", "a folder for working data, where Spark Connect refuses to cache", os.fspath)
    timeFormat = _param(
        "timeFormat", "the pattern of times that are neither ISO 8601 nor numbers", TypeConverters.toString
    )
    timeUnit = _param(
        "timeUnit",
        "the unit of times that are numbers; by default told from their size",
        TypeConverters.toString,
    )
    delayUnit = _param("delayUnit", "the unit of delays; by default timeUnit, or else seconds", TypeConverters.toString)
    timezone = _param("timezone", "the zone of times that name none", TypeConverters.toString)

    getClickTimeCol, setClickTimeCol = _accessors("clickTimeCol")
    getConversionTimeCol, setConversionTimeCol = _accessors("conversionTimeCol")
    getConversionDelayCol, setConversionDelayCol = _accessors("conversionDelayCol")
    getConversions, setConversions = _accessors("conversions")
    getKeyCol, setKeyCol = _accessors("keyCol")
    getNumericCols, setNumericCols = _accessors("numericCols")
    getCategoricalCols, setCategoricalCols = _accessors("categoricalCols")
    getFeaturesCol, setFeaturesCol = _accessors("featuresCol")
    getWeightCol, setWeightCol = _accessors("weightCol")
    getWhere, setWhere = _accessors("where")
    getWindow, setWindow = _accessors("window")
    getHalfLife, setHalfLife = _accessors("halfLife")
    getAsOf, setAsOf = _accessors("asOf")
    getEstimator, setEstimator = _accessors("estimator")
    getDelayModel, setDelayModel = _accessors("delayModel")
    getDelaySample, setDelaySample = _accessors("delaySample")
    getL2, setL2 = _accessors("l2")
    getDelayL2, setDelayL2 = _accessors("delayL2")
    getMinCount, setMinCount = _accessors("minCount")
    getSelect, setSelect = _accessors("select")
    getMaxBadShare, setMaxBadShare = _accessors("maxBadShare")
    getWarmStart, setWarmStart = _accessors("warmStart")
    getScratch, setScratch = _accessors("scratch")
    getTimeFormat, setTimeFormat = _accessors("timeFormat")
    getTimeUnit, setTimeUnit = _accessors("timeUnit")
    getDelayUnit, setDelayUnit = _accessors("delayUnit")
    getTimezone, setTimezone = _accessors("timezone")

    def __init__(self) -> None:
        super().__init__()
        defaults = Settings()
        self._setDefault(
            numericCols=[],
            categoricalCols=[],
            window="30d",
            estimator=defaults.estimator,
            delayModel=defaults.delay_model,
            delaySample=defaults.delay_sample,
            l2=defaults.l2,
            delayL2=defaults.delay_l2,
            minCount=defaults.min_count,
            maxBadShare=defaults.max_bad_share,
            timezone="UTC",
        )

    def _value(self, name: str) -> Any:
        """None stands for "not set", as it does in the constructor."""
        param = self.getParam(name)
        value = self._paramMap.get(param)
        return self._defaultParamMap.get(param) if value is None else value

    def _settings(self) -> Settings:
        half_life = self._value("halfLife")
        return Settings(
            window=parse_duration(self._value("window"), "--window"),
            estimator=self._value("estimator"),
            delay_model=self._value("delayModel"),
            delay_sample=self._value("delaySample"),
            l2=self._value("l2"),
            delay_l2=self._value("delayL2"),
            min_count=self._value("minCount"),
            select=self._value("select"),
            max_bad_share=self._value("maxBadShare"),
            half_life=None if half_life is None else parse_duration(half_life, "--half-life"),
        )

    def _log_spec(self) -> LogSpec:
        value = self._value
        if value("clickTimeCol") is None:
            raise InputError("Name the column of click times with --click-time (clickTimeCol).")
        if (value("conversionTimeCol") is None) == (value("conversionDelayCol") is None):
            raise InputError(
                "Give exactly one of --conversion-time (conversionTimeCol) and --conversion-delay (conversionDelayCol)."
            )
        return LogSpec(
            click_time=value("clickTimeCol"),
            conversion=value("conversionTimeCol") or value("conversionDelayCol") or "",
            is_delay=value("conversionTimeCol") is None,
            numeric=tuple(value("numericCols")),
            categorical=tuple(value("categoricalCols")),
            features=value("featuresCol"),
            weight=value("weightCol"),
            where=value("where") or None,
            key=value("keyCol"),
            times=TimeSpec(value("timeFormat"), value("timeUnit"), value("delayUnit"), value("timezone")),
        )
