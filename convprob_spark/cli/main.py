"""The entry point."""

import atexit
import gc
import io
import sys
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from inspect import Signature, signature
from typing import Annotated, Any

import typer

from convprob_spark import __version__
from convprob_spark.cli.backtest import backtest
from convprob_spark.cli.demo import demo
from convprob_spark.cli.fit import fit
from convprob_spark.cli.help import GroupedHelp
from convprob_spark.cli.inspect import inspect
from convprob_spark.cli.nowcast import nowcast
from convprob_spark.cli.report import report
from convprob_spark.cli.score import score
from convprob_spark.cli.simulate import simulate
from convprob_spark.cli.study import study


def _with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command for Typer, replacing each parameter that is a dataclass with the dataclass's fields."""
    own = signature(command).parameters
    groups: dict[str, Any] = {
        name: parameter.annotation for name, parameter in own.items() if is_dataclass(parameter.annotation)
    }
    flat = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for name in own
        for parameter in (signature(groups[name]).parameters.values() if name in groups else [own[name]])
    ]

    @wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    run.__signature__ = Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (inspect, fit, score, nowcast, report, backtest, study, simulate, demo):
    app.command(cls=GroupedHelp)(_with_groups(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"convprob {__version__}")
        raise typer.Exit


@app.callback()
def convprob(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Conversion probabilities, corrected for conversions that have not arrived yet.

    Start with "convprob demo". For a command's options and examples, run "convprob COMMAND --help".
    """


def main(arguments: list[str] | None = None) -> None:
    """Run a ``convprob`` command, in the active Spark session if there is one.

    A failure raises SystemExit with the exit code. Success returns, since some job runners take any SystemExit for
    a failure.

    Parameters
    ----------
    arguments : list[str] | None
        The command and its flags. By default those of this process.

    Examples
    --------
    >>> convprob_spark.main(["simulate", "--shop", "--rows", "1000", "--output", "small.csv"])
    Wrote 1,000 clicks to small.csv
    """
    atexit.register(gc.freeze)  # Collecting numba's and pandas's objects on the way out takes a third of a second.
    if isinstance(sys.stdout, io.TextIOWrapper):  # Results quote users' text, which the locale may be unable to spell.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="convprob")
    except SystemExit as stop:
        if stop.code:
            raise
