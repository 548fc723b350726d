"""What a user says about a fit: the flags of ``convprob fit``, the Params, and the arguments of ``fit``."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np

from convprob_spark.durations import MICROS, parse_duration
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.keys.columns import join_names
from convprob_spark.events.spec import Attribution, LogSpec, TimeSpec
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.settings import EVERY, Settings


def to_text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError("Give text")
    return str(value)


def to_names(value: Any) -> list[str]:
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise TypeError("Give a column's name, or a list of names")
    return list(map(str, names))


def to_pairs(value: Any) -> list[str]:
    try:
        return to_names(value)
    except TypeError:
        raise TypeError('Give each interaction as text, like ["campaign:device"]') from None


def to_key(value: Any) -> str:
    """Several names are saved as one line of CSV, which is how the flag takes them."""
    if isinstance(value, str):
        return str(value)
    if not (names := to_names(value)):
        raise TypeError("Name a column")
    return join_names(names)


def to_number(value: Any) -> float:
    if not isinstance(value, Real):
        raise TypeError("Give a number")
    return float(value)


def to_count(value: Any) -> int:
    if not to_number(value).is_integer():
        raise TypeError("Give a whole number")
    return int(value)


def to_switch(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError("Give True or False")
    return bool(value)


def to_duration(value: Any) -> str:
    return f"{value.total_seconds():f}s" if isinstance(value, timedelta) else str(value)


def to_moment(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if not isinstance(value, Real | str):
        raise TypeError("Give a datetime, a date, a number or text")
    return str(value)


def to_path(value: Any) -> Any:
    """Anything but a path stays as it is."""
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def checked(name: str, value: Any, convert: Callable[[Any], Any]) -> Any:
    try:
        return convert(value)
    except TypeError as error:
        raise InputError(f"--{name.replace('_', '-')} is {quote(value)}. {error}.") from error


OPTIONS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "click_time": ("clickTimeCol", to_text),
    "conversion_time": ("conversionTimeCol", to_text),
    "conversion_delay": ("conversionDelayCol", to_text),
    "key": ("keyCol", to_key),
    "conversion_key": ("conversionKeyCol", to_key),
    "conversion_where": ("conversionWhere", to_text),
    "conversion_count": ("conversionCountCol", to_text),
    "attribution": ("attribution", to_text),
    "numeric": ("numericCols", to_names),
    "categorical": ("categoricalCols", to_names),
    "features": ("featuresCol", to_text),
    "user": ("userCol", to_key),
    "terms": ("terms", to_text),
    "smooth": ("smoothCols", to_names),
    "interactions": ("interactions", to_pairs),
    "weight": ("weightCol", to_text),
    "value": ("valueCol", to_text),
    "where": ("where", to_text),
    "window": ("window", to_duration),
    "half_life": ("halfLife", to_duration),
    "as_of": ("asOf", to_moment),
    "estimator": ("estimator", to_text),
    "delay_model": ("delayModel", to_text),
    "delay_sample": ("delaySample", to_text),
    "l2": ("l2", to_number),
    "delay_l2": ("delayL2", to_number),
    "min_count": ("minCount", to_count),
    "select": ("select", to_count),
    "max_bad_share": ("maxBadShare", to_number),
    "time_format": ("timeFormat", to_text),
    "time_unit": ("timeUnit", to_text),
    "delay_unit": ("delayUnit", to_text),
    "timezone": ("timezone", to_text),
    "conversion_time_format": ("conversionTimeFormat", to_text),
    "conversion_time_unit": ("conversionTimeUnit", to_text),
    "conversion_timezone": ("conversionTimezone", to_text),
}
"""Each option's Param, under whose name it is saved, and the function that checks a value and gives its saved form."""

RUN_PARAMS = ("conversions", "warmStart", "delayPrior", "scratch", "labels")
"""The Params that belong to one run, and not to the model that it makes."""


@dataclass(frozen=True)
class FitOptions:
    click_time: str | None = None
    conversion_time: str | None = None
    conversion_delay: str | None = None
    key: str | None = None
    numeric: Iterable[str] = ()
    categorical: Iterable[str] = ()
    features: str | None = None
    weight: str | None = None
    where: str | None = None
    window: str = "30d"
    half_life: str | None = None
    as_of: str | None = None
    estimator: str = Settings.estimator
    delay_model: str = Settings.delay_model
    delay_sample: str = Settings.delay_sample
    l2: float = Settings.l2
    delay_l2: float = Settings.delay_l2
    min_count: int = Settings.min_count
    select: int | None = None
    max_bad_share: float = Settings.max_bad_share
    time_format: str | None = None
    time_unit: str | None = None
    delay_unit: str | None = None
    timezone: str = "UTC"
    attribution: str = EVERY
    conversion_count: str | None = None
    conversion_key: str | None = None
    conversion_where: str | None = None
    conversion_time_format: str | None = None
    conversion_time_unit: str | None = None
    conversion_timezone: str | None = None
    value: str | None = None
    user: str | None = None
    terms: str = Settings.terms
    smooth: Iterable[str] | None = None
    interactions: Iterable[str] | None = None

    def updated(self, **values: Any) -> "FitOptions":
        """Return a copy with these values, once their types are checked. None changes nothing."""
        given = {name: checked(name, value, OPTIONS[name][1]) for name, value in values.items() if value is not None}
        return replace(self, **given)

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> "FitOptions":
        names = {param: name for name, (param, _) in OPTIONS.items()}
        if unknown := [param for param in params if param not in names and param not in RUN_PARAMS]:
            raise InputError(f"there is no Param {listing(unknown)}")
        return cls().updated(**{names[param]: value for param, value in params.items() if param in names})

    def to_params(self) -> dict[str, Any]:
        """Return the options that have a value, under the names of their Params."""
        values = ((param, convert, getattr(self, name)) for name, (param, convert) in OPTIONS.items())
        return {param: convert(value) for param, convert, value in values if value is not None}

    def check(self, has_conversions: bool) -> None:
        """Raise for any option that is wrong whatever the data."""
        self.settings()
        self.log_spec()
        self.given_as_of()
        if has_conversions != (self.key is not None) and self.conversion_count is None:
            raise InputError(
                "--conversions and --key go together. Give both, or neither. For cohorts, give --conversion-count."
            )
        if self.conversion_key is not None and not has_conversions:
            raise InputError("--conversion-key names columns of --conversions. Give that too, and --key.")

    def settings(self) -> Settings:
        return Settings(
            window=parse_duration(self.window, "--window"),
            estimator=self.estimator,
            delay_model=self.delay_model,
            delay_sample=self.delay_sample,
            l2=self.l2,
            delay_l2=self.delay_l2,
            min_count=self.min_count,
            select=self.select,
            max_bad_share=self.max_bad_share,
            half_life=None if self.half_life is None else parse_duration(self.half_life, "--half-life"),
            terms=self.terms,
            smooth=tuple(self.smooth or ()),
            interactions=tuple(self.interactions or ()),
        )

    def log_spec(self) -> LogSpec:
        if self.click_time is None:
            raise InputError("Name the column of click times with --click-time.")
        if (self.conversion_time is None) == (self.conversion_delay is None):
            raise InputError("Give exactly one of --conversion-time and --conversion-delay.")
        return LogSpec(
            click_time=self.click_time,
            conversion=self.conversion_time or self.conversion_delay or "",
            is_delay=self.conversion_time is None,
            numeric=tuple(self.numeric),
            categorical=tuple(self.categorical),
            features=self.features,
            user=self.user,
            weight=self.weight,
            value=self.value,
            where=self.where or None,
            key=self.key,
            times=self.times(),
            conversion_where=self.conversion_where or None,
            conversion_count=self.conversion_count,
            conversion_key=self.conversion_key,
            conversion_times=self._conversion_times(),
            attribution=Attribution(
                self.attribution, round(parse_duration(self.window, "--window") * MICROS), self.given_as_of()
            ),
        )

    def times(self) -> TimeSpec:
        return TimeSpec(self.time_format, self.time_unit, self.delay_unit, self.timezone)

    def _conversion_times(self) -> TimeSpec:
        pattern, unit = self.conversion_time_format or self.time_format, self.conversion_time_unit or self.time_unit
        try:
            return TimeSpec(pattern, unit, self.delay_unit, self.conversion_timezone or self.timezone)
        except InputError as error:  # The clicks' flags were checked first, so the fault is in one of these.
            raise InputError(str(error).replace("--time", "--conversion-time", 1)) from error

    def given_as_of(self) -> int | None:
        return self.times().parse_as_of(self.as_of)


def conversion_reading(clicks: ReadOptions, own: ReadOptions, is_same_source: bool) -> ReadOptions:
    """How to read the conversions table: by its own flags, and otherwise by those of the clicks that can apply."""
    given = {name: value for name, value in vars(own).items() if value}
    return replace(clicks if is_same_source else clicks.shared, **given)
