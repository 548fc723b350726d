"""``convprob simulate``."""

from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting
from convprob_spark.cli.options import Platform, flag
from convprob_spark.durations import parse_duration
from convprob_spark.errors import InputError
from convprob_spark.options.table import OUTPUT


def simulate(
    *,
    rows: o.Rows,
    output: Annotated[str, flag("--output", "PATH", "A file or folder, or table:NAME.")],
    shop: Annotated[
        bool, flag("--shop", None, "Write the demo's shop, with dates, campaigns, costs and revenue.")
    ] = False,
    delays: o.Delays = "exponential",
    probability: Annotated[float, flag("--probability", "P", "The mean chance of converting within 30 days.")] = 0.2,
    mean_delay: Annotated[
        str, flag("--mean-delay", "DURATION", "The mean delay of a typical click; for spike-tail, of the tail.")
    ] = "4d",
    span: Annotated[str, flag("--span", "DURATION", "The time over which the clicks are spread.")] = "60d",
    levels: Annotated[int, flag("--levels", "N", "How many levels the column cat9 has. More make a wider model.")] = 22,
    seed: o.Seed = 0,
    no_header: Annotated[
        bool, flag("--no-header", None, "Leave out the header, as the paper's log does.", OUTPUT)
    ] = False,
    overwrite: o.Overwrite = False,
    output_format: o.OutputFormat = None,
    platform: Platform,
) -> None:
    """Write a simulated click log. It has the paper's columns and each click's true probability, or is a shop's.

    Examples:
        convprob simulate --rows 100000 --output clicks
        convprob simulate --shop --rows 100000 --output shop.csv
    """
    with reporting(platform.verbose) as progress:
        from convprob_spark.backends.interface import Backend
        from convprob_spark.io.outputs.sinks import Sink
        from convprob_spark.simulate.population import Population, simulated_log
        from convprob_spark.simulate.shop import shop_log

        population = Population(
            delays,
            probability,
            parse_duration(mean_delay, "--mean-delay"),
            parse_duration(span, "--span"),
            levels=levels,
        )
        if shop and population != Population(delays):
            raise InputError(
                "--shop has its own campaigns, rates and dates. Leave out --probability, --mean-delay, --span and "
                "--levels."
            )

        def work(backend: Backend) -> None:
            signature = "ordered_at" if shop else "true_probability"
            sink = Sink(backend, output, output_format, overwrite, not no_header, signature=signature)
            sink.check()
            progress("Simulating")
            sink.write(
                shop_log(backend, rows, seed, delays) if shop else simulated_log(backend, population, rows, seed)
            )

        platform.run(work, [output], [output_format])
    print(f"Wrote {rows:,} clicks to {output}")
