"""``convprob demo``."""

from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.platform_flags import Platform


def demo(
    *,
    rows: o.Rows = 200_000,
    delays: o.Delays = "exponential",
    seed: o.Seed = 0,
    report: Annotated[str | None, o.flag("--report", "FILE", "Also write the model's report, as an HTML page.")] = None,
    overwrite: o.Overwrite = False,
    platform: Platform,
) -> None:
    """Fit a simulated log, and show the naive, adjusted and true rates side by side."""
    with reporting(platform.verbose) as progress:
        from convprob_spark.backends import Backend
        from convprob_spark.engine.tracker import PassTracker
        from convprob_spark.evaluate.demo import SPAN_DAYS, Demo, run_demo
        from convprob_spark.model.summary import Summary
        from convprob_spark.outputs.pages import page_target, write_page

        def work(backend: Backend) -> Demo:
            page = None if report is None else page_target(backend, report, "--report", overwrite)
            found = run_demo(backend, delays, rows, seed, PassTracker(progress))
            if page is not None:
                from convprob_spark.report.model_page import model_page

                write_page(page, model_page(found.model))
            return found

        found = platform.run(work, [report])
    print(f"A simulated log of {SPAN_DAYS} days, fitted on its last day.\n\n{Summary(found.model).findings()}\n")
    print(f"{'True probability':<18}{'clicks':>10}{'naive':>10}{'adjusted':>10}{'true':>10}")
    for band, (clicks, rates) in found.bands.items():
        print(f"  {band:<16}{clicks:>10,}" + "".join(f"{rate:>10.2%}" for rate in rates))
    if report is not None:
        print(f"\nWrote the report to {report}")
    warn(found.model.metadata.warnings)
