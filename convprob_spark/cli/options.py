"""The flags that several commands share."""

import csv
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from convprob_spark.errors import InputError
from convprob_spark.io.formats.dialect import ReadOptions

if TYPE_CHECKING:
    from convprob_spark.backends.interface import Backend
    from convprob_spark.io.sources import Inputs


def flag(name: str, metavar: str, help: str) -> Any:
    return typer.Option(name, metavar=metavar, help=help)


def check_key(key: str | None, conversions: str | None) -> None:
    if key is not None and conversions is None:
        raise InputError("--key joins the clicks to --conversions. Give that too, or neither.")


def source_of(context: typer.Context, name: str) -> str:
    """Tell where a flag's value came from."""
    source = context.get_parameter_source(name)
    return "DEFAULT" if source is None else source.name


def is_typed(context: typer.Context, name: str) -> bool:
    return source_of(context, name) == "COMMANDLINE"


def names(values: list[str] | None) -> list[str]:
    """Column names from a flag that may be repeated. Each value is a CSV line, so a name can hold a comma."""
    return [name.strip() for line in csv.reader(values or [], skipinitialspace=True) for name in line if name.strip()]


Input = Annotated[str, flag("--input", "PATH", "A file, folder or glob, or table:NAME. For Delta, add @v12 or @TIME.")]
AsOf = Annotated[
    str | None,
    flag("--as-of", "TIME", "ISO 8601, or a number in the log's unit. By default the latest click."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier output.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]
ReportFolder = Annotated[str, flag("--output", "DIR", "The folder for results.csv and report.html.")]
OutputFormat = Annotated[
    str | None,
    flag("--output-format", "NAME", "csv, tsv, jsonl, parquet or delta. By default from the path, else parquet."),
]
Conversions = Annotated[
    str | None, flag("--conversions", "PATH", "The table of conversions, if they are not in the log.")
]
Key = Annotated[str | None, flag("--key", "A,B", "The columns that join the two. By default the fit's.")]
Rejects = Annotated[str | None, flag("--rejects", "PATH", "Write the rows that are set aside here, with reasons.")]
Seed = Annotated[int, flag("--seed", "N", "The same seed gives the same result.")]
Rows = Annotated[int, flag("--rows", "N", "How many clicks.")]
Delays = Annotated[str, flag("--delays", "KIND", "exponential, weibull or spike-tail.")]


@dataclass(frozen=True)
class ReadFlags:
    format: Annotated[
        str | None, flag("--format", "NAME", "csv, tsv, jsonl, parquet or delta. Detected by default.")
    ] = None
    sep: Annotated[str | None, flag("--sep", "CHAR", "The field separator, or the word tab. Detected by default.")] = (
        None
    )
    encoding: Annotated[str | None, flag("--encoding", "NAME", "The text encoding. Detected by default.")] = None
    decimal: Annotated[
        str | None, flag("--decimal", "MARK", "point or comma, in a text file. Detected by default.")
    ] = None
    columns: Annotated[
        list[str] | None, flag("--columns", "A,B", "Every column's name, for a file without a header.")
    ] = None
    time_format: Annotated[
        str | None, flag("--time-format", "PATTERN", "A Spark or strftime pattern, for times that are not detected.")
    ] = None
    time_unit: Annotated[
        str | None,
        flag("--time-unit", "UNIT", "Of times that are numbers: ns, us, ms, s, m, h or d. By default from their size."),
    ] = None
    delay_unit: Annotated[
        str | None, flag("--delay-unit", "UNIT", "Of the delay column. By default --time-unit, else s.")
    ] = None
    timezone: Annotated[str | None, flag("--timezone", "ZONE", "Of times that name no zone. By default UTC.")] = None

    def options(self) -> ReadOptions:
        return ReadOptions(self.format, self.sep, self.encoding, tuple(names(self.columns)), self.decimal)

    def time_options(self) -> dict[str, str | None]:
        return {name: getattr(self, name) for name in ("time_format", "time_unit", "delay_unit", "timezone")}


@dataclass(frozen=True)
class LogFlags(ReadFlags):
    """How to read a log, with the flags that are about its conversions alone."""

    conversion_where: Annotated[
        str | None, flag("--conversion-where", "SQL", "Only the rows that meet this condition hold conversions.")
    ] = None
    conversion_key: Annotated[
        str | None, flag("--conversion-key", "A,B", "The key's columns in --conversions, if their names differ.")
    ] = None
    conversion_timezone: Annotated[
        str | None, flag("--conversion-timezone", "ZONE", "As --timezone, for the conversions.")
    ] = None
    conversion_time_format: Annotated[
        str | None, flag("--conversion-time-format", "PATTERN", "As --time-format, for the conversions.")
    ] = None
    conversion_time_unit: Annotated[
        str | None, flag("--conversion-time-unit", "UNIT", "As --time-unit, for the conversions.")
    ] = None
    conversion_format: Annotated[str | None, flag("--conversion-format", "NAME", "As --format, for --conversions.")] = (
        None
    )
    conversion_sep: Annotated[str | None, flag("--conversion-sep", "CHAR", "As --sep, for --conversions.")] = None
    conversion_encoding: Annotated[
        str | None, flag("--conversion-encoding", "NAME", "As --encoding, for --conversions.")
    ] = None
    conversion_decimal: Annotated[
        str | None, flag("--conversion-decimal", "MARK", "As --decimal, for --conversions.")
    ] = None
    conversion_columns: Annotated[
        list[str] | None, flag("--conversion-columns", "A,B", "As --columns, for --conversions.")
    ] = None

    @property
    def formats(self) -> list[str | None]:
        return [self.format, self.conversion_format]

    def model_options(self) -> dict[str, str | None]:
        """Return the flags that a model keeps."""
        own = "where", "key", "timezone", "time_format", "time_unit"
        return self.time_options() | {f"conversion_{name}": getattr(self, f"conversion_{name}") for name in own}

    def open(self, backend: "Backend", clicks: str, conversions: str | None) -> "Inputs":
        from convprob_spark.io.sources import open_inputs
        from convprob_spark.workflows.options import conversion_reading

        columns = tuple(names(self.conversion_columns))
        own = ReadOptions(
            self.conversion_format, self.conversion_sep, self.conversion_encoding, columns, self.conversion_decimal
        )
        reading = conversion_reading(self.options(), own, conversions == clicks)
        return open_inputs(backend, clicks, conversions, self.options(), reading)
