"""``convprob inspect``."""

from dataclasses import asdict
from functools import partial

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn


def inspect(*, input: o.Input, reading: o.ReadFlags, platform: o.Platform) -> None:
    """Show what a file holds, and print a config to start from.

    Example:
        convprob inspect --input shop.csv
    """
    with reporting(platform.verbose) as progress:
        from convprob_spark.backends.interface import Backend
        from convprob_spark.events.spec import TimeSpec
        from convprob_spark.io.sources import has_dated_names, open_source
        from convprob_spark.workflows.inspection.config import inspect_source

        times = TimeSpec(reading.time_format, reading.time_unit, reading.delay_unit, reading.timezone or "UTC")
        flags = asdict(reading) | {"columns": o.names(reading.columns)}
        given = {"input": input} | {name.replace("_", "-"): value for name, value in flags.items() if value}

        def work(backend: Backend) -> tuple[str, tuple[str, ...]]:
            progress("Reading the table")
            source = open_source(backend, input, reading.options())
            return inspect_source(source, given, times, partial(has_dated_names, backend, input)), source.warnings

        config, warnings = platform.run(work, [input], [reading.format])
    print(config)
    warn(warnings)
