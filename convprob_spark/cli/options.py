"""The flags that several commands share."""

import csv
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from convprob_spark.cli.config import apply_config
from convprob_spark.errors import InputError
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.options.table import ALL_OPTIONS, ENGINE, FIT_NAMES, FIT_OPTIONS, OUTPUT, READING_NAMES, Group
from convprob_spark.settings import JARS_VARIABLE

if TYPE_CHECKING:
    from convprob_spark.backends.choice import Launch
    from convprob_spark.backends.interface import Backend
    from convprob_spark.io.sources import Inputs
    from convprob_spark.workflows.options import FitOptions

C = TypeVar("C", bound=type)
T = TypeVar("T")


def flag(name: str, metavar: str | None, help: str, group: Group = Group.MAIN, **settings: Any) -> Any:
    """Declare a flag that only the command line has. ``group`` is its heading in ``--help``."""
    return typer.Option(name, metavar=metavar, help=help, rich_help_panel=group.value, **settings)


def table_flag(name: str) -> Any:
    """Declare the flag of an option in the table."""
    option = ALL_OPTIONS[name]
    return flag(option.flag, option.kind.metavar or None, option.help, option.group)


def with_flags(names: Iterable[str]) -> Callable[[C], C]:
    """Return a decorator that gives a class a field for each of these options, before it is made a dataclass."""

    def decorate(cls: C) -> C:
        for name in names:
            option = ALL_OPTIONS[name]
            default = None if option.call_default == () else option.call_default
            flag_type = option.kind.flag_type | None if default is None else option.kind.flag_type
            cls.__annotations__ = cls.__annotations__ | {name: Annotated[flag_type, table_flag(name)]}
            setattr(cls, name, default)
        return cls

    return decorate


class TableFlags:
    """The base of the classes that use ``with_flags``. Type checkers cannot see the fields that it adds."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


def check_key(key: str | None, conversions: str | None) -> None:
    if key is not None and conversions is None:
        raise InputError("--key joins the clicks to --conversions. Give that too, or neither.")


def source_of(context: typer.Context, name: str) -> str:
    """Return where a flag's value came from: COMMANDLINE, ENVIRONMENT, DEFAULT_MAP (a config file) or DEFAULT."""
    source = context.get_parameter_source(name)
    return "DEFAULT" if source is None else source.name


def is_typed(context: typer.Context, name: str) -> bool:
    return source_of(context, name) == "COMMANDLINE"


def names(values: list[str] | None) -> list[str]:
    """Return the column names in a flag that may be repeated. Each value is a line of CSV."""
    return [name.strip() for line in csv.reader(values or [], skipinitialspace=True) for name in line if name.strip()]


Input = Annotated[str, flag("--input", "PATH", "A file, folder or glob, or table:NAME. For Delta, add @v12 or @TIME.")]
Overwrite = Annotated[bool, table_flag("overwrite")]
Json = Annotated[bool, flag("--json", None, "Print the summary as one JSON object.", OUTPUT)]
ReportFolder = Annotated[str, flag("--output", "DIR", "The folder for results.csv and report.html.")]
OutputFormat = Annotated[
    str | None,
    flag(
        "--output-format", "NAME", "csv, tsv, jsonl, parquet or delta. By default from the path, else parquet.", OUTPUT
    ),
]
Seed = Annotated[int, table_flag("seed")]
Rows = Annotated[int, flag("--rows", "N", "The number of clicks.")]
Delays = Annotated[str, flag("--delays", "KIND", "The distribution of delays: exponential, weibull or spike-tail.")]
_CONFIG = flag(
    "--config", "FILE", "A TOML file of flags. A typed flag wins.", ENGINE, callback=apply_config, is_eager=True
)


@dataclass(frozen=True)
@with_flags(name for name in READING_NAMES if ALL_OPTIONS[name].group is Group.READING)
class ReadFlags(TableFlags):
    """How to read a table."""

    def options(self) -> ReadOptions:
        return ReadOptions(self.format, self.sep, self.encoding, tuple(names(self.columns)), self.decimal)


@dataclass(frozen=True)
@with_flags(READING_NAMES)
class LogFlags(ReadFlags):
    """How to read a log and its conversions."""

    @property
    def formats(self) -> list[str | None]:
        return [self.format, self.conversion_format]

    def model_options(self) -> dict[str, str | None]:
        """Return the flags that a model keeps."""
        return {name: value for name, value in vars(self).items() if name in FIT_OPTIONS}

    def open(
        self,
        backend: "Backend",
        clicks: str,
        conversions: str | None,
        outages: str | None = None,
        snapshot_time: str | None = None,
    ) -> "Inputs":
        from convprob_spark.io.sources import open_inputs, open_source
        from convprob_spark.workflows.options import conversion_reading

        columns = tuple(names(self.conversion_columns))
        own = ReadOptions(
            self.conversion_format, self.conversion_sep, self.conversion_encoding, columns, self.conversion_decimal
        )
        reading = conversion_reading(self.options(), own, conversions == clicks)
        inputs = open_inputs(backend, clicks, conversions, self.options().dated_by(snapshot_time), reading)
        return inputs if outages is None else replace(inputs, outages=open_source(backend, outages, ReadOptions()))


@dataclass(frozen=True)
@with_flags(["click_time", "conversions", *FIT_NAMES, "outages", "scratch"])
class FitFlags(TableFlags):
    """Which log to fit, and how."""

    input: Input

    @property
    def paths(self) -> list[str]:
        return [path for path in (self.input, self.conversions, self.outages) if path is not None]

    def open(self, backend: "Backend", reading: LogFlags, options: "FitOptions") -> "Inputs":
        return reading.open(backend, self.input, self.conversions, self.outages, options.snapshot_time)

    def options(self, reading: LogFlags, is_whole: bool = True) -> "FitOptions":
        """Return the fit's options. Unless a model may supply some, check them as far as can be without the data."""
        from convprob_spark.workflows.options import FitOptions

        given = {name: value for name, value in vars(self).items() if name in FIT_OPTIONS}
        given |= {name: names(value) or None for name, value in given.items() if isinstance(value, list)}
        options = FitOptions().updated(**given, **reading.model_options())
        if is_whole:
            options.check(self.conversions is not None)
        return options


@dataclass(frozen=True)
class Platform:
    """Where the work runs. Every command takes these flags."""

    engine: Annotated[str, table_flag("engine")] = "auto"
    master: Annotated[str | None, flag("--master", "URL", "Run on Spark, with this master.", ENGINE)] = None
    remote: Annotated[
        str | None, flag("--remote", "URL", "A Spark Connect server: sc://HOST, or local[2] to start one.", ENGINE)
    ] = None
    delta_jars: Annotated[
        str | None, flag("--delta-jars", "DIR", "Delta's jars, instead of fetching them.", ENGINE, envvar=JARS_VARIABLE)
    ] = None
    config: Annotated[str | None, _CONFIG] = None
    verbose: Annotated[bool, flag("--verbose", None, "Show the engine, timings and stack traces.", ENGINE)] = False

    def launch(self, scratch: str | None = None) -> "Launch":
        from convprob_spark.backends.choice import Launch

        return Launch(self.engine, self.master, self.remote, self.delta_jars, scratch, self.verbose)

    def run(
        self,
        work: Callable[["Backend"], T],
        paths: Sequence[str | None],
        formats: Sequence[str | None] = (),
        scratch: str | None = None,
    ) -> T:
        """Run ``work`` on the chosen engine. The ``paths`` and ``formats`` that it uses guide the choice."""
        from convprob_spark.backends.choice import run_on_backend

        return run_on_backend(work, self.launch(scratch), paths, formats)
