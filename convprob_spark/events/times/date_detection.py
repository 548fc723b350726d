"""Detect how a log's time columns are written."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.backends.table import Table, map_batches
from convprob_spark.durations import DAY
from convprob_spark.errors import quote
from convprob_spark.events.columns.fields import ZONE, note
from convprob_spark.events.columns.text import as_text, is_one_of, matching, trimmed
from convprob_spark.events.columns.types import is_number
from convprob_spark.events.columns.values import MISSING_NUMBERS
from convprob_spark.events.spec import TimeSpec
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.date_forms import NUMERIC_DATE, DateForm, date_order
from convprob_spark.events.times.date_serials import are_serials, count_serials
from convprob_spark.events.times.file_zones import unknown_zone
from convprob_spark.events.times.patterns import pattern_regex
from convprob_spark.events.times.zones import check_abbreviations, find_zone

_SAMPLE = 1000
_ABBREVIATION = r":[0-9.]+ ?[(\[]?(?P<name>[A-Za-z]{3})[)\]]?$"
_DAY = r"^(?P<day>[0-9]+[/.-][0-9]+[/.-][0-9]+)"


def detect_forms(columns: Sequence[tuple[Table, pa.Field]], spec: TimeSpec) -> list[DateForm]:
    """Detect each column's form. A column whose order of day and month is ambiguous takes the other's."""
    texts = {
        j: table.select({"text": field.name})
        for j, (table, field) in enumerate(columns)
        if field.type == pa.string() and not table.is_stream
    }
    samples = {j: list(set(map_batches(table, _present).first(_SAMPLE))) for j, table in texts.items()}
    orders = {j: _order(texts[j], sample) for j, sample in samples.items() if spec.format is None}
    forms = [
        DateForm.of(samples[j], orders.get(j) or orders.get(1 - j))
        if j in samples
        else DateForm(grain=DAY if field.type == pa.date32() else 0)
        for j, (_, field) in enumerate(columns)
    ]
    fields = [field for _, field in columns]
    for j, sample in samples.items():
        _check_zones(TimeColumn(fields[j], spec, "", forms[j]), pa.array(sample, pa.string()))
    if spec.format or spec.unit or not spec.may_be_serial or any(is_number(field.type) for field in fields):
        return forms
    batches = {j: pa.record_batch([pa.array(sample, pa.string())], ["text"]) for j, sample in samples.items()}
    if not are_serials([count_serials(fields[j], batch) for j, batch in batches.items()]):
        return forms
    # Seconds from the start of a sorted log may look alike in a sample, so all the numbers are counted.
    counts = {j: table.sum(partial(count_serials, fields[j])) or (0, 0, 0) for j, table in texts.items()}
    if are_serials(list(counts.values())):
        for j, (serials, _, with_clock) in counts.items():
            has_days_alone = not (with_clock or any(":" in text for text in samples[j]))
            forms[j] = replace(forms[j], is_serial=True, grain=DAY * has_days_alone) if serials else forms[j]
    return forms


def _check_zones(column: TimeColumn, sample: pa.Array) -> None:
    """Refuse a sample whose times depend on a zone that is unknown or ambiguous."""
    field, spec = column.field, column.spec
    if (name := note(field, ZONE)) and not find_zone(name, abbreviations=False):
        # An unknown zone, such as a template's placeholder, is harmless if every time has an offset.
        one, other = (replace(column, spec=replace(spec, timezone=zone)).read(sample)[0] for zone in ("+01", "+02"))
        if (one != other).any():
            raise unknown_zone(f"The file with column {quote(field.name)}", name)
    if "<zone" not in (pattern_regex(spec.format) if spec.format else ""):
        names = pc.extract_regex(column.form.rewrite_column(sample), _ABBREVIATION).drop_null().field("name")
        check_abbreviations(field.name, set(pc.ascii_upper(names).to_pylist()), column.zone)


def _present(batch: pa.RecordBatch) -> pa.RecordBatch:
    text = trimmed(as_text(batch["text"]).drop_null())
    text = pc.filter(text, ~is_one_of(text, (*MISSING_NUMBERS, "-1", "0")))[:_SAMPLE]
    return pa.record_batch([pc.utf8_slice_codeunits(text, 0, 100)], ["text"])


def _order(column: Table, sample: list[str]) -> str | None:
    """Detect the order of day and month. If the sample has too few days to settle it, count all the dates."""
    dates = _count_dates(pa.record_batch([pa.array(sample, pa.string())], ["text"]))
    if not dates:
        return None
    order = date_order(dates)
    return order if order is not None and len(dates) > 20 else date_order(column.sum(_count_dates) or {})


def _count_dates(batch: pa.RecordBatch) -> dict[str, int]:
    text = trimmed(as_text(batch["text"]))
    days = pc.extract_regex(pc.filter(text, matching(text, NUMERIC_DATE)), _DAY).field("day")
    return {entry["values"]: entry["counts"] for entry in pc.value_counts(days).to_pylist()}
