"""``convprob fit``."""

import json
from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting, warn
from convprob_spark.cli.fit_flags import FitFlags, with_fit_flags
from convprob_spark.cli.options import flag


@with_fit_flags
def fit(
    flags: FitFlags,
    output: Annotated[str, flag("--output", "MODEL", "The folder for the model.")],
    warm_start: Annotated[
        str | None, flag("--warm-start", "MODEL", "Start from an earlier model, in fewer passes.")
    ] = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    master: o.Master = None,
    config: o.Config = None,
    verbose: o.Verbose = False,
) -> None:
    """Fit a click log, and save the model."""
    with reporting(verbose) as progress:
        from convprob_spark.cli.session import spark_session
        from convprob_spark.engine.meter import Meter
        from convprob_spark.ml.persistence import check_target
        from convprob_spark.storage import Location

        stage = flags.stage().setWarmStart(warm_start)
        with spark_session(master, verbose) as spark:
            check_target(Location(spark, output), overwrite)
            model = stage._fit_metered(flags.read(spark, stage), Meter(progress))
            (model.write().overwrite() if overwrite else model.write()).session(spark).save(output)

    if as_json:
        print(json.dumps(model.summary.to_dict(), allow_nan=False))
    else:
        print(f"{model.summary._findings()}\n\nSaved the model to {output}")
    warn(model._fitted.facts.warnings)
