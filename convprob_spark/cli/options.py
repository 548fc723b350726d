"""The flags that several commands share."""

import csv
from typing import Annotated, Any

import typer

from convprob_spark.cli.config import apply_config


def flag(name: str, metavar: str, help: str) -> Any:
    return typer.Option(name, metavar=metavar, help=help)


def names(values: list[str] | None) -> list[str]:
    """Column names from a flag that may be repeated. Each value is a CSV line, so a name can hold a comma."""
    return [name.strip() for line in csv.reader(values or [], skipinitialspace=True) for name in line if name.strip()]


Input = Annotated[str, flag("--input", "PATH", "A file, folder or glob, or table:NAME.")]
AsOf = Annotated[
    str | None,
    flag("--as-of", "TIME", "ISO 8601, or a number in the log's unit. By default the latest click."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier output.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]
ReportFolder = Annotated[str, flag("--output", "DIR", "The folder for results.csv and report.html.")]
OutputFormat = Annotated[
    str | None,
    flag("--output-format", "NAME", "csv, tsv, jsonl or parquet. By default from the path, else parquet."),
]
Format = Annotated[str | None, flag("--format", "NAME", "csv, tsv, jsonl or parquet. Detected by default.")]
Sep = Annotated[str | None, flag("--sep", "CHAR", "The field separator, or the word tab. Detected by default.")]
Encoding = Annotated[str | None, flag("--encoding", "NAME", "The text encoding, if not UTF-8 or UTF-16.")]
ColumnNames = Annotated[list[str] | None, flag("--columns", "A,B", "Every column's name, for a file without a header.")]
TimeFormat = Annotated[
    str | None,
    flag("--time-format", "PATTERN", "For times like 31/01/2024 09:30: a Spark or strftime pattern."),
]
TimeUnit = Annotated[
    str | None,
    flag(
        "--time-unit",
        "UNIT",
        "Of times that are numbers: ns, us, ms, s, m, h or d. By default from their size.",
    ),
]
DelayUnit = Annotated[str | None, flag("--delay-unit", "UNIT", "Of the delay column. By default --time-unit, else s.")]
Timezone = Annotated[str | None, flag("--timezone", "ZONE", "Of times that name no zone. By default UTC.")]
Seed = Annotated[int, flag("--seed", "N", "The same seed gives the same result.")]
Rows = Annotated[int, flag("--rows", "N", "How many clicks.")]
Delays = Annotated[str, flag("--delays", "KIND", "exponential, weibull or spike-tail.")]
Master = Annotated[str | None, flag("--master", "URL", "The Spark master. By default all local cores.")]
Verbose = Annotated[bool, typer.Option("--verbose", help="Show timings, Spark's warnings and stack traces.")]
Config = Annotated[
    str | None,
    typer.Option(
        "--config",
        metavar="FILE",
        callback=apply_config,
        is_eager=True,
        help="A TOML file of flags. A flag wins.",
    ),
]
