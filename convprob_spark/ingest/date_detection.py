"""Looking at a log's time columns, to find out how they are written."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.design.values import MISSING_NUMBERS
from convprob_spark.durations import DAY
from convprob_spark.engine.table import Table, map_batches
from convprob_spark.ingest.date_forms import NUMERIC_DATE, DateForm, date_order
from convprob_spark.ingest.spec import TimeSpec
from convprob_spark.ingest.text import as_text, is_one_of, matching, trimmed

_SAMPLE = 1000
_DAY = r"^(?P<day>[0-9]+[/.-][0-9]+[/.-][0-9]+)"


def detect_forms(columns: Sequence[tuple[Table, pa.Field]], spec: TimeSpec) -> list[DateForm]:
    """The form of each column. One that does not show its order of day and month takes the other's."""
    texts = {
        j: table.select({"text": field.name})
        for j, (table, field) in enumerate(columns)
        if field.type == pa.string() and not table.is_stream
    }
    samples = {j: list(set(map_batches(table, _present).first(_SAMPLE))) for j, table in texts.items()}
    orders = {j: _order(texts[j], sample) for j, sample in samples.items() if spec.format is None}
    return [
        DateForm.of(samples[j], orders.get(j) or orders.get(1 - j))
        if j in samples
        else DateForm(grain=DAY if field.type == pa.date32() else 0)
        for j, (_, field) in enumerate(columns)
    ]


def _present(batch: pa.RecordBatch) -> pa.RecordBatch:
    text = trimmed(as_text(batch["text"]).drop_null())
    text = pc.filter(text, ~is_one_of(text, (*MISSING_NUMBERS, "-1", "0")))[:_SAMPLE]
    return pa.record_batch([pc.utf8_slice_codeunits(text, 0, 100)], ["text"])


def _order(column: Table, sample: list[str]) -> str | None:
    """The start of a sorted log shows few days, so if the sample leaves any doubt, all the dates are counted."""
    dates = _count_dates(pa.record_batch([pa.array(sample, pa.string())], ["text"]))
    if not dates:
        return None
    order = date_order(dates)
    return order if order is not None and len(dates) > 20 else date_order(column.sum(_count_dates) or {})


def _count_dates(batch: pa.RecordBatch) -> dict[str, int]:
    text = trimmed(as_text(batch["text"]))
    days = pc.extract_regex(pc.filter(text, matching(text, NUMERIC_DATE)), _DAY).field("day")
    return {entry["values"]: entry["counts"] for entry in pc.value_counts(days).to_pylist()}
