"""The options of a fit, checked and turned into the estimator's settings and the description of the log."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from convprob_spark.durations import MICROS, parse_duration
from convprob_spark.errors import InputError, listing
from convprob_spark.events.cohorts.reporting import ONE_DOWNLOAD
from convprob_spark.events.keys.columns import join_names, split_names
from convprob_spark.events.spec import Attribution, LogSpec, TimeSpec
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.options.table import FIT_OPTIONS as OPTIONS
from convprob_spark.options.table import RUN_PARAMS, FitFields, checked_values
from convprob_spark.settings import ALL, Settings


@dataclass(frozen=True)
class FitOptions(FitFields):
    def updated(self, **values: Any) -> "FitOptions":
        """Return a copy with these values, once their types are checked. None changes nothing."""
        return replace(self, **checked_values(values))

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> "FitOptions":
        names = {option.param: name for name, option in OPTIONS.items()}
        if unknown := [param for param in params if param not in names and param not in RUN_PARAMS]:
            raise InputError(f"there is no Param {listing(unknown)}")
        return cls().updated(**{names[param]: value for param, value in params.items() if param in names})

    def to_params(self) -> dict[str, Any]:
        """Return the options that have a value, under the names of their Params."""
        return {OPTIONS[name].param: value for name, value in checked_values(vars(self)).items()}

    def check(self, has_conversions: bool) -> None:
        """Raise for any option that is wrong whatever the data."""
        self.settings()
        self.log_spec()
        self.given_as_of()
        if self.is_orders_alone and has_conversions:
            raise InputError("With --conversions, give both --click-time and --conversion-time.")
        if has_conversions != (self.key is not None) and self.conversion_count is None and not self.has_one_time:
            raise InputError(
                "--conversions and --key go together. Give both, or neither. For cohorts, give --conversion-count. "
                "For a table of orders alone, give --orders all, and only one column of times."
            )
        if self.snapshot_time is not None and has_conversions:
            raise InputError("With --snapshot-time, the conversions are in the reports. Leave out --conversions.")
        if self.conversion_key is not None and not has_conversions:
            raise InputError("--conversion-key names columns of --conversions. Give that too, and --key.")

    @property
    def is_orders_alone(self) -> bool:
        """Whether the options can only mean a table of orders alone, since they name one time and not two."""
        return self.has_one_time and None in (self.click_time, self.conversion_time)

    @property
    def has_one_time(self) -> bool:
        """Whether the options suit a table of orders alone. With ``--conversions``, two columns may share a name."""
        times = {self.click_time, self.conversion_time} - {None}
        return self.orders == ALL and len(times) == 1 and self.conversion_delay is None

    def for_tables(self, has_conversions: bool) -> "FitOptions":
        """Return the options that a model keeps. That of a table of orders alone has no click time."""
        if has_conversions or not self.has_one_time:
            return self
        return replace(self, click_time=None, conversion_time=self.conversion_time or self.click_time)

    def settings(self, lag_allowance: int = 0) -> Settings:
        """Return the estimator's settings. Each takes the option of its own name, with durations in seconds.

        The estimator's window includes the log's ``lag_allowance``, which is given in microseconds.
        """
        values = {field.name: getattr(self, field.name) for field in fields(Settings) if field.name in OPTIONS}
        values["window"] = parse_duration(self.window, "--window") + lag_allowance / MICROS
        values["half_life"] = None if self.half_life is None else parse_duration(self.half_life, "--half-life")
        values["smooth"], values["interactions"] = tuple(self.smooth or ()), tuple(self.interactions or ())
        return Settings(**values)

    def log_spec(self) -> LogSpec:
        is_alone = self.is_orders_alone
        if self.click_time is None and not is_alone:
            raise InputError("Name the column of click times with --click-time.")
        lags = self._lag_columns()
        if (self.conversion_time is None) == (self.conversion_delay is None) and not (
            is_alone or lags or self.snapshot_time
        ):
            raise InputError("Give exactly one of --conversion-time and --conversion-delay.")
        conversion = self.snapshot_time or self.conversion_time or self.conversion_delay or next(iter(lags), None)
        times, key = self._conversion_times(), self.key
        if key is None and (lags or self.snapshot_time):
            key = join_names([self.click_time or "", *self.categorical])
        return LogSpec(
            click_time=self.click_time or self.conversion_time or "",
            conversion=conversion or self.click_time or "",
            is_delay=self.conversion_delay is not None or bool(lags),
            is_restated=self.snapshot_time is not None,
            has_lag_columns=bool(lags),
            is_orders_alone=is_alone,
            order_id=self.order_id,
            refund_time=self.refund_time,
            refund_value=self.refund_value,
            numeric=tuple(self.numeric),
            categorical=tuple(self.categorical),
            features=self.features,
            user=self.user,
            known_time=self.known_time,
            weight=self.weight,
            value=self.value,
            where=self.where or None,
            key=key,
            times=self._conversion_times() if is_alone else self.times(),
            conversion_where=self.conversion_where or None,
            conversion_count=self.conversion_count,
            conversion_key=self.conversion_key,
            conversion_times=replace(times, delay_unit=self.delay_unit or "d") if lags else times,
            attribution=Attribution(
                self.attribution,
                round(parse_duration(self.window, "--window") * MICROS),
                self.given_as_of(),
                self.orders == ALL,
            ),
        )

    def _lag_columns(self) -> list[str]:
        """Return the columns of ``--conversion-count``, if it names one for each lag."""
        has_lags = self.conversion_time is not None or self.conversion_delay is not None
        if self.snapshot_time is not None and (has_lags or self.conversion_count is None):
            raise InputError(
                "--snapshot-time needs the running totals in --conversion-count, and takes neither --conversion-time "
                "nor --conversion-delay."
            )
        if has_lags or self.snapshot_time is not None or self.conversion_count is None:
            return []
        if len(names := split_names(self.conversion_count)) < 2:
            raise InputError(
                "--conversion-count does not say when the conversions came. For a table of lags, add "
                "--conversion-delay or --conversion-time, or name a column for each lag. For a platform's report, add "
                f"--snapshot-time. {ONE_DOWNLOAD}"
            )
        return names

    def times(self) -> TimeSpec:
        return TimeSpec(self.time_format, self.time_unit, self.delay_unit, self.timezone)

    def _conversion_times(self) -> TimeSpec:
        pattern, unit = self.conversion_time_format or self.time_format, self.conversion_time_unit or self.time_unit
        try:
            return TimeSpec(pattern, unit, self.delay_unit, self.conversion_timezone or self.timezone)
        except InputError as error:  # The clicks' time flags were checked first, so a conversion flag is wrong.
            raise InputError(str(error).replace("--time", "--conversion-time", 1)) from error

    def given_as_of(self) -> int | None:
        return self.times().parse_as_of(self.as_of)


def conversion_reading(clicks: ReadOptions, own: ReadOptions, is_same_source: bool) -> ReadOptions:
    """Return how to read the conversions table. Where it has no flag of its own, the clicks' flag may apply."""
    given = {name: value for name, value in vars(own).items() if value}
    return replace(clicks if is_same_source else clicks.shared, **given)
