"""The lags that a name stands for: one of Google Ads' buckets, or the heading of a column like ``D7``."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY, MONTH
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.columns.text import as_text

_WORDS = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen"
_EDGES = dict(enumerate(_WORDS.split())) | {21: "twentyone", 30: "thirty", 45: "fortyfive", 60: "sixty", 90: "ninety"}
_BUCKETS = {"lessthanoneday": (0, 1), "lessthan1day": (0, 1), "<1day": (0, 1)} | {
    name: (start, end)
    for start, end in pairwise(_EDGES)
    for name in (f"{_EDGES[start]}to{_EDGES[end]}days", f"{start}to{end}days", f"{start}-{end}days")
}
"""Google Ads' names for ranges of lag. Other names are not read: they may or may not include their last day."""
SINGLE_DAYS = 14
"""The buckets before this lag are one day wide."""
WIDE_BUCKETS = tuple(float(days * DAY) for days in _EDGES if days >= SINGLE_DAYS)
"""The edges of the other buckets, in seconds."""
_UNITS = {"d|days?": 1.0, "w|wk|weeks?": 7.0, "m|mo|months?": MONTH / DAY, "h|hrs?|hours?": 1 / 24}


def read_buckets(values: pa.Array) -> tuple[Floats, Floats]:
    """Return the day on which each bucket starts, and the day before which it ends. Both are NaN for other text.

    The bucket of an adjustment, such as a withdrawn conversion, has the lags of the conversions' bucket of its name.
    """
    encoded = pc.dictionary_encode(as_text(values).fill_null(""))
    names = (re.sub(r"[\s_]", "", name.lower()).replace("–", "-") for name in encoded.dictionary.to_pylist())
    bare = (re.sub("^(conversion|adjustment)", "", name) for name in names)
    days = np.array([_BUCKETS.get(name, (np.nan, np.nan)) for name in bare], float).reshape(-1, 2)
    start, end = days[np.asarray(encoded.indices)].T
    return start, end


def last_lags(headings: Sequence[str], default_unit: float) -> list[int]:
    """Return the last lag in days that each column counts. ``default_unit`` is in days, for a bare number.

    ``D7`` reaches lag 7. Weeks and months are numbered from 0 or from 1, so the first of them starts at lag 0.
    """
    start, end = read_buckets(pa.array(headings, pa.string()))
    if np.isfinite(start).all():
        return (end - 1).astype(int).tolist()
    words = [re.findall(r"[0-9]+|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()) for name in headings]
    parsed = [_number_and_unit(name, own, words, default_unit) for name, own in zip(headings, words, strict=True)]
    from_zero = any(number == 0 and unit > 1 for number, unit in parsed)
    lags = [number if unit == 1 else max(round((number + from_zero) * unit) - 1, 0) for number, unit in parsed]
    if len(set(lags)) < len(lags):
        raise InputError(
            f"--conversion-count names {listing(headings)}, and two of those end on the same day. "
            "Name one column for each lag, in days, weeks or months."
        )
    return lags


def _number_and_unit(heading: str, words: list[str], every: list[list[str]], default: float) -> tuple[int, float]:
    """A number that is in the same place in every heading, such as a year, is not the lag."""
    places = [j for j, word in enumerate(words) if word.isdigit()]
    if len(places) > 1:
        places = [j for j in places if any(other[j : j + 1] != [words[j]] for other in every)]
    if len(places) != 1:
        raise InputError(
            f"--conversion-count names a column for each lag, and {quote(heading)} does not show one lag. "
            "Rename the columns like D0, D1 and D7."
        )
    beside = [*words[places[0] + 1 : places[0] + 2], *words[max(places[0] - 1, 0) : places[0]]]
    units = (days for word in beside for pattern, days in _UNITS.items() if re.fullmatch(pattern, word))
    return int(words[places[0]]), next(units, default)
