"""A Spark SQL condition, run on Arrow batches by DuckDB. What ``sql`` cannot translate is left to Spark."""

import logging
import re
from collections.abc import Callable

import duckdb
import pyarrow as pa
import sqlglot
from sqlglot import exp

from convprob_spark.backends.local.sql.text import LEFT_TO_SPARK
from convprob_spark.backends.local.sql.translation import Translator, UnsupportedError
from convprob_spark.backends.table import empty_batch
from convprob_spark.errors import NeedsSparkError, listing, quote, unreadable_data, unusable_condition
from convprob_spark.events.columns.fields import ROW, user_columns
from convprob_spark.events.columns.types import INSTANT, WALL_CLOCK

_SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "threads": 1,
}
_SEEN_AS = {INSTANT: WALL_CLOCK, pa.null(): pa.string()}
"""Times are compared in UTC."""
_PLAIN_ESCAPES = re.compile(r"""(?:[^\\]|\\[\\'"nt])*""")
"""Spark and the parser read other escapes in different ways."""

logging.getLogger("sqlglot").setLevel(logging.ERROR)


class Condition:
    def __init__(self, text: str, schema: pa.Schema) -> None:
        self._text, self._schema = text, schema
        self.columns: list[str] = []
        """The columns that the condition reads. DuckDB sees them as c0, c1 and so on."""
        self._types: dict[str, str] = {}
        self._database = duckdb.connect(config=_SETTINGS)
        self._database.execute("SET GLOBAL TimeZone = 'UTC'")
        tree = self._parse().transform(self._resolve)
        try:
            if not _PLAIN_ESCAPES.fullmatch(text):
                raise UnsupportedError("\\")
            tree = Translator(self._type_of, not self._has_wall_clock(tree)).translate(tree)
            kind, self._sql = self._type_of(tree), tree.sql("duckdb")
        except UnsupportedError as error:
            raise _left_to_spark(f"uses {quote(error)}") from error
        except duckdb.Error as error:
            raise _left_to_spark("mixes types") from error
        except RecursionError as error:
            raise _left_to_spark("is very long") from error
        if kind != "BOOLEAN":
            raise unusable_condition(text, "it is not true or false")

    def holds(self, batch: pa.RecordBatch) -> pa.Array:
        try:
            return self._run(batch, self._sql, lambda rows: pa.table(rows).column(0).combine_chunks())
        except (duckdb.Error, OSError, pa.ArrowException) as error:
            if LEFT_TO_SPARK in str(error).partition("LINE ")[0]:
                raise _left_to_spark("meets a special letter or a line end") from error
            cause = re.sub(r"^[\w ]+ Error: |\s*(when casting|LINE \d).*", "", str(error), flags=re.DOTALL)
            raise unreadable_data(cause.splitlines()[0].rstrip(". ")) from error

    def _parse(self) -> exp.Expression:
        try:
            statements = sqlglot.parse(self._text, "databricks")  # Spark SQL in ANSI mode.
        except (sqlglot.errors.SqlglotError, RecursionError) as error:
            raise unusable_condition(self._text, "its syntax is wrong") from error
        if len(statements) != 1 or not isinstance(statements[0], exp.Condition):
            raise unusable_condition(self._text, "it is not one condition")
        return exp.Paren(this=statements[0])

    def _resolve(self, node: exp.Expression) -> exp.Expression:
        """Replace a column's name with its alias, ignoring case. Further parts of the name are fields of a struct."""
        if not isinstance(node, exp.Column) or node.find_ancestor(exp.Select, exp.Lambda):
            return node
        name, *fields = (part.name for part in node.parts)
        known = [column for column in user_columns(self._schema) if column != ROW]
        matching = [column for column in known if column.lower() == name.lower()]
        if len(matching) != 1:
            problem = "there are several columns named" if matching else "there is no column"
            raise unusable_condition(self._text, f"{problem} {quote(name)}. The log has {listing(known, 25)}")
        if matching[0] not in self.columns:
            self.columns.append(matching[0])
        resolved: exp.Expression = exp.column(f"c{self.columns.index(matching[0])}")
        for field in fields:
            resolved = exp.Dot(this=exp.Paren(this=resolved), expression=exp.to_identifier(field, quoted=True))
        return resolved

    def _has_wall_clock(self, tree: exp.Expression) -> bool:
        """Whether a time without a zone may be involved. A struct's fields are not looked into."""
        types = [self._schema.field(name).type for name in self.columns]
        is_cast = any(kind.this == exp.DataType.Type.TIMESTAMPNTZ for kind in tree.find_all(exp.DataType))
        return is_cast or any(kind == WALL_CLOCK or (kind.num_fields and "timestamp" in str(kind)) for kind in types)

    def _type_of(self, node: exp.Expression) -> str:
        if (sql := node.sql("duckdb")) not in self._types:
            self._types[sql] = self._run(empty_batch(self._schema), sql, lambda rows: str(rows.types[0]))
        return self._types[sql]

    def _run(self, batch: pa.RecordBatch, sql: str, fetch: Callable[[duckdb.DuckDBPyRelation], pa.Array]) -> pa.Array:
        arrays = {f"c{j}": batch[name] for j, name in enumerate(self.columns)} or {"c0": pa.nulls(batch.num_rows)}
        rows = pa.table({name: array.cast(_SEEN_AS.get(array.type, array.type)) for name, array in arrays.items()})
        with self._database.cursor() as cursor:  # A cursor serves one thread.
            return fetch(cursor.from_arrow(rows).project(sql))


def _left_to_spark(cause: str) -> NeedsSparkError:
    return NeedsSparkError(f"--where {cause}, which the local engine cannot compute as Spark does")
