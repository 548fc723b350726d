"""Split the delimited text that Arrow cannot: ragged lines, padded cells, backslash escapes and stray quotes.

Cells get the values that Spark gives them, so that a level like ``"Best" deals`` is one level on both engines. Python's
``csv`` module would drop its quotes.
"""

import re
from collections.abc import Iterator

from convprob_spark.backends.local.text.chunks import last_line_end
from convprob_spark.errors import ValueTooLongError, unreadable_data
from convprob_spark.io.formats.dialect import LONGEST_LINE, Dialect

_SPACES = "".join(map(chr, range(33)))


class CsvSplitter:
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
