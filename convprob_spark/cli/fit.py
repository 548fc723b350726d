"""``convprob fit``."""

import json
from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.fit_flags import DelayPrior, FitFlags, WarmStart
from convprob_spark.cli.options import flag
from convprob_spark.cli.platform_flags import Platform


def fit(
    *,
    flags: FitFlags,
    output: Annotated[str, flag("--output", "MODEL", "The folder for the model.")],
    warm_start: WarmStart = None,
    delay_prior: DelayPrior = None,
    history: Annotated[
        str | None, flag("--history", "PATH", "A Delta table that gets a row for each as-of that is fitted.")
    ] = None,
    rejects: o.Rejects = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    reading: o.LogFlags,
    platform: Platform,
) -> None:
    """Fit a click log, and save the model."""
    with reporting(platform.verbose) as progress:
        from convprob_spark.backends.interface import Backend
        from convprob_spark.backends.passes import PassTracker
        from convprob_spark.io.outputs.models import check_model_target
        from convprob_spark.io.outputs.sinks import Sink
        from convprob_spark.model.fitted import FittedModel
        from convprob_spark.model.summary import Summary
        from convprob_spark.workflows.fit import fit_model
        from convprob_spark.workflows.fit_history import check_history, record_fit
        from convprob_spark.workflows.models import load_fitted, save_model
        from convprob_spark.workflows.rejects import REASON, rejected_rows

        options, others, rejects_to_write = flags.options(reading), [*flags.paths, output], rejects

        def work(backend: Backend) -> FittedModel:
            nonlocal rejects_to_write
            check_model_target(backend.locate(output), overwrite)
            if history is not None:
                check_history(backend, history, others)
            inputs = reading.open(backend, flags.input, flags.conversions)
            if rejects_to_write is not None:  # First, so that they are there to look at if they stop the fit.
                progress("Writing the rows set aside")
                sink = Sink(backend, rejects_to_write, None, overwrite, signature=REASON, flag="--rejects")
                sink.check(others)
                sink.write(rejected_rows(inputs, options))
                rejects_to_write = None  # The fit may yet start again on Spark.
            start, prior = (load_fitted(backend, path) for path in (warm_start, delay_prior))
            model = fit_model(backend, inputs, options, PassTracker(progress), start, prior)
            save_model(backend, model, output, overwrite)
            if history is not None:
                record_fit(backend, history, model.fitted, output)
            return model.fitted

        formats = [*reading.formats, history and "delta"]
        fitted = platform.run(work, [*others, warm_start, delay_prior, history, rejects], formats, flags.scratch)
    if as_json:
        print(json.dumps(Summary(fitted).to_dict(), allow_nan=False))
    else:
        print(f"{Summary(fitted).findings()}\n\nSaved the model to {output}")
    warn(fitted.metadata.warnings)
