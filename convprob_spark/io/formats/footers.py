"""The notes that an export puts below its table, such as who made it and when."""

import re

from convprob_spark.io.formats.dialect import Dialect, Row, is_value, split_rows

_MAX_FOOTER_ROWS = 30
_MAX_DATA_ROWS = 200
_COPYRIGHT = re.compile(r"©|\bcopyright\b|all rights reserved", re.IGNORECASE)


def find_footer(dialect: Dialect, tail: str) -> list[Row]:
    """The rows at the end of ``tail``, a file's last lines, that are unlike the data at its start.

    One odd line may be a row that was cut off. So it is a footer only if it follows an empty line, or is a copyright.
    """
    width, last = len(dialect.header), split_rows(tail, dialect)
    if len(last[-1]) == width and _count_filled(last[-1]) > max(width / 2, 2):  # The usual case needs no more work.
        return []
    data = [row for row in dialect.rows[:_MAX_DATA_ROWS] if len(row) == width and any(map(_has_digits, row))]
    data = data[: len(data) // 2 + 1]  # A short file's sample includes its footer.
    if len(data) < 2:
        return []
    shapes = [{_shape(row[j]) for row in data if _has_digits(row[j])} for j in range(width)]
    fewest = min(map(_count_filled, data))
    notes: list[Row] = []
    for row in reversed(last[-_MAX_FOOTER_ROWS:]):
        if _is_note(row, shapes, fewest):
            notes.insert(0, row)
        elif not re.match(r"(?i)\W*(grand |sub)?total", "".join(row)):  # A totals row is counted where it is.
            break
    else:
        return []  # Every row looked like a note, so none can be trusted to be one.
    blank = f'{dialect.sep} "\r\n'
    lines = tail.rstrip(blank).splitlines()
    is_set_off = len(lines) > 1 and not lines[-2].strip(blank) and notes == last[-1:]
    is_copyright = any(_COPYRIGHT.search(row[0]) and _count_filled(row) == 1 for row in notes)
    return notes if len(notes) > 1 or is_set_off or is_copyright else []


def _has_digits(cell: str) -> bool:
    return bool(re.search("[0-9]", cell))


def _is_note(row: Row, shapes: list[set[str]], fewest: int) -> bool:
    """Whether a row is unlike the data, whose columns have ``shapes`` and whose rows fill ``fewest`` cells or more."""
    label = next((cell.strip() for cell in row if cell.strip()), "")
    if label.endswith(":") and _count_filled(row) <= 2:
        return True
    if is_value(label) or (row and _shape(row[0]) in shapes[0]):
        return False
    if len(row) != len(shapes):
        return _count_filled(row) <= 2 or not _fits_a_column(row, shapes)
    return _count_filled(row) <= min(fewest - 1, len(row) / 2) and not _fits_a_column(row, shapes)


def _fits_a_column(row: Row, shapes: list[set[str]]) -> bool:
    return any(_shape(cell) in known for cell, known in zip(row, shapes, strict=False))


def _count_filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _shape(cell: str) -> str:
    """Reduce a cell to its pattern of letters and digits, which all of a column's times or keys share."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d", "9", cell.strip()))
