"""The errors that users see. Each message gives the cause, then the remedy."""

from collections.abc import Sequence


class ConvprobError(Exception):
    """Base of every error raised on purpose."""

    def __init__(self, *args: object, reason: str = "The input was refused") -> None:
        super().__init__(*args)
        self.reason = reason
        """The kind of failure, without its particulars. Backtests and studies count their failed fits by it."""


class InputError(ConvprobError, ValueError):
    """The data or the settings cannot be used. The command line exits 2."""


class ConvergenceError(ConvprobError, RuntimeError):
    """The fit has no solution, or did not reach it. The command line exits 3."""


def quote(text: object, limit: int = 80) -> str:
    """Users' text for a message: quoted, shortened, and with control characters spelled out."""
    shown = str(text)
    if len(shown) > limit:
        shown = shown[: limit - 3] + "..."
    return f'"{printable(shown)}"'


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def listing(names: Sequence[object], most: int = 6) -> str:
    shown = ", ".join(quote(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def check_choice(flag: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{flag} is {quote(value)}. Use one of: {', '.join(choices)}.")
