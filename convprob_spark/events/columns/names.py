"""How a name that the user gave finds its column: exactly; else whatever its case, outer spaces and Unicode form; else
by its words, so that ``clicked_at`` finds ``Clicked At`` and ``clickedAt``.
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
    """The folded name without what stands between its words. Between digits it counts: x1_1 is not x11."""
    return _BETWEEN_WORDS.sub("", re.sub(r"[\s_-]+", " ", folded(name).strip("{}")))


def matches(names: Sequence[str], name: str) -> list[int]:
    """The positions of the names that match in the strictest way in which any does."""
    for form in (str, folded, words):
        wanted = form(name)
        if found := [j for j, other in enumerate(names) if form(other) == wanted]:
            return found
    return []


def position(names: Sequence[str], name: str, flag: str, table: str) -> int:
    """Return the position of the one column that matches, or raise an error that suggests the nearest names."""
    found = matches(names, name)
    if len(found) == 1:
        return found[0]
    if len(spellings := list(dict.fromkeys(names[j] for j in found))) > 1:
        raise InputError(
            f"{flag}: {table} has {len(found)} columns named {quote(name)} or nearly so: {listing(spellings)}. "
            "Write one exactly, or rename the others."
        )
    if found:
        raise InputError(f"{flag}: {table} has {len(found)} columns named {quote(name)}. Rename all but one.")
    raise no_column(names, name, flag, table)


def no_column(names: Sequence[str], name: str, flag: str, table: str) -> InputError:
    by_lower = {other.lower(): other for other in names}
    nearest = [by_lower[near] for near in difflib.get_close_matches(name.lower(), by_lower, n=3, cutoff=0.5)]
    hint = f"The nearest: {listing(nearest)}." if nearest else f"It has: {listing(list(by_lower.values()), 25)}."
    if any(re.fullmatch(r"[0-9][0-9.:/ TZ-]{4,}", other) for other in names):
        hint += " If the file has no header, pass --columns."
    return InputError(f"{flag}: {table} has no column {quote(name)}. {hint}")
