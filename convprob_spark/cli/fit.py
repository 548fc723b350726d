"""``convprob fit``."""

import json
from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.options import FitFlags, Platform, flag, table_flag
from convprob_spark.options.table import OUTPUT


def fit(
    *,
    flags: FitFlags,
    output: Annotated[str, flag("--output", "MODEL", "The folder for the model.")],
    warm_start: Annotated[str | None, table_flag("warm_start")] = None,
    delay_prior: Annotated[str | None, table_flag("delay_prior")] = None,
    update: Annotated[str | None, table_flag("update")] = None,
    whole_fit_every: Annotated[str | None, table_flag("whole_fit_every")] = None,
    history: Annotated[
        str | None, flag("--history", "PATH", "A Delta table that gets a row for each as-of that is fitted.", OUTPUT)
    ] = None,
    rejects: Annotated[
        str | None, flag("--rejects", "PATH", "Write the rows that are set aside here, with reasons.", OUTPUT)
    ] = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    reading: o.LogFlags,
    platform: Platform,
) -> None:
    """Fit a click log, and save the model.

    Examples:
        convprob fit --input shop.csv --click-time clicked_at --conversion-time ordered_at --categorical campaign
            --value revenue --window 30d --output model
        convprob fit --config shop.toml --output model
        convprob fit --input shop.csv --update model --output model --overwrite
    """
    with reporting(platform.verbose) as progress:
        from convprob_spark.backends.interface import Backend
        from convprob_spark.backends.passes import PassTracker
        from convprob_spark.io.outputs.models import check_model_target
        from convprob_spark.io.outputs.sinks import Sink
        from convprob_spark.model.fitted import FittedModel
        from convprob_spark.model.summary import Summary
        from convprob_spark.workflows.fit_history import check_history, record_fit
        from convprob_spark.workflows.models import load_fitted, load_model, save_model
        from convprob_spark.workflows.rejects import REASON, rejected_rows
        from convprob_spark.workflows.update import check_flags, refit, with_models_options

        check_flags(update is not None, whole_fit_every)
        given, paths, rejects_to_write = flags.options(reading, update is None), [*flags.paths, output], rejects

        def work(backend: Backend) -> FittedModel:
            nonlocal rejects_to_write
            check_model_target(backend.locate(output), overwrite)
            if history is not None:
                check_history(backend, history, paths)
            is_first = update is None or (whole_fit_every is not None and not backend.locate(update).exists())
            earlier = None if is_first or update is None else load_model(backend, update)
            options = with_models_options(given, earlier)
            inputs = flags.open(backend, reading, options)
            if rejects_to_write is not None:  # Written first, because too many bad rows stop the fit.
                progress("Writing the rows set aside")
                sink = Sink(backend, rejects_to_write, None, overwrite, signature=REASON, flag="--rejects")
                sink.check(paths)
                sink.write(rejected_rows(inputs, options))
                rejects_to_write = None  # If the fit starts again on Spark, do not write them twice.
            start, prior = (load_fitted(backend, path) for path in (warm_start, delay_prior))
            model = refit(
                backend,
                inputs,
                options,
                PassTracker(progress),
                warm_start=start,
                delay_prior=prior,
                update=earlier,
                whole_fit_every=whole_fit_every,
            )
            save_model(backend, model, output, overwrite)
            if history is not None:
                record_fit(backend, history, model.fitted, output)
            return model.fitted

        formats = [*reading.formats, history and "delta"]
        fitted = platform.run(work, [*paths, warm_start, delay_prior, update, history, rejects], formats, flags.scratch)
    if as_json:
        print(json.dumps(Summary(fitted).to_dict(), allow_nan=False))
    else:
        print(f"{Summary(fitted).findings()}\n\nSaved the model to {output}")
    warn(fitted.metadata.warnings)
