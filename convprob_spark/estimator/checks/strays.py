"""Warnings of outlying click times. A late one sets the default as-of, which makes every other click look mature."""

from collections.abc import Iterator

from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.model.summary import describe_moment


def stray_warnings(span: Span, as_of: int) -> Iterator[str]:
    if span.days is None or (bulk := span.days.bulk(as_of)) is None:
        return
    start, end, last = bulk
    if end < last:
        yield (
            f"Nearly all clicks were made by {describe_moment(end)}, but the last is at {describe_moment(last)}. "
            "Conversions are taken to be complete up to then. If that time is wrong, mend it, or pass --as-of."
        )
    if span.first < start:
        yield (
            f"Nearly all clicks were made from {describe_moment(start)} on, but the first is at "
            f"{describe_moment(span.first)}. If that time is a placeholder, leave it out with --where."
        )
