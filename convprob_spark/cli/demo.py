"""``convprob demo``."""

from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn


def demo(
    *,
    rows: o.Rows = 200_000,
    delays: o.Delays = "exponential",
    seed: o.Seed = 0,
    report: Annotated[str | None, o.flag("--report", "FILE", "Also write the budget report, as an HTML page.")] = None,
    overwrite: o.Overwrite = False,
    platform: o.Platform,
) -> None:
    """Judge the campaigns of a simulated shop before their orders are in, and compare with the final results.

    Example:
        convprob demo --report budget.html
    """
    with reporting(platform.verbose) as progress:
        from convprob_spark.backends.interface import Backend
        from convprob_spark.backends.passes import PassTracker
        from convprob_spark.io.outputs.sinks import page_target, write_page
        from convprob_spark.simulate.demo import Demo, run_demo

        def work(backend: Backend) -> Demo:
            page = None if report is None else page_target(backend, report, "--report", overwrite)
            result = run_demo(backend, delays, rows, seed, PassTracker(progress))
            if page is not None:
                write_page(page, result.page().encode())
            return result

        result = platform.run(work, [report])
    print(result.text())
    if report is not None:
        print(f"\nWrote the report to {report}")
    warn(result.report.warnings)
