"""``--config FILE.toml``: the file's values become the flags' defaults, so a typed flag wins."""

import difflib
import os
import sys
from datetime import date
from pathlib import Path
from typing import Any

import typer

from convprob_spark.errors import InputError, listing, quote

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def apply_config(ctx: typer.Context, path: str | None) -> str | None:
    if path is None:
        return None
    try:
        document = tomllib.loads(_read(path).decode("utf-8-sig"))
    except (OSError, InputError, UnicodeError, tomllib.TOMLDecodeError) as error:
        raise typer.BadParameter(f"cannot read {quote(path, 300)} as TOML: {error}") from error

    # One file may serve several commands, so a key is wrong only if no command has it.
    root: Any = ctx.find_root().command
    known = {name for command in root.commands.values() for name in _flags(command)} - {"config"}
    flags = _flags(ctx.command)
    defaults = {}
    for key, value in document.items():
        name = key.replace("_", "-")
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=3)
            hint = f"The nearest: {listing(nearest)}." if nearest else "The keys are the flags' names."
            raise typer.BadParameter(f"{quote(path, 300)} has the unknown key {quote(key)}. {hint}")
        if name in flags:
            defaults[flags[name].name] = _as_flag_value(key, value, flags[name].multiple)
    ctx.default_map = defaults
    return path


def _read(path: str) -> bytes:
    """Read the config file. Under spark-submit, a file that is not local may have been shipped with ``--files``."""
    if os.path.exists(path) or "PYSPARK_GATEWAY_PORT" not in os.environ:
        return Path(path).read_bytes()
    from convprob_spark.backends.spark.files.hadoop import read_shipped
    from convprob_spark.backends.spark.startup.launch import platform_session

    if (content := read_shipped(platform_session(), path)) is None:
        raise typer.BadParameter(
            f"cannot read {quote(path, 300)}: the driver has no such file, and none was shipped under that name. "
            "Give it to spark-submit with --files, and name it here without its folder."
        )
    return content


def _flags(command: Any) -> dict[str, Any]:
    return {param.opts[0].removeprefix("--"): param for param in command.params}


def _as_flag_value(key: str, value: Any, takes_names: bool) -> str | list[str]:
    """Return the value as it would be typed, so that it is checked as a flag is."""
    key = key.replace("_", "-")
    if isinstance(value, list) and key in ("compare", "spend", "cost", "spend-date"):  # These are not lines of CSV.
        return list(map(str, value))
    if isinstance(value, list) and key == "horizon":
        return ",".join(map(str, value))
    if isinstance(value, list) and (
        takes_names or key in ("key", "conversion-key", "order-id", "conversion-count", "value")
    ):
        quoted = ['"' + str(name).replace('"', '""') + '"' for name in value]
        line = ",".join(quoted)
        return [line] if key == "spend-key" else quoted if takes_names else line
    if isinstance(value, list | dict):
        raise typer.BadParameter(f"the key {quote(key)} takes a single value.")
    text = value.isoformat() if isinstance(value, date) else str(value)
    return [text] if takes_names else text
