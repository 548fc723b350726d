"""Written by tests/options/write_stubs.py from table.py, for editors and type checkers. Do not edit."""

from collections.abc import Callable, Sequence
from datetime import date, timedelta
from os import PathLike
from typing import Any, TypedDict, TypeVar

from pyspark.ml.param import Param, Params

_P = TypeVar("_P")
_members: tuple[Param[Any], Callable[[Any], Any], Callable[[_P, Any], _P]]

class _Shared(TypedDict, total=False):
    as_of: str | float | date | None
    key: str | Sequence[str] | None
    time_format: str | None
    time_unit: str | None
    delay_unit: str | None
    timezone: str | None
    conversion_where: str | None
    conversion_key: str | Sequence[str] | None
    conversion_time_format: str | None
    conversion_time_unit: str | None
    conversion_timezone: str | None
    format: str | None
    sep: str | None
    encoding: str | None
    decimal: str | None
    columns: str | Sequence[str] | None
    conversion_format: str | None
    conversion_sep: str | None
    conversion_encoding: str | None
    conversion_decimal: str | None
    conversion_columns: str | Sequence[str] | None
    engine: str

class FitArguments(_Shared, total=False):
    conversion_time: str | None
    conversion_delay: str | None
    numeric: str | Sequence[str]
    categorical: str | Sequence[str]
    user: str | Sequence[str] | None
    terms: str
    smooth: str | Sequence[str] | None
    interactions: str | Sequence[str] | None
    min_count: int
    select: int | None
    weight: str | None
    value: str | None
    where: str | None
    window: str | timedelta
    max_bad_share: float
    attribution: str
    conversion_count: str | Sequence[str] | None
    estimator: str
    delay_model: str
    delay_sample: str
    half_life: str | timedelta | None
    l2: float
    delay_l2: float | None
    known_time: str | None
    orders: str
    order_id: str | Sequence[str] | None
    refund_time: str | None
    refund_value: str | None
    snapshot_time: str | None
    outages: Any | None

class ScoreArguments(_Shared, total=False):
    conversions: Any | None

class NowcastArguments(_Shared, total=False):
    horizon: str | timedelta | Sequence[str | timedelta] | None
    cost: str | Sequence[str] | None
    spend: Any | None
    spend_date: str | Sequence[str] | None
    target_cpa: float | None
    target_roas: float | None
    arrivals: bool
    baseline: str | float | bool | None
    margin: float | str | None
    week_start: str
    spend_key: str | Sequence[str] | None
    spend_format: str | None
    spend_sep: str | None
    spend_encoding: str | None
    spend_decimal: str | None
    spend_columns: str | Sequence[str] | None
    spend_time_format: str | None
    where: str | None
    conversions: Any | None
    outages: Any | None

class StageNowcastArguments(TypedDict, total=False):
    horizon: str | timedelta | Sequence[str | timedelta] | None
    cost: str | Sequence[str] | None
    spendDate: str | Sequence[str] | None
    targetCpa: float | None
    targetRoas: float | None
    arrivals: bool
    baseline: str | float | bool | None
    margin: float | str | None
    weekStart: str
    spendKey: str | Sequence[str] | None
    spendFormat: str | None
    spendSep: str | None
    spendEncoding: str | None
    spendDecimal: str | None
    spendColumns: str | Sequence[str] | None
    spendTimeFormat: str | None
    where: str | None
    outages: Any | None

class EstimatorArguments(TypedDict, total=False):
    clickTimeCol: str | None
    conversionTimeCol: str | None
    conversionDelayCol: str | None
    keyCol: str | Sequence[str] | None
    numericCols: str | Sequence[str] | None
    categoricalCols: str | Sequence[str] | None
    featuresCol: str | None
    userCol: str | Sequence[str] | None
    terms: str | None
    smoothCols: str | Sequence[str] | None
    interactions: str | Sequence[str] | None
    minCount: int | None
    select: int | None
    weightCol: str | None
    valueCol: str | None
    where: str | None
    window: str | timedelta | None
    asOf: str | float | date | None
    maxBadShare: float | None
    attribution: str | None
    conversionCountCol: str | Sequence[str] | None
    estimator: str | None
    delayModel: str | None
    delaySample: str | None
    halfLife: str | timedelta | None
    l2: float | None
    delayL2: float | None
    timeFormat: str | None
    timeUnit: str | None
    delayUnit: str | None
    timezone: str | None
    conversionWhere: str | None
    conversionKeyCol: str | Sequence[str] | None
    conversionTimeFormat: str | None
    conversionTimeUnit: str | None
    conversionTimezone: str | None
    knownTimeCol: str | None
    orders: str | None
    orderIdCol: str | Sequence[str] | None
    refundTimeCol: str | None
    refundValueCol: str | None
    snapshotTimeCol: str | None
    scratch: str | PathLike[str] | None
    outages: Any | None
    wholeFitEvery: str | timedelta | None

class SharedParams(Params):
    asOf, getAsOf, setAsOf = _members
    attribution, getAttribution, setAttribution = _members
    categoricalCols, getCategoricalCols, setCategoricalCols = _members
    clickTimeCol, getClickTimeCol, setClickTimeCol = _members
    conversionCountCol, getConversionCountCol, setConversionCountCol = _members
    conversionDelayCol, getConversionDelayCol, setConversionDelayCol = _members
    conversionKeyCol, getConversionKeyCol, setConversionKeyCol = _members
    conversionTimeCol, getConversionTimeCol, setConversionTimeCol = _members
    conversionTimeFormat, getConversionTimeFormat, setConversionTimeFormat = _members
    conversionTimeUnit, getConversionTimeUnit, setConversionTimeUnit = _members
    conversionTimezone, getConversionTimezone, setConversionTimezone = _members
    conversionWhere, getConversionWhere, setConversionWhere = _members
    conversions, getConversions, setConversions = _members
    delayL2, getDelayL2, setDelayL2 = _members
    delayModel, getDelayModel, setDelayModel = _members
    delayPrior, getDelayPrior, setDelayPrior = _members
    delaySample, getDelaySample, setDelaySample = _members
    delayUnit, getDelayUnit, setDelayUnit = _members
    estimator, getEstimator, setEstimator = _members
    featuresCol, getFeaturesCol, setFeaturesCol = _members
    halfLife, getHalfLife, setHalfLife = _members
    interactions, getInteractions, setInteractions = _members
    keyCol, getKeyCol, setKeyCol = _members
    knownTimeCol, getKnownTimeCol, setKnownTimeCol = _members
    l2, getL2, setL2 = _members
    maxBadShare, getMaxBadShare, setMaxBadShare = _members
    minCount, getMinCount, setMinCount = _members
    numericCols, getNumericCols, setNumericCols = _members
    orderIdCol, getOrderIdCol, setOrderIdCol = _members
    orders, getOrders, setOrders = _members
    outages, getOutages, setOutages = _members
    refundTimeCol, getRefundTimeCol, setRefundTimeCol = _members
    refundValueCol, getRefundValueCol, setRefundValueCol = _members
    scratch, getScratch, setScratch = _members
    select, getSelect, setSelect = _members
    smoothCols, getSmoothCols, setSmoothCols = _members
    snapshotTimeCol, getSnapshotTimeCol, setSnapshotTimeCol = _members
    terms, getTerms, setTerms = _members
    timeFormat, getTimeFormat, setTimeFormat = _members
    timeUnit, getTimeUnit, setTimeUnit = _members
    timezone, getTimezone, setTimezone = _members
    update, getUpdate, setUpdate = _members
    userCol, getUserCol, setUserCol = _members
    valueCol, getValueCol, setValueCol = _members
    warmStart, getWarmStart, setWarmStart = _members
    weightCol, getWeightCol, setWeightCol = _members
    where, getWhere, setWhere = _members
    wholeFitEvery, getWholeFitEvery, setWholeFitEvery = _members
    window, getWindow, setWindow = _members
