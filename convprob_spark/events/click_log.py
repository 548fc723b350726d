"""Turn a user's tables into a table of events. Every workflow reads its log through ``ClickLog``."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Greatest
from convprob_spark.backends.table import BatchFunction, Selection, Table, columns_of, map_batches
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError
from convprob_spark.events.blocks.input_stats import Span, settle_as_of
from convprob_spark.events.blocks.raw import screen
from convprob_spark.events.cohorts.reporting import Reporting
from convprob_spark.events.cohorts.table import CohortOpener, Cohorts
from convprob_spark.events.columns.amounts import AmountColumn
from convprob_spark.events.columns.covariates import CovariateReader
from convprob_spark.events.columns.fields import FILE_DATE, ROW, find, has, user_columns
from convprob_spark.events.columns.notation import rounding_warnings
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.conversion_checks import date_warnings, lost_deal_warnings, untimed_row_warnings
from convprob_spark.events.faults import line_inputs
from convprob_spark.events.keys.checks import key_warnings, user_warnings
from convprob_spark.events.keys.columns import CONVERSIONS_TABLE, Key, find_keys
from convprob_spark.events.keys.history import History, given_warnings
from convprob_spark.events.keys.join import KeyedTable, join_events
from convprob_spark.events.known_times import KnownTimes, Lags
from convprob_spark.events.orders.columns import RefundColumns
from convprob_spark.events.outage_table import group_reader, read_outages, unmatched_warnings
from convprob_spark.events.outages import Outage
from convprob_spark.events.reader import CLICK, EventReader
from convprob_spark.events.recent import later_events
from convprob_spark.events.spec import LogSpec
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.date_detection import detect_forms
from convprob_spark.events.times.date_forms import DateForm
from convprob_spark.events.times.file_zones import zone_warnings
from convprob_spark.events.times.rules import click_of_moment
from convprob_spark.events.times.zones import to_utc, to_wall_clock
from convprob_spark.events.where import Condition, apply_where

_COUNTED = "_convprob_counted"


@dataclass(frozen=True)
class ClickLog:
    clicks: Table
    """The clicks that meet ``--where``."""
    all_clicks: Table
    conversions: Table | None
    """The separate table of conversions, if there is one, filtered by ``--conversion-where``."""
    spec: LogSpec
    reader: EventReader
    columns: Columns
    counted: Condition | None = None
    """``--conversion-where``, if the conversions are in the clicks' own rows."""
    cohorts: Cohorts | None = None
    """Set for a cohort table. If that is a single table, it is ``conversions`` too."""
    history: History | None = None
    """Set if the users' history must be derived, because the clicks do not hold it."""
    outages: tuple[Outage, ...] = ()
    """The declared outages. The events carry their grouping columns."""
    lags: Lags | None = None
    """Set under ``--known-time``, once they have been counted."""

    @classmethod
    def open(
        cls, clicks: Table, conversions: Table | None, spec: LogSpec, columns: Columns, verbatim: Collection[str] = ()
    ) -> "ClickLog":
        """Find and check every column. The levels of the columns in ``verbatim`` are not normalised."""
        if spec.is_orders_alone:
            conversions = conversions or clicks
        history = History.of(clicks, spec.user, columns)
        given = columns if history is None else columns.without_history()
        covariates = CovariateReader.of(clicks.schema, given, spec.features, spec.weight, verbatim)
        flag, table = "--conversion-delay" if spec.is_delay else "--conversion-time", conversions or clicks
        flag = "--snapshot-time" if spec.is_restated else "--conversion-count" if spec.has_lag_columns else flag
        click = find(clicks.schema, spec.click_time, "--click-time")
        if spec.is_restated and spec.conversion == FILE_DATE and not has(table.schema, FILE_DATE):
            raise InputError(
                "--snapshot-time is file, and the data was not read from files with dates in their names. Give the "
                "folder of downloads, or name the column that says when each row was downloaded."
            )
        title = "the log" if conversions is None or spec.is_orders_alone else CONVERSIONS_TABLE
        conversion = find(table.schema, spec.conversion, flag, title)
        # The forms are detected before the filters, which may leave few days.
        times = spec.conversion_times or spec.times
        if spec.is_delay or times.format != spec.times.format:
            forms = detect_forms([(clicks, click)], spec.times)
            forms += [DateForm()] if spec.is_delay else detect_forms([(table, conversion)], times)
        else:
            forms = detect_forms([(clicks, click), (table, conversion)], spec.times)
        reader = EventReader(
            TimeColumn(click, spec.times, "--click-time", forms[0]),
            TimeColumn(conversion, times, flag, forms[1], spec.is_delay),
            covariates,
            line_inputs(clicks.schema),
            {},
        ).with_amounts(spec, clicks.schema, conversions and conversions.schema)
        if spec.known_time is not None:
            field, rule = find(table.schema, spec.known_time, "--known-time", title), spec.attribution
            form = detect_forms([(table, field), (table, conversion)], times)[0]
            column = TimeColumn(field, times, "--known-time", replace(form, order=form.order or forms[1].order))
            reader = replace(reader, known=KnownTimes(column, rule.window, spec.lag_allowance, rule.as_of))
        reader = _with_orders(reader, spec, table, title, conversions is not None)
        chosen = clicks if spec.where is None else apply_where(clicks, spec.where)
        log = cls(chosen, clicks, conversions, spec, reader, columns, history=history)
        if spec.conversion_count is None:
            return log._with_conversion_where()
        spec = replace(spec, conversion_key=None) if conversions is None else spec
        log = replace(log, conversions=table, spec=spec)._with_conversion_where()
        cohorts = CohortOpener(*log._keyed, conversions is None, reader, spec).open()
        allowance = spec.lag_allowance if spec.is_fitted else cohorts.lag_allowance
        return replace(log, cohorts=cohorts, spec=replace(spec, lag_allowance=allowance))

    @property
    def reporting(self) -> Reporting:
        return Reporting() if self.cohorts is None else self.cohorts.reporting

    def as_truth(self, date: int) -> "ClickLog":
        """The log against which a backtest grades a nowcast as of this date."""
        return self if self.cohorts is None else replace(self, cohorts=self.cohorts.as_truth(date))

    def _with_conversion_where(self) -> "ClickLog":
        text, table = self.spec.conversion_where, self.conversions or self.all_clicks
        if text is None or text.strip().lower() == "true":
            return self
        counted = Condition.of(table, text, "--conversion-where")
        met = counted.met(table)  # This also checks the condition.
        if self.conversions is not None:
            return replace(self, conversions=met)
        return replace(self, reader=replace(self.reader, conversion_input=_COUNTED), counted=counted)

    def with_outages(self, table: Table | None, otherwise: tuple[Outage, ...] = ()) -> "ClickLog":
        """Declare the outages in the table of ``--outages``, or without one those in ``otherwise``."""
        times = replace(self.spec.times, may_be_serial=self.reader.click.form.is_serial)
        outages = otherwise if table is None else read_outages(table, self.clicks.schema, times)
        reader = replace(self.reader, groups=group_reader(outages, self.clicks.schema))
        return replace(self, reader=reader, outages=outages)

    def with_lag_allowance(self, most: int | None = None) -> "ClickLog":
        """Choose the allowance for ``--known-time`` from the log's own lags. With that option, this costs a pass."""
        if self.reader.known is None or (lags := self.lags or self._count_lags()) is None:
            return self
        allowance = lags.allowance(self.spec.attribution.window, self.reader.known.upload_age or 0)
        allowance = allowance if most is None else min(allowance, most)
        return replace(
            self._with_known(allowance=allowance), spec=replace(self.spec, lag_allowance=allowance), lags=lags
        )

    def as_uploaded(self) -> "ClickLog":
        """If the conversions come in batches, return the log as ``KnownTimes.upload_age`` describes it.

        The result holds for its own as-of alone, so it must not be rewound.
        """
        log = replace(self, lags=self.lags or self._count_lags())
        if log.lags is None or not log.lags.has_idle_days:
            return log
        if (as_of := self.spec.attribution.as_of) is None and self.span is not None:
            as_of = settle_as_of(None, self.span, self.end_of_date)
            log = log._with_known(as_of=as_of)
            log = replace(log, lags=log._count_lags())
        if as_of is None or log.lags is None or not log.lags.is_batched:
            return log
        return log._with_known(upload_age=as_of - log.lags.latest.micros)

    @property
    def upload_age(self) -> float | None:
        """``KnownTimes.upload_age``, or the same for cohorts, in seconds."""
        if self.cohorts is not None and self.cohorts.timeline.is_batched:
            return float(self.cohorts.timeline.wait * DAY)
        known = self.reader.known
        return None if known is None or known.upload_age is None else known.upload_age / MICROS

    def _with_known(self, **changes: Any) -> "ClickLog":
        assert self.reader.known is not None
        return replace(self, reader=replace(self.reader, known=replace(self.reader.known, **changes)))

    def _count_lags(self) -> Lags | None:
        if self.reader.known is None or self.clicks.is_stream:
            return None
        rows = (self.conversions or self._rows).select(self.reader.conversion_inputs)
        return rows.sum(partial(self.reader.known.count, self.reader.conversion))

    @property
    def _rows(self) -> Table:
        """The clicks, with the column that the reader takes their conversions from."""
        if self.counted is None:
            return self.clicks
        copied = {name: name for name in self.clicks.schema.names} | {_COUNTED: self.reader.conversion.field.name}
        return self.counted.met(self.clicks).select(copied).union(self.counted.unmet(self.clicks))

    @property
    def _keyed(self) -> tuple[KeyedTable, KeyedTable]:
        assert self.conversions is not None
        own, other = find_keys(self.clicks.schema, self.conversions.schema, self.spec)
        return KeyedTable(self.clicks, own), KeyedTable(self.conversions, other)

    @property
    def _is_joined_by_user(self) -> bool:
        return self.history is not None and self.conversions is not None and self._keyed[0].key == self.history.user

    def events(self, carried: Selection | None = None, dictionaries: bool = True) -> Table:
        """Return the events that ``events.blocks.raw`` describes, with the ``carried`` columns beside them.

        With ``dictionaries``, the levels may arrive dictionary-encoded. That is faster, but rules out a shuffle.
        """
        if (after := self.spec.after) is not None:
            events = replace(self, spec=replace(self.spec, after=None)).events(carried, dictionaries)
            return events.map(partial(map, partial(later_events, after)), events.schema)
        if self.history is not None:
            plain = replace(self, reader=replace(self.reader, has_history=True), history=None)
            events = plain.events({**(carried or {}), **self.history.inputs}, dictionaries=False)
            return self.history.add_to(events, self.reader, self._is_joined_by_user)
        reader = replace(self.reader, carried=carried or {})
        if self.cohorts is not None:
            return self.cohorts.events(*self._keyed, reader)
        if self.conversions is not None:
            return join_events(*self._keyed, reader, self.spec.attribution)
        return map_batches(
            self._rows.select(reader.inputs, reader.covariates.levels if dictionaries else ()), reader.read
        )

    def with_columns(self, function: BatchFunction, added: pa.Schema) -> Table:
        """Every column of the clicks, followed by those that ``function`` makes of each batch of their events."""
        if self.conversions is None and self.history is None:
            of_events = partial(_of_events, self.reader, function)
            rows = self._rows.with_columns(self.reader.inputs, of_events, added, self.reader.covariates.levels)
            names = [*self.clicks.schema.names, *added.names]
            return rows if self.counted is None else rows.select({name: name for name in names})
        carried = {f"column{j}": name for j, name in enumerate(self.clicks.schema.names)}
        extend = partial(map, partial(_beside_carried, carried, function))
        return self.events(carried).map(extend, pa.schema([*self.clicks.schema, *added]))

    def has_own_conversions(self) -> bool:
        """Whether the clicks hold their own conversions, for a model that was fitted to a separate table of them.

        The two tables often use one name for their time column, and in the clicks it then holds the click time. This
        may cost a pass.
        """
        others = [self.reader.click.field.name, *self.reader.covariates.inputs.values()]
        if self.reader.conversion.field.name in others:
            return False
        if self.clicks.is_stream:
            return True
        times = replace(self, reader=replace(self.reader, covariates=CovariateReader({}, {}, None)), history=None)
        unconverted, rows = times.events().sum(_count_unconverted) or (0, 0)
        return bool(unconverted or not rows)

    @cached_property
    def span(self) -> Span | None:
        """The times of the first and the last usable click, or None if there is no such click. This costs a pass."""
        # Only text and floats can hold an unusable number, so no other covariate needs to be read.
        fields = self.reader.covariates.numbers
        fallible = [name for alias, name in self.columns.aliases().items() if _may_be_unusable(fields.get(alias))]
        columns = Columns(tuple(fallible), (), self.columns.features)
        covariates = CovariateReader.of(self.clicks.schema, columns, self.spec.features, self.spec.weight)
        events = replace(self, reader=replace(self.reader, covariates=covariates), history=None).events()
        return events.sum(partial(_usable_span, columns))

    @cached_property
    def as_of(self) -> int | None:
        """The as-of that was given. A table of orders alone ends with its latest row, and finding that costs a pass."""
        if self.cohorts is not None and self.cohorts.as_of is not None:
            return self.cohorts.as_of
        if (given := self.spec.attribution.as_of) is not None or not self.spec.is_orders_alone:
            return given
        latest = self.all_clicks.select({CLICK: self.reader.click.field.name}).sum(partial(_latest, self.reader.click))
        return None if latest is None else latest.value

    def end_of_date(self, click: int) -> int:
        """Return the last moment of a click's day if the click is a plain date, and otherwise the click's time."""
        column, moment = self.reader.click, np.array([float(click)])
        wall_clock = to_wall_clock(moment, column.zone)
        next_day = int(to_utc(wall_clock + DAY * MICROS, column.zone)[0])
        return next_day - 1 if column.is_date(moment, wall_clock)[0] else click

    def warnings(self) -> tuple[str, ...]:
        """Return the warnings about how the columns are written, and about the keys. Checking the keys costs a pass."""
        click, conversion = self.reader.click, self.reader.conversion
        keys = () if self.conversions is None else self._keyed[0].key.fields
        warnings = rounding_warnings([click.field, conversion.field, *keys])
        warnings += (() if self.spec.is_restated else date_warnings(click, conversion)) + self.history_warnings()
        warnings += tuple(text for column in self.reader.amounts.values() for text in column.warnings())
        warnings += zone_warnings(click, conversion) + unmatched_warnings(self.outages, self.clicks, self.reader)
        if (lags := self.lags or self._count_lags()) is not None:
            warnings += tuple(lags.warnings(self.spec.lag_allowance))
        warnings += () if self.cohorts is None else self.cohorts.warnings
        if self.spec.conversion_where is None and not (self.spec.is_restated or self.spec.has_lag_columns):
            warnings += lost_deal_warnings(self.conversions or self.clicks, conversion)
        if self.conversions is None:
            return warnings + self.untimed_warnings()
        if self.cohorts is not None and self.cohorts.is_one_table:
            return warnings
        clicks, conversions = self._keyed
        unfiltered = None if self.spec.where is None else self.all_clicks
        return (*warnings, *key_warnings(clicks, unfiltered, conversions, self.reader, self.spec))

    def history_warnings(self) -> tuple[str, ...]:
        """Return the warnings about ``--user``. This costs a pass, unless the user is the join key."""
        if self.history is None:
            return given_warnings(self.clicks.schema, self.spec.user) if self.columns.has_history else ()
        return () if self._is_joined_by_user else user_warnings(KeyedTable(self.clicks, self.history.user))

    def untimed_warnings(self) -> tuple[str, ...]:
        """Warn of rows that meet ``--conversion-where`` but have no conversion time. This costs a pass."""
        if self.counted is None or self.clicks.is_stream:
            return ()
        return untimed_row_warnings(self.counted.met(self.clicks), self.reader.conversion)


def _with_orders(reader: EventReader, spec: LogSpec, table: Table, title: str, is_joined: bool) -> EventReader:
    """Find the columns of the refunds and of the order id, in the table that has the conversions."""
    refunds, schema, conversion = None, table.schema, reader.conversion
    if spec.refund_time is not None:
        field, times = find(schema, spec.refund_time, "--refund-time", title), spec.conversion_times or spec.times
        dated = reader.click if conversion.is_delay else conversion
        form = detect_forms([(table, field), (table, dated.field)], times)[0]
        time = TimeColumn(field, times, "--refund-time", replace(form, order=form.order or dated.form.order))
        value = spec.refund_value and AmountColumn.of(schema, spec.refund_value, "--refund-value", title)
        refunds = RefundColumns(time, value or None)
    if not is_joined:
        return replace(reader, refunds=refunds)
    orders = replace(reader.orders, refunds=refunds)
    if spec.order_id is not None:
        orders = replace(orders, id=Key.of(schema, spec.order_id, "--order-id", title))
        read = {ROW, *orders.inputs.values(), *reader.conversion_inputs.values()}
        others = [name for name in user_columns(schema) if name not in read]
        orders = replace(orders, others={f"order_column{j}": name for j, name in enumerate(others)})
    return replace(reader, orders=orders, is_orders_alone=spec.is_orders_alone)


def _latest(column: TimeColumn, batch: pa.RecordBatch) -> Greatest[int] | None:
    times = click_of_moment(column.read(batch[CLICK])[0])
    return Greatest(int(times[np.isfinite(times)].max())) if np.isfinite(times).any() else None


def _of_events(reader: EventReader, function: BatchFunction, batch: pa.RecordBatch) -> pa.RecordBatch:
    return function(reader.read(batch))


def _beside_carried(carried: dict[str, str], function: BatchFunction, events: pa.RecordBatch) -> pa.RecordBatch:
    own = {name: events[alias] for alias, name in carried.items()}
    return pa.RecordBatch.from_pydict(own | columns_of(function(events)))


def _count_unconverted(events: pa.RecordBatch) -> tuple[int, int]:
    usable = events.filter(events["fault"].is_null())
    return usable["delay"].null_count, usable.num_rows


def _may_be_unusable(field: pa.Field | None) -> bool:
    return field is not None and (field.type == pa.string() or pa.types.is_floating(field.type))


def _usable_span(columns: Columns, events: pa.RecordBatch) -> Span | None:
    block, usable, _ = screen(events, columns, None)
    return Span.of(block.click[usable], block.delay[usable])
