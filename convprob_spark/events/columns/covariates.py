"""The types that a covariate may have, and how its column is read. ``Scorer`` uses these rules too."""

import json
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from convprob_spark.events.columns.fields import find, note, wrong_type
from convprob_spark.events.columns.notation import Unit, check_notation, has_decimal_commas, plain_codes, plain_numbers
from convprob_spark.events.columns.raw import VECTOR, Columns
from convprob_spark.events.columns.text import as_text, has_no_break_space, with_plain_spaces
from convprob_spark.events.columns.types import VECTOR_FIELDS, is_number, is_vector, to_plain

WEIGHT = "weight"
_DOUBLES = pa.list_(pa.float64())


@dataclass(frozen=True)
class CovariateReader:
    """Reads the covariates and the weight into the event columns that ``events.blocks.raw`` describes."""

    numbers: dict[str, pa.Field]
    levels: dict[str, pa.Field]
    vector: pa.Field | None
    verbatim: Collection[str] = ()
    """The aliases whose levels are not normalised: 3,0 does not become 3, and a no-break space stays."""

    @classmethod
    def of(
        cls,
        schema: pa.Schema,
        columns: Columns,
        features: str | None,
        weight: str | None = None,
        verbatim: Collection[str] = (),
        caller: str | None = None,
    ) -> "CovariateReader":
        """Find and check the columns. Errors name the flag that chose a column, or else ``caller``."""
        table = "the log" if caller is None else "the data"

        def level(name: str, flag: str) -> pa.Field:
            field = find(schema, name, flag, table)
            if not (
                is_number(field.type) or field.type in (pa.string(), pa.bool_(), pa.null(), pa.date32(), pa.binary())
            ):
                raise wrong_type(field, flag, "Name a column of text, numbers, booleans or dates.")
            return field

        aliases = columns.aliases()
        numeric = {alias: name for alias, name in aliases.items() if alias[0] == "n"}
        numbers = {alias: number_field(schema, name, caller or "--numeric", table) for alias, name in numeric.items()}
        levels = {alias: level(name, caller or "--categorical") for alias, name in aliases.items() if alias[0] == "c"}
        if weight is not None:
            numbers[WEIGHT] = number_field(schema, weight, "--weight", table)
        vector = vector_field(schema, features or "features", caller) if columns.features else None
        return cls(numbers, levels, vector, frozenset(alias for alias in levels if aliases[alias] in verbatim))

    @property
    def inputs(self) -> dict[str, str]:
        """The user's column behind each alias."""
        vector = {} if self.vector is None else {VECTOR: self.vector}
        return {alias: field.name for alias, field in (self.numbers | self.levels | vector).items()}

    def read(self, batch: pa.RecordBatch) -> dict[str, pa.Array]:
        """Read a batch that has the ``inputs`` under their aliases."""
        arrays = {alias: number_column(batch[alias], field) for alias, field in self.numbers.items()}
        for alias, field in self.levels.items():
            arrays[alias] = _level_column(batch[alias], has_decimal_commas(field), alias in self.verbatim)
        return arrays if self.vector is None else arrays | {VECTOR: _vector_column(batch[VECTOR])}


def number_field(schema: pa.Schema, name: str, flag: str, table: str) -> pa.Field:
    field = find(schema, name, flag, table)
    if not (is_number(field.type) or field.type in (pa.string(), pa.bool_(), pa.null())):
        raise wrong_type(field, flag, "Name a column of numbers, or of text that spells them.")
    unit = Unit.of(field)
    check_notation(unit.bare if unit else field)
    return field


def vector_field(schema: pa.Schema, name: str, caller: str | None = None) -> pa.Field:
    field = find(schema, name, caller or "featuresCol", "the log" if caller is None else "the data")
    if not (is_vector(field.type) or (pa.types.is_list(field.type) and is_number(field.type.value_type))):
        raise wrong_type(field, caller or "featuresCol", "Name a pyspark.ml Vector, or a column of lists of numbers.")
    return field


def vector_names(field: pa.Field) -> tuple[int | None, dict[int, str | None]]:
    """The size of a Vector and the names of its entries, where earlier Pipeline stages recorded them."""
    described = json.loads(note(field, "ml_attr") or "{}")
    entries = (entry for group in described.get("attrs", {}).values() for entry in group)
    return described.get("num_attrs"), {entry["idx"]: entry.get("name") for entry in entries}


def number_column(values: pa.Array, field: pa.Field) -> pa.Array:
    values = to_plain(values)
    if values.type == pa.string():
        unit = Unit.of(field)
        return unit.plain_numbers(values) if unit else plain_numbers(values, field)
    if pa.types.is_decimal(values.type):  # Arrow's own cast is not correctly rounded.
        return as_text(values).cast(pa.float64())
    return values.cast(pa.float64()) if values.type == pa.null() else values


def _level_column(values: pa.Array, decimal_commas: bool, verbatim: bool) -> pa.Array:
    if pa.types.is_dictionary(values.type):
        levels = _level_column(values.dictionary, decimal_commas, verbatim)
        return pa.DictionaryArray.from_arrays(values.indices, levels, safe=False)
    values = to_plain(values)
    if is_number(values.type) or values.type == pa.bool_():
        return values
    text = as_text(values)
    return text if verbatim else with_plain_spaces(plain_codes(text) if decimal_commas else text)


def is_respelled(level: str) -> bool:
    """Whether normalising could change the spelling of a level."""
    return level.endswith((",0", ",00")) or has_no_break_space(level)


def _vector_column(values: pa.Array) -> pa.Array:
    """Convert lists of numbers to the struct in which Spark stores a dense Vector."""
    if is_vector(values.type):
        return values
    rows, values = len(values), values.cast(_DOUBLES)
    parts = [pa.array(np.ones(rows, np.int8)), pa.nulls(rows, pa.int32()), pa.nulls(rows, pa.list_(pa.int32())), values]
    return pa.StructArray.from_arrays(parts, VECTOR_FIELDS, mask=values.is_null())
