"""The Params that the estimator and the model share: the flags of ``convprob fit``, in camelCase."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from pyspark.ml.param import Param, Params, TypeConverters

from convprob_spark.workflows.naming import Naming
from convprob_spark.workflows.options import OPTIONS, FitOptions, to_duration, to_key, to_moment, to_path

NAMING = Naming(
    {name: param for name, (param, _) in OPTIONS.items()}
    | {"input": "dataset", "overwrite": "write().overwrite()", "warm_start": "warmStart"}
    | {"delay_prior": "delayPrior"}
    | {"spend_date": "spendDate", "target_cpa": "targetCpa", "target_roas": "targetRoas"}
    | {name: name for name in ("conversions", "scratch", "by", "horizon", "cost", "spend", "labels")}
)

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
    conversions = _param("conversions", "a second table of conversions: a DataFrame, a path or table:NAME", to_path)
    keyCol = _param("keyCol", "the column, or the list of columns, that joins the conversions to the clicks", to_key)
    conversionKeyCol = _param("conversionKeyCol", "the key's columns in the conversions, if their names differ", to_key)
    conversionWhere = _param(
        "conversionWhere", "a Spark SQL condition on the rows that hold conversions", TypeConverters.toString
    )
    conversionCountCol = _param(
        "conversionCountCol", "for cohorts, the column that counts each row's conversions", TypeConverters.toString
    )
    attribution = _param("attribution", "every, last-click or first-click", TypeConverters.toString)
    numericCols = _param("numericCols", "the numeric covariates", _names)
    categoricalCols = _param("categoricalCols", "the categorical covariates", _names)
    featuresCol = _param("featuresCol", "a Vector of further numeric covariates", TypeConverters.toString)
    userCol = _param("userCol", "the user's id, whose earlier clicks and sales become covariates", to_key)
    terms = _param("terms", "linear, or auto to learn ridges and find curves and interactions", TypeConverters.toString)
    smoothCols = _param("smoothCols", "the numeric covariates that get a curve", _names)
    interactions = _param("interactions", "the pairs of covariates that interact, each as a:b", _names)
    weightCol = _param(
        "weightCol", "the column of weights: how many clicks each row stands for", TypeConverters.toString
    )
    valueCol = _param("valueCol", "the column of what each conversion is worth", TypeConverters.toString)
    where = _param("where", "a Spark SQL condition on the clicks to fit", TypeConverters.toString)
    window = _param("window", "how long after its click a conversion counts, like 30d", to_duration)
    halfLife = _param("halfLife", "the time in which an old click's weight halves, like 14d", to_duration)
    asOf = _param("asOf", "the moment of the fit or the scores; by default the latest click", to_moment)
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
    warmStart = _param("warmStart", "an earlier ConversionModel to start from, or its path", to_path)
    delayPrior = _param(
        "delayPrior", "a ConversionModel, or its path, that gives a young log its later delays", to_path
    )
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
    conversionTimeFormat = _param("conversionTimeFormat", "as timeFormat, for the conversions", TypeConverters.toString)
    conversionTimeUnit = _param("conversionTimeUnit", "as timeUnit, for the conversions", TypeConverters.toString)
    conversionTimezone = _param("conversionTimezone", "as timezone, for the conversions", TypeConverters.toString)

    getClickTimeCol, setClickTimeCol = _accessors("clickTimeCol")
    getConversionTimeCol, setConversionTimeCol = _accessors("conversionTimeCol")
    getConversionDelayCol, setConversionDelayCol = _accessors("conversionDelayCol")
    getConversions, setConversions = _accessors("conversions")
    getKeyCol, setKeyCol = _accessors("keyCol")
    getConversionCountCol, setConversionCountCol = _accessors("conversionCountCol")
    getAttribution, setAttribution = _accessors("attribution")
    getNumericCols, setNumericCols = _accessors("numericCols")
    getCategoricalCols, setCategoricalCols = _accessors("categoricalCols")
    getFeaturesCol, setFeaturesCol = _accessors("featuresCol")
    getUserCol, setUserCol = _accessors("userCol")
    getTerms, setTerms = _accessors("terms")
    getSmoothCols, setSmoothCols = _accessors("smoothCols")
    getInteractions, setInteractions = _accessors("interactions")
    getWeightCol, setWeightCol = _accessors("weightCol")
    getValueCol, setValueCol = _accessors("valueCol")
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
    getDelayPrior, setDelayPrior = _accessors("delayPrior")
    getScratch, setScratch = _accessors("scratch")
    getTimeFormat, setTimeFormat = _accessors("timeFormat")
    getTimeUnit, setTimeUnit = _accessors("timeUnit")
    getDelayUnit, setDelayUnit = _accessors("delayUnit")
    getTimezone, setTimezone = _accessors("timezone")
    getConversionKeyCol, setConversionKeyCol = _accessors("conversionKeyCol")
    getConversionWhere, setConversionWhere = _accessors("conversionWhere")
    getConversionTimeFormat, setConversionTimeFormat = _accessors("conversionTimeFormat")
    getConversionTimeUnit, setConversionTimeUnit = _accessors("conversionTimeUnit")
    getConversionTimezone, setConversionTimezone = _accessors("conversionTimezone")

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(**FitOptions().to_params())

    def _after_loading(self) -> None:
        """Take note of the Params that came from a saved stage."""

    def _value(self, name: str) -> Any:
        """None stands for "not set", as it does in the constructor."""
        param = self.getParam(name)
        value = self._paramMap.get(param)
        return self._defaultParamMap.get(param) if value is None else value

    def _options(self) -> FitOptions:
        return FitOptions.from_params({param: self._value(param) for param, _ in OPTIONS.values()})
