"""``convprob report``."""

from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting
from convprob_spark.cli.options import Platform, flag


def report(
    *,
    model: Annotated[str, flag("--model", "MODEL", "The folder of a saved model.")],
    output: Annotated[str, flag("--output", "FILE", "The HTML page.")],
    overwrite: o.Overwrite = False,
    platform: Platform,
) -> None:
    """Write a saved model's report, as one HTML page. With local paths, Spark is not started.

    Example:
        convprob report --model model --output report.html
    """
    with reporting(platform.verbose):
        from convprob_spark.backends.choice import launch_for_files, run_on_backend
        from convprob_spark.backends.interface import Backend
        from convprob_spark.io.outputs.sinks import page_target, write_page
        from convprob_spark.report.model.page import model_page
        from convprob_spark.workflows.models import load_model

        def work(backend: Backend) -> None:
            page = page_target(backend, output, "--output", overwrite, model)
            write_page(page, model_page(load_model(backend, model).fitted))

        run_on_backend(work, launch_for_files([model, output], platform.launch()), [model, output])
    print(f"Wrote the report to {output}")
