"""Fitting text into columns. Widths are in a terminal's cells, where an East Asian character takes two."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from os.path import commonprefix
from unicodedata import normalize

from rich.cells import cell_len

WIDTH, GAP = 100, 2


def width_of(cells: Sequence[str]) -> int:
    return max(map(cell_len, cells))


def aligned(columns: Sequence[Sequence[str]], left: Collection[int]) -> list[str]:
    """Return a table's lines. The columns at the positions in ``left`` are aligned left, and the others right."""

    def padded(position: int, cells: Sequence[str]) -> list[str]:
        width = width_of(cells)
        spaces = ((cell, " " * (width - cell_len(cell))) for cell in cells)
        return [cell + space if position in left else space + cell for cell, space in spaces]

    return [(" " * GAP).join(row).rstrip() for row in zip(*map(padded, range(len(columns)), columns), strict=True)]


def shorten(text: str, width: int) -> str:
    """Cut out the middle of a long text, since the names of campaigns often differ only at their ends."""
    if cell_len(text) <= width:
        return text
    ends = (text[j:] for j in range(max(len(text) - width, 0), len(text) + 1))
    return _start(text, width // 2) + "…" + next(end for end in ends if cell_len(end) <= (width - 1) // 2)


def shorten_apart(texts: Sequence[str], width: int) -> list[str]:
    """Shorten the names of different things so that no two look alike.

    Names that would look alike show the part where they first differ. If that is not enough, they are numbered.
    """
    labels = [shorten(text, width) for text in texts]
    for positions in _look_alikes(labels):
        shared = len(commonprefix([texts[j] for j in positions]).rstrip("0123456789"))  # noqa: RUF071
        for j in (j for j in positions if labels[j] != texts[j]):
            label = f"{_start(texts[j][:shared], width // 3)}…{texts[j][shared:]}"
            labels[j] = label if cell_len(label) <= width else f"{_start(label, width - 1)}…"
    while clashes := _look_alikes(labels):  # A numbered label may clash with a real name, which is then numbered too.
        for j in clashes[0]:
            number = f" #{j + 1}"
            labels[j] = shorten(texts[j], width - len(number)) + number
    return labels


def _start(text: str, width: int) -> str:
    return next(text[:j] for j in range(2 * width, -1, -1) if cell_len(text[:j]) <= width)


def _look_alikes(labels: Sequence[str]) -> list[list[int]]:
    positions = defaultdict(list)
    for j, label in enumerate(labels):
        positions[normalize("NFC", label).strip()].append(j)
    return [group for group in positions.values() if len(group) > 1]
