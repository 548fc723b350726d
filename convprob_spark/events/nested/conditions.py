"""Names like ``event_params.campaign`` in a condition. SQL's own dot reaches only the fields of a struct."""

import re
from dataclasses import dataclass

import pyarrow as pa

from convprob_spark.backends.table import Table
from convprob_spark.events.columns.fields import UNTYPED
from convprob_spark.events.columns.names import folded
from convprob_spark.events.nested.names import NestedColumn, find_nested
from convprob_spark.events.nested.steps import Entry, Field, FirstFilled

_PART = r"\w+|`(?:[^`]|``)+`"
_TOKEN = re.compile(rf"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|(?P<name>(?:{_PART})(?:\.(?:{_PART}))*)""")
_COMPARED = re.compile(r"\s*(?:[=<>!]|(?:not\s+)?(?:in|[ir]?like|between)\b)", re.IGNORECASE)


@dataclass(frozen=True)
class NestedNames:
    """A condition whose nested names are rewritten as column names, and the columns that must be added for it."""

    sql: str
    columns: tuple[NestedColumn, ...]

    @classmethod
    def of(cls, schema: pa.Schema, condition: str, flag: str) -> "NestedNames":
        own, columns = set(map(folded, schema.names)), {}

        def rewrite(token: re.Match[str]) -> str:
            parts = [_unquoted(part) for part in re.findall(_PART, token["name"] or "")]
            name = ".".join(parts)
            if "." not in name or condition[token.end() :].lstrip().startswith("("):
                return token[0]
            if folded(name) in own:
                return token[0] if folded(parts[0]) in own else _quoted(name)
            column = find_nested(list(schema), name, flag)
            is_compared = bool(_COMPARED.match(condition, token.end()))
            if column is None or (len(parts) > 1 and _is_native_sql(schema, column, is_compared)):
                return token[0]
            columns[column.field.name] = column
            return _quoted(column.field.name)

        return cls(_TOKEN.sub(rewrite, condition), tuple(columns.values()))

    def added_to(self, table: Table) -> Table:
        if not self.columns:
            return table
        inputs = {f"_convprob_nested_{j}": column.field.name for j, column in enumerate(self.columns)}
        added = pa.schema([column.field.with_name(alias) for alias, column in zip(inputs, self.columns, strict=True)])
        names = {name: name for name in table.schema.names} | {name: alias for alias, name in inputs.items()}
        # Whichever of string_value and int_value is set arrives as text. As in CSV, it may be a number.
        untyped = [column.field.name for column in self.columns if _may_be_number(column) and not table.is_stream]
        extended = table.with_columns(inputs, _unchanged, added).select(names)
        return extended.with_notes({name: {UNTYPED: "true"} for name in untyped})


def _is_native_sql(schema: pa.Schema, column: NestedColumn, is_compared: bool) -> bool:
    """Whether Spark SQL resolves the name itself. It reads ``params.value`` as the list of all the values."""
    if pa.types.is_nested(column.field.type) or all(isinstance(step, Field) for step in column.steps):
        return True
    kind = schema.field(column.column).type
    for step in column.steps:
        if not isinstance(step, Field):
            break
        kind = kind[step.index].type
    if is_compared or not (isinstance(step, Entry) and pa.types.is_list(kind)):
        return False
    return step.key.partition(".")[0].lower() in [field.name.lower() for field in kind.value_type]


def _may_be_number(column: NestedColumn) -> bool:
    return isinstance(column.steps[-1], FirstFilled) and column.field.type == pa.string()


def _unchanged(batch: pa.RecordBatch) -> pa.RecordBatch:
    return batch


def _quoted(name: str) -> str:
    return f"`{name.replace('`', '``')}`"


def _unquoted(part: str) -> str:
    return part[1:-1].replace("``", "`") if part.startswith("`") else part
