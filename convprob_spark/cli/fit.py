"""``convprob fit``."""

import json
from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.delta_jars import needs_delta
from convprob_spark.cli.fit_flags import FitFlags
from convprob_spark.cli.options import flag
from convprob_spark.cli.platform_flags import Platform


def fit(
    *,
    flags: FitFlags,
    output: Annotated[str, flag("--output", "MODEL", "The folder for the model.")],
    warm_start: Annotated[
        str | None, flag("--warm-start", "MODEL", "Start from an earlier model, in fewer passes.")
    ] = None,
    history: Annotated[
        str | None, flag("--history", "PATH", "A Delta table that gets a row for each as-of that is fitted.")
    ] = None,
    rejects: o.Rejects = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    reading: o.ReadFlags,
    platform: Platform,
) -> None:
    """Fit a click log, and save the model."""
    with reporting(platform.verbose) as progress:
        from convprob_spark.clicklog.sources import open_source
        from convprob_spark.engine.tracker import PassTracker
        from convprob_spark.ml.history import check_history, record
        from convprob_spark.ml.persistence import check_target
        from convprob_spark.ml.rejects import write_rejects
        from convprob_spark.storage import locate

        stage = flags.stage(reading).setWarmStart(warm_start)
        with platform.session(
            history is not None or needs_delta([*flags.paths, rejects or ""], [reading.format])
        ) as spark:
            check_target(locate(spark, output), overwrite)
            if history is not None:
                check_history(spark, history, [*flags.paths, output])
            clicks = open_source(spark, flags.input, reading.options())
            conversions = stage._conversions(spark, reading.options())
            if rejects is not None:  # First, so that they are there to look at if they stop the fit.
                progress("Writing the rows set aside")
                write_rejects(stage, clicks, conversions, rejects, overwrite, [*flags.paths, output])
            model = stage._fit_tracked(clicks, PassTracker(progress), conversions)
            (model.write().overwrite() if overwrite else model.write()).session(spark).save(output)
            if history is not None:
                record(spark, history, model._fitted, output)

    if as_json:
        print(json.dumps(model.summary.to_dict(), allow_nan=False))
    else:
        print(f"{model.summary.findings()}\n\nSaved the model to {output}")
    warn(model._fitted.metadata.warnings)
