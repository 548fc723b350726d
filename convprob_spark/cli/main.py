"""The entry point."""

import atexit
import gc
import io
import sys
from typing import Annotated

import typer

from convprob_spark import __version__
from convprob_spark.cli.backtest import backtest
from convprob_spark.cli.demo import demo
from convprob_spark.cli.fit import fit
from convprob_spark.cli.groups import with_groups
from convprob_spark.cli.help import GroupedHelp
from convprob_spark.cli.inspect import inspect
from convprob_spark.cli.nowcast import nowcast
from convprob_spark.cli.report import report
from convprob_spark.cli.score import score
from convprob_spark.cli.simulate import simulate
from convprob_spark.cli.study import study

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (inspect, fit, score, nowcast, report, backtest, study, simulate, demo):
    app.command(cls=GroupedHelp)(with_groups(command))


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
