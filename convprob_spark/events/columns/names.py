"""Match a name that the user gave to a column.

An exact match wins. Next comes one that ignores case, outer spaces and Unicode form. Last comes one by words, so that
``clicked_at`` finds ``Clicked At`` and ``clickedAt``.
"""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from convprob_spark.errors import InputError, listing, quote

_BETWEEN_WORDS = re.compile(r"(?<=[^\W\d]) (?=\w)|(?<=\d) (?=[^\W\d])")


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().strip("\ufeff").casefold()


@lru_cache(maxsize=1 << 16)
def words(name: str) -> str:
    """The folded name without separators between its words. One between digits stays: x1_1 is not x11."""
    return _BETWEEN_WORDS.sub("", re.sub(r"[\s_-]+", " ", folded(name).strip("{}")))


def matches(names: Sequence[str], name: str) -> list[int]:
    """Return the positions of the matches for ``name``, under the strictest rule that has any."""
    for form in (str, folded, words):
        wanted = form(name)
        if positions := [j for j, other in enumerate(names) if form(other) == wanted]:
            return positions
    return []


def position(names: Sequence[str], name: str, flag: str, table: str) -> int:
    """Return the position of the one column that matches, or raise an error that suggests the nearest names."""
    positions = matches(names, name)
    if len(positions) == 1:
        return positions[0]
    if len(spellings := list(dict.fromkeys(names[j] for j in positions))) > 1:
        raise InputError(
            f"{flag}: {table} has {len(positions)} columns named {quote(name)} or nearly so: {listing(spellings)}. "
            "Write one exactly, or rename the others."
        )
    if positions:
        raise InputError(f"{flag}: {table} has {len(positions)} columns named {quote(name)}. Rename all but one.")
    raise no_column(names, name, flag, table)


def no_column(names: Sequence[str], name: str, flag: str, table: str) -> InputError:
    by_lower = {other.lower(): other for other in names}
    nearest = [by_lower[near] for near in difflib.get_close_matches(name.lower(), by_lower, n=3, cutoff=0.5)]
    hint = f"The nearest: {listing(nearest)}." if nearest else f"It has: {listing(list(by_lower.values()), 25)}."
    if any(re.fullmatch(r"[0-9][0-9.:/ TZ-]{4,}", other) for other in names):
        hint += " If the file has no header, pass --columns."
    return InputError(f"{flag}: {table} has no column {quote(name)}. {hint}")
