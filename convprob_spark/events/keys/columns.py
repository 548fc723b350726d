"""The columns that join a click to its conversions, combined into one text key."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Integers
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.columns.fields import find, wrong_type
from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.events.columns.names import matches
from convprob_spark.events.columns.notation import has_decimal_commas, plain_codes
from convprob_spark.events.columns.text import as_text, is_one_of, only_where, trimmed
from convprob_spark.events.columns.values import MISSING_LEVELS
from convprob_spark.events.spec import LogSpec

CONVERSIONS_TABLE = "the conversions table"
KEY = "key"
_BETWEEN, _ESCAPE = "\x1f", "\x1e"
_UNKNOWN = ("(not set)", "(no value)", "undefined", "00000000-0000-0000-0000-000000000000")
"""What platforms write for an unidentified visitor. In a cohort's key these are ordinary values."""


@dataclass(frozen=True)
class Key:
    fields: tuple[pa.Field, ...]
    missing_matches: bool = False
    """Whether missing values match each other, as they do for a cohort without a campaign."""

    @classmethod
    def of(cls, schema: pa.Schema, text: str, flag: str, table: str) -> "Key":
        """Find the key's columns. ``text`` is one column's name, or a CSV line of names."""
        is_one_name = any("," in schema.names[j] or "," not in text for j in matches(schema.names, text))
        fields = tuple(find(schema, name, flag, table) for name in ([text] if is_one_name else split_names(text)))
        for field in fields:
            if pa.types.is_nested(field.type):
                raise wrong_type(field, flag, "Name a column of text or numbers.")
        return cls(fields)

    @property
    def inputs(self) -> dict[str, str]:
        return {f"{KEY}{j}": field.name for j, field in enumerate(self.fields)}

    def read(self, batch: pa.RecordBatch, any_case: bool = False) -> dict[str, pa.Array]:
        """Return the key as text, and its hash. A key with a missing part is null, unless ``missing_matches``.

        With ``any_case``, keys that differ only in case have the same hash.
        """
        missing = MISSING_LEVELS if self.missing_matches else MISSING_LEVELS + _UNKNOWN
        parts = [_as_key(batch[alias], field, missing) for alias, field in zip(self.inputs, self.fields, strict=True)]
        parts = [_without_midnight(part).fill_null("") for part in parts] if self.missing_matches else parts
        text = parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*map(_escaped, parts), _BETWEEN)
        hashes = hash_rows([pc.utf8_lower(text) if any_case else text], len(text))
        # Rows without a key need not meet, so they are spread over the partitions.
        return {KEY: text, HASH: pa.array(np.where(np.asarray(text.is_null()), np.arange(len(text)), hashes))}


def find_keys(clicks: pa.Schema, conversions: pa.Schema, spec: LogSpec) -> tuple[Key, Key]:
    """The key of the clicks, and that of the conversions."""
    own = Key.of(clicks, spec.key or "", "--key", "the log")
    if spec.conversion_key is None:
        try:
            other = Key.of(conversions, spec.key or "", "--key", CONVERSIONS_TABLE)
        except InputError as error:
            raise InputError(f"{error} If the key has another name there, pass --conversion-key.") from error
    else:
        other = Key.of(conversions, spec.conversion_key, "--conversion-key", CONVERSIONS_TABLE)
    if len(own.fields) != len(other.fields):
        raise InputError(
            f"--key names {listing(list(own.inputs.values()))}, and --conversion-key names "
            f"{listing(list(other.inputs.values()))}. Name as many columns in each, in the same order."
        )
    is_cohort = spec.conversion_count is not None
    return replace(own, missing_matches=is_cohort), replace(other, missing_matches=is_cohort)


def split_names(line: str) -> list[str]:
    names = (name.strip() for row in csv.reader(line.splitlines(), skipinitialspace=True) for name in row)
    return [name for name in names if name] or [line]


def join_names(names: Sequence[str]) -> str:
    """Write the line that ``split_names`` reads."""
    return ",".join('"' + name.replace('"', '""') + '"' for name in names)


def show_key(text: str) -> str:
    return ", ".join(map(quote, text.split(_BETWEEN)))


def key_parts(text: pa.Array) -> list[pa.Array]:
    """Split keys that have no null into the text of each of their columns."""
    parts = pc.split_pattern(text, _BETWEEN)
    return [pc.list_element(parts, j) for j in range(len(parts[0]))] if len(text) else [text]


def readable_keys(text: pa.Array) -> pa.Array:
    return pc.replace_substring(text, _BETWEEN, ", ")


def number_keys(text: pa.Array) -> Integers:
    """Number the distinct keys from 0. A row without a key gets -1."""
    return np.asarray(pc.dictionary_encode(text).indices.fill_null(-1)).astype(np.int64)


def _as_key(values: pa.Array, field: pa.Field, missing: tuple[str, ...]) -> pa.Array:
    """Convert one key column to text, so that 7, 7.0 and "7" match."""
    text = _whole_floats(values) if pa.types.is_floating(values.type) else as_text(values)
    if pa.types.is_integer(values.type):
        return text
    text = trimmed(plain_codes(text) if has_decimal_commas(field) else text)
    # Exports write ="7" or '7 to keep a spreadsheet from rounding.
    if any(pc.any(pc.starts_with(text, mark)).as_py() for mark in "='"):
        text = pc.replace_substring_regex(text, r"""^="([^"]*)"$|^'([0-9]+)$""", r"\1\2")
    if pc.any(pc.match_substring(text, ".0")).as_py():
        text = pc.replace_substring_regex(text, r"^(-?[0-9]+)\.0+$", r"\1")
    return only_where(~is_one_of(text, missing), text)


def _without_midnight(text: pa.Array) -> pa.Array:
    """Drop a time of midnight: a cohort's date may be a date in one table, and a timestamp in the other."""
    return pc.replace_substring_regex(text, r"^([0-9]{4}-[0-9]{2}-[0-9]{2})[T ]00:00(:00(\.0+)?)?Z?$", r"\1")


def _whole_floats(values: pa.Array) -> pa.Array:
    number = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
    is_whole = (number == np.rint(number)) & (np.abs(number) < 2.0**63)
    whole = pa.array(np.where(is_whole, number, 0).astype(np.int64), mask=~is_whole)
    return pc.coalesce(as_text(whole), as_text(values))


def _escaped(text: pa.Array) -> pa.Array:
    return pc.replace_substring(pc.replace_substring(text, _ESCAPE, _ESCAPE * 2), _BETWEEN, _ESCAPE + "_")
