"""The findings as a TOML file: comments, and then the settings."""

import json
import textwrap
from collections.abc import Callable, Iterator

from convprob_spark.errors import listing, printable, quote
from convprob_spark.events.spec import TimeSpec
from convprob_spark.io.sources import Source
from convprob_spark.workflows.inspection.advice import Advice, advise
from convprob_spark.workflows.inspection.columns import Column, describe
from convprob_spark.workflows.inspection.sample import SAMPLE_ROWS, Sample, take_sample
from convprob_spark.workflows.inspection.shapes import advise_by_shape

_MAX_EVENT_NAMES = 30
_OF_SPEND = "format", "sep", "encoding", "decimal", "columns", "time-format"


def inspect_source(
    source: Source, given: dict[str, str | list[str]], times: TimeSpec, has_dated_names: Callable[[], bool]
) -> str:
    """Describe a source as a TOML config. ``given`` are the settings that opened it, which a fit needs again."""
    sample = take_sample(source.table)
    columns = [describe(source.table, field, values, times) for field, values in sample.columns]
    advice = advise_by_shape(columns, has_dated_names) or advise(columns)
    if advice.is_spend:
        given = {"spend": given["input"]} | {f"spend-{key}": given[key] for key in _OF_SPEND if key in given}
    comments = (f"# {printable(line)}".rstrip() for line in _findings(sample, columns, advice))
    settings = (f"{key} = {_toml(value)}" for key, value in (given | advice.settings).items())
    return "\n".join([*comments, "", *settings])


def _findings(sample: Sample, columns: list[Column], advice: Advice) -> Iterator[str]:
    sampled = f" The figures are of a sample of {SAMPLE_ROWS:,}." * (sample.rows > SAMPLE_ROWS)
    yield f"{sample.rows:,} rows.{sampled}"
    yield ""
    width = min(max(len(quote(column.name)) for column in columns), 40)
    for column in columns:
        yield f"{quote(column.name):{width}}  {column.kind.value:10}  {column.filled:4.0%} filled  {column.detail}"
    yield ""
    if sample.unread:
        yield f"Not examined: {listing(sample.unread)}. Any KEY stands for a key of your choice."
    for column in advice.events:
        yield f"Event names or states in {quote(column.name)}: {listing(column.levels, _MAX_EVENT_NAMES)}."
    if advice.keys:
        yield f"Likely keys: {listing(advice.keys)}."
    if advice.leaks:
        yield f"Left out, since they give away which rows converted: {listing(advice.leaks, len(advice.leaks))}."
    last = [] if advice.is_spend else ["Keep only the covariates that were known at the click, and check the window."]
    for choice in [*advice.choices, *last]:
        yield from textwrap.wrap(
            printable(f"To choose: {choice}"), 110, subsequent_indent="    ", break_on_hyphens=False
        )


def _toml(value: str | list[str]) -> str:
    """Format a value as TOML. JSON's strings and lists are valid TOML, except for the delete character."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
