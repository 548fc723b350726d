"""Delimited text as a table. Arrow parses the chunks that are well formed, and ``CsvSplitter`` the others."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from convprob_spark.backends.local.table import Part
from convprob_spark.backends.local.text.chunks import last_line_end, read_chunks
from convprob_spark.backends.table import as_batch
from convprob_spark.errors import ValueTooLongError, unreadable_data
from convprob_spark.events.columns.fields import BAD_LINE
from convprob_spark.events.columns.text import as_mask, matching, trimmed
from convprob_spark.events.faults import FIRST_CELLS
from convprob_spark.io.formats.dialect import LONGEST_LINE, Dialect
from convprob_spark.io.formats.layouts import CsvLayout, unspaced
from convprob_spark.io.storage.location import Location

_SMALL_CHUNK = 1 << 16
_SPACES = "".join(map(chr, range(33)))


class CsvParser:
    def __init__(self, layout: CsvLayout) -> None:
        self._layout, self._splitter = layout, CsvSplitter(layout.dialect, layout.across_lines)
        self._names = [field.name for field in layout.fields]
        self.schema = pa.schema([*layout.fields, (BAD_LINE, pa.string())])

    def scan(self, file: Location, names: list[str], encoded: Collection[str]) -> Iterator[Part]:
        header_to_come, ends_in_crlf = self._layout.has_header, None
        for chunk in read_chunks(file, self._layout.charset, self._splitter.last_record_end):
            if ends_in_crlf is None:
                ends_in_crlf = chunk[: chunk.find(b"\n") + 1].endswith(b"\r\n")
            if ends_in_crlf and self._layout.across_lines:  # Spark does this inside quoted values too.
                chunk = chunk.replace(b"\r\n", b"\n")
            if header_to_come and chunk.strip():
                chunk, header_to_come = self._splitter.after_first_record(chunk), False
            yield partial(self._parse, chunk)

    def _parse(self, chunk: bytes) -> list[pa.RecordBatch]:
        return [self._without_skipped(as_batch(pa.concat_tables(self._tables(chunk))))]

    def _tables(self, chunk: bytes) -> Iterator[pa.Table]:
        """Parse a chunk. If Arrow cannot, halve it repeatedly, so that few lines are left to the slow splitter."""
        if (table := self.by_arrow(chunk)) is not None:
            yield table
        elif len(chunk) > _SMALL_CHUNK and (middle := self._splitter.last_record_end(chunk[: len(chunk) // 2])):
            yield from self._tables(chunk[:middle])
            yield from self._tables(chunk[middle:])
        else:
            yield self.by_splitter(chunk)

    def by_arrow(self, chunk: bytes) -> pa.Table | None:
        dialect = self._layout.dialect
        if dialect.padded or not dialect.sep.isascii():
            return None
        if b'"' in chunk and not matching(pa.array([chunk], pa.binary()), self._splitter.well_formed)[0]:
            return None
        with suppress(pa.ArrowInvalid):  # A line has too few or too many cells, or is not UTF-8.
            table = csv.read_csv(
                pa.BufferReader(chunk),
                csv.ReadOptions(use_threads=False, block_size=len(chunk) + 1, column_names=self._names),
                csv.ParseOptions(delimiter=dialect.sep, newlines_in_values=self._layout.across_lines),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(self._names, pa.string()), null_values=[""], strings_can_be_null=True
                ),
            )
            return table.append_column(BAD_LINE, pa.nulls(table.num_rows, pa.string()))
        return None

    def by_splitter(self, chunk: bytes) -> pa.Table:
        width, rows = len(self._names), []
        for record in self._splitter.records(chunk):
            cells = [cell or None for cell in self._splitter.cells(record)]
            rows.append([*cells[:width], *[None] * (width - len(cells)), None if len(cells) == width else record])
        columns = zip(*rows, strict=True) if rows else [()] * (width + 1)
        return pa.table([pa.array(column, pa.string()) for column in columns], [*self._names, BAD_LINE])

    def _without_skipped(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        cells, (first_cells, texts) = batch.columns[:-1], self._layout.skipped_marks()
        first = pc.coalesce(*cells[:FIRST_CELLS], "") if cells[0].null_count else cells[0]
        skipped = as_mask(pc.is_in(trimmed(first), pa.array(first_cells))).copy()
        if not skipped.any():
            return batch
        rows = pc.binary_join_element_wise(*(pc.filter(cell, skipped) for cell in cells), "", null_handling="replace")
        skipped[skipped] = [unspaced(row) in texts for row in rows.to_pylist()]
        return batch.filter(pa.array(~skipped))


class CsvSplitter:
    """Splits what Arrow cannot: ragged lines, padded cells, backslash escapes and stray quotes.

    A level like ``"Best" deals`` keeps its quotes, as it does on Spark. Python's ``csv`` module would drop them.
    """

    def __init__(self, dialect: Dialect, across_lines: bool) -> None:
        self._dialect, self._across_lines = dialect, across_lines
        sep, doubled = re.escape(dialect.sep), dialect.escape == '"'
        body = '[^"]*(?:""[^"]*)*' if doubled else r'[^"\\]*(?:\\.?[^"\\]*)*'
        padding = f"(?:(?!{sep})[ \t])*" if dialect.padded else ""
        self._escaped = re.compile('"(")' if doubled else r'\\(["\\])')
        self._cell = re.compile(f'{padding}(?:"({body})"?)?([^{sep}]*)', re.DOTALL)
        cell = f'{padding}(?:"{body}"?)?(?:(?!{sep})[^\r\n])*'
        record = f"{cell}(?:{sep}{cell})*" if across_lines else "[^\r\n]*"
        self._record = re.compile(record.encode(), re.DOTALL)
        starts = "|".join(f'(?<={start}")' for start in ("^", "[\r\n]", sep, *[f"{sep} "] * dialect.padded))
        self._quoted = re.compile(f'"(?:{starts}){body}"?'.encode(), re.DOTALL)

        code, breaks = f"\\x{{{ord(dialect.sep):x}}}", "" if across_lines else r"\r\n"
        inside = f'(?:[^"{breaks}]|"")*' if doubled else rf'[^"\\{breaks}]*'
        plain = rf'(?:"{inside}"|[^"{code}\r\n][^{code}\r\n]*|)'
        self.well_formed = rf"^{plain}(?:[{code}\r\n]{plain})*$"
        """An RE2 pattern for text whose quotes every parser reads alike."""

    def last_record_end(self, text: bytes) -> int:
        """The position after the last line end that is outside quotes, or 0 if there is none."""
        if not self._across_lines:
            return last_line_end(text)
        end = len(text)
        for opened, closed in reversed([value.span() for value in self._quoted.finditer(text)]):
            if closed - opened > LONGEST_LINE:
                raise ValueTooLongError(*unreadable_data(f"a value has more than {LONGEST_LINE >> 20} MiB").args)
            if line_end := last_line_end(text, closed, end):
                return line_end
            end = opened
        return last_line_end(text, 0, end)

    def after_first_record(self, text: bytes) -> bytes:
        return text[next(record.end() for record in self._record.finditer(text) if record[0].strip()) :]

    def records(self, text: bytes) -> Iterator[str]:
        """Yield the records that are not blank."""
        return (record.decode(errors="replace") for record in self._record.findall(text) if record.strip())

    def cells(self, record: str) -> list[str]:
        if '"' not in record and not self._dialect.padded:
            return record.split(self._dialect.sep)
        cells, position = [], 0
        while position <= len(record):
            cell = self._cell.match(record, position)
            assert cell is not None
            quoted, rest = cell.groups()
            if quoted is None:
                cells.append(rest)
            else:  # If text follows the closing quote, the quotes are part of the value.
                value = self._escaped.sub(r"\1", quoted)
                cells.append(f'"{value}"{rest}' if rest.strip(_SPACES) else value)
            position = cell.end() + 1
        return cells
