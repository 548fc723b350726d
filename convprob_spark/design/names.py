"""How a name that the user gave finds its column: exactly, or else whatever its case, outer spaces and Unicode form."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from convprob_spark.errors import InputError, listing, quote


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().strip("\ufeff").casefold()


def matches(names: Sequence[str], name: str) -> list[int]:
    exact = [j for j, other in enumerate(names) if other == name]
    return exact or [j for j, other in enumerate(names) if folded(other) == folded(name)]


def position(names: Sequence[str], name: str, flag: str, table: str) -> int:
    """Return the position of the one column that matches, or raise an error that suggests the nearest names."""
    found = matches(names, name)
    if len(found) == 1:
        return found[0]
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
