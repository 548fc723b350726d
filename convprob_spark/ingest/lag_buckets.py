"""Google Ads' names for ranges of lag, as its API and its reports write them."""

import re
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY
from convprob_spark.ingest.text import as_text

_WORDS = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen"
_EDGES = dict(enumerate(_WORDS.split())) | {21: "twentyone", 30: "thirty", 45: "fortyfive", 60: "sixty", 90: "ninety"}
_BUCKETS = {"lessthanoneday": (0, 1), "lessthan1day": (0, 1), "<1day": (0, 1)} | {
    name: (start, end)
    for start, end in pairwise(_EDGES)
    for name in (f"{_EDGES[start]}to{_EDGES[end]}days", f"{start}to{end}days", f"{start}-{end}days")
}
"""Other ranges are not read, since their names do not say whether they include their last day."""
WIDE_BUCKETS = tuple(float(days * DAY) for days in _EDGES if days >= 14)
"""The edges of the buckets that are wider than a day, in seconds."""


def read_buckets(values: pa.Array) -> tuple[Floats, Floats]:
    """Return the day on which each bucket starts, and the day before which it ends. Both are NaN for other text."""
    encoded = pc.dictionary_encode(as_text(values).fill_null(""))
    names = (re.sub(r"[\s_]", "", name.lower()).replace("–", "-") for name in encoded.dictionary.to_pylist())
    days = np.array([_BUCKETS.get(name, (np.nan, np.nan)) for name in names], float).reshape(-1, 2)
    start, end = days[np.asarray(encoded.indices)].T
    return start, end
