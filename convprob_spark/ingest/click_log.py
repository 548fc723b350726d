"""A user's tables as a table of events: the way in for every workflow."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pyarrow as pa

from convprob_spark.design.columns import VECTOR, Columns, vector_sizes
from convprob_spark.design.input_stats import Span
from convprob_spark.design.raw import screen
from convprob_spark.durations import DAY
from convprob_spark.engine.table import BatchFunction, Selection, Table, columns_of, map_batches
from convprob_spark.errors import InputError, quote
from convprob_spark.ingest.covariates import CovariateReader, vector_field, vector_names
from convprob_spark.ingest.date_detection import detect_forms
from convprob_spark.ingest.date_forms import DateForm
from convprob_spark.ingest.decimals import rounding_warnings
from convprob_spark.ingest.event_reader import EventReader
from convprob_spark.ingest.fields import find
from convprob_spark.ingest.join import CONVERSIONS_TABLE, join_events, key_warnings
from convprob_spark.ingest.row_faults import line_inputs
from convprob_spark.ingest.spec import LogSpec
from convprob_spark.ingest.time_columns import TimeColumn
from convprob_spark.ingest.where import apply_where

MAX_NUMBERS = 2000


@dataclass(frozen=True)
class ClickLog:
    clicks: Table
    """The clicks that meet the spec's condition."""
    all_clicks: Table
    conversions: Table | None
    spec: LogSpec
    reader: EventReader
    columns: Columns

    @classmethod
    def open(
        cls, clicks: Table, conversions: Table | None, spec: LogSpec, columns: Columns, verbatim: Collection[str] = ()
    ) -> "ClickLog":
        """Find and check every column. In the columns ``verbatim``, a level like 3,0 keeps that name."""
        covariates = CovariateReader.of(clicks.schema, columns, spec.features, spec.weight, verbatim)
        flag, table = "--conversion-delay" if spec.is_delay else "--conversion-time", conversions or clicks
        click = find(clicks.schema, spec.click_time, "--click-time")
        conversion = find(table.schema, spec.conversion, flag, "the log" if conversions is None else CONVERSIONS_TABLE)
        # The forms are detected before the filter, which may leave few days.
        forms = detect_forms([(clicks, click), (table, conversion)][: 1 if spec.is_delay else 2], spec.times)
        reader = EventReader(
            TimeColumn(click, spec.times, "--click-time", forms[0]),
            TimeColumn(conversion, spec.times, flag, DateForm() if spec.is_delay else forms[1], spec.is_delay),
            covariates,
            line_inputs(clicks.schema),
            {},
        )
        chosen = clicks if spec.where is None else apply_where(clicks, spec.where)
        return cls(chosen, clicks, conversions, spec, reader, columns)

    def events(self, carried: Selection | None = None, dictionaries: bool = True) -> Table:
        """The events that ``design.raw`` describes, with the ``carried`` columns beside them.

        With ``dictionaries``, the levels may arrive dictionary-encoded. That is faster, but rules out a shuffle.
        """
        reader = replace(self.reader, carried=carried or {})
        if self.conversions is not None:
            return join_events(self.clicks, self.conversions, self.spec.key or "", reader)
        return map_batches(
            self.clicks.select(reader.inputs, reader.covariates.levels if dictionaries else ()), reader.read
        )

    def with_columns(self, function: BatchFunction, added: pa.Schema) -> Table:
        """Every column of the clicks, followed by those that ``function`` makes of each batch of their events."""
        if self.conversions is None:
            return self.clicks.with_columns(self.reader.inputs, partial(_of_events, self.reader, function), added)
        carried = {f"column{j}": name for j, name in enumerate(self.clicks.schema.names)}
        extend = partial(map, partial(_beside_carried, carried, function))
        return self.events(carried).map(extend, pa.schema([*self.clicks.schema, *added]))

    def has_own_conversions(self) -> bool:
        """Tell whether the clicks hold conversions, for a model that was fitted to a separate table of them.

        Both tables often call their time column the same, and then it is the click's. This may cost a pass.
        """
        others = [self.reader.click.field.name, *self.reader.covariates.inputs.values()]
        if self.reader.conversion.field.name in others:
            return False
        if self.clicks.is_stream:
            return True
        times = replace(self, reader=replace(self.reader, covariates=CovariateReader({}, {}, None)))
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
        events = replace(self, reader=replace(self.reader, covariates=covariates)).events()
        return events.sum(partial(_usable_span, columns))

    def warnings(self) -> tuple[str, ...]:
        """Return the warnings about how the columns are written, and about the keys. Checking the keys costs a pass."""
        click, conversion, key = self.reader.click, self.reader.conversion, self.spec.key
        keys = [find(self.clicks.schema, key, "--key")] if key and self.conversions is not None else []
        warnings = rounding_warnings([click.field, conversion.field, *keys])
        if conversion.form.grain == DAY != click.form.grain:
            warnings += (
                f"Column {quote(conversion.field.name)} has dates alone, so each conversion counts from the start of "
                "its day, or from its click. Delays are up to a day too short. Export the time of day too.",
            )
        if self.conversions is None:
            return warnings
        return warnings + key_warnings(self.all_clicks, self.conversions, key or "", conversion)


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
    return Span.of(block.click[usable])


def name_columns(clicks: Table, spec: LogSpec) -> Columns:
    """The covariates of a new fit."""
    features = () if spec.features is None else _feature_names(clicks, spec.features)
    if len(spec.numeric) + len(features) > MAX_NUMBERS:
        raise InputError(
            f"There are {len(spec.numeric) + len(features):,} numeric covariates, and the limit is "
            f"{MAX_NUMBERS:,}. Pass categories unencoded, in --categorical, where there is room for millions."
        )
    return Columns(spec.numeric, spec.categorical, features)


def _feature_names(clicks: Table, name: str) -> tuple[str, ...]:
    """The names that earlier Pipeline stages gave to the Vector's entries, or else their positions."""
    field = vector_field(clicks.schema, name)
    size, known = vector_names(field)
    if size is None:
        reader = CovariateReader({}, {}, field)
        sizes = map_batches(clicks.select(reader.inputs), partial(_sizes, reader)).first(1)
        if not sizes:
            raise InputError(f"featuresCol: column {quote(name)} holds no vectors. Check the stages before this one.")
        size = int(sizes[0])
    return tuple(known.get(j) or f"{name}[{j}]" for j in range(size))


def _sizes(reader: CovariateReader, batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.record_batch([pa.array(vector_sizes(reader.read(batch)[VECTOR].drop_null())).cast(pa.string())], ["size"])
