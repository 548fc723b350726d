"""What goes to standard error: progress, warnings, and errors with their exit codes."""

import logging
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache

import typer
from rich.console import Console
from rich.text import Text

from convprob_spark.errors import ConvergenceError, ConvprobError, InputError, root_cause


@contextmanager
def reporting(verbose: bool, long: bool = False) -> Iterator[Callable[[str], None]]:
    """Turn a command's errors into a message and an exit code, and yield a function that shows progress.

    Progress is shown only on a terminal, unless ``long`` is set.
    """
    if verbose:
        logging.basicConfig(format="%(message)s")
        logging.getLogger("convprob_spark").setLevel(logging.INFO)
    else:  # pyspark logs each failed query as JSON, with its Java trace.
        for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger"):
            logging.getLogger(name).disabled = True
    try:
        _announce_compiling()
        if sys.stderr.isatty() and not verbose:
            with Console(stderr=True).status("Starting") as status:
                yield lambda text: status.update(Text(text))
        else:
            yield lambda text: print(text, file=sys.stderr) if long else None
    except Exception as error:
        if verbose:
            traceback.print_exc()
        print(f"Error: {_message(error)}", file=sys.stderr)
        raise typer.Exit(_exit_code(error)) from error


@cache
def _announce_compiling() -> None:
    """Print a notice when Numba starts to compile. It caches the code, so only a first run waits."""
    from numba.core import event

    class Notice(event.Listener):
        is_given = False

        def on_start(self, _: object) -> None:
            if not self.is_given:
                self.is_given = True
                print("Compiling the numerical code. This takes a few seconds, on the first run only.", file=sys.stderr)

        def on_end(self, _: object) -> None:
            """Do nothing. Numba requires this method."""

    event.register("numba:compile", Notice())


def _message(error: Exception) -> str:
    if isinstance(error, ConvprobError):
        return str(error)

    return f"{root_cause(error)}. Run again with --verbose for the stack trace."


def _exit_code(error: Exception) -> int:
    return 3 if isinstance(error, ConvergenceError) else 2 if isinstance(error, InputError) else 1


def warn(warnings: Iterable[str]) -> None:
    sys.stdout.flush()
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
