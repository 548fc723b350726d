"""``convprob report``."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting
from convprob_spark.cli.options import flag
from convprob_spark.cli.platform_flags import Platform
from convprob_spark.errors import InputError, quote

if TYPE_CHECKING:
    from convprob_spark.model.fitted import FittedModel
    from convprob_spark.storage import Location


def report(
    *,
    model: Annotated[str, flag("--model", "MODEL", "The folder of a saved model.")],
    output: Annotated[str, flag("--output", "FILE", "The HTML page.")],
    overwrite: o.Overwrite = False,
    platform: Platform,
) -> None:
    """Write a saved model's report, as one HTML page. With local paths, Spark is not started."""
    with reporting(platform.verbose):
        from convprob_spark.ml import ConversionModel
        from convprob_spark.model.folder import load_model
        from convprob_spark.storage import locate, plain_path
        from convprob_spark.storage.mounted import MountedLocation

        source, file = plain_path(model), plain_path(output)
        if source is None or file is None or platform.master or platform.remote:
            with platform.session() as spark:
                target = locate(spark, output)
                check_page(target, "--output", overwrite, locate(spark, model))
                write_page(target, ConversionModel.read().session(spark).load(model)._fitted)
        else:
            target = MountedLocation(Path(os.path.realpath(file)), output)
            check_page(target, "--output", overwrite, MountedLocation(Path(os.path.realpath(source)), model))
            write_page(target, load_model(source).fitted)
    print(f"Wrote the report to {output}")


def check_page(target: "Location", name: str, overwrite: bool, model: "Location | None" = None) -> None:
    """``name`` is the flag that gave the target."""
    given = f"{name} {quote(target.given, 300)}"
    if model is not None and f"{target}/".startswith(f"{str(model).rstrip('/')}/"):
        raise InputError(f"{given} is inside the model's folder. Choose another.")
    if target.given.startswith("table:") or (target.exists() and target.is_folder()):
        raise InputError(f"{given} is not a file. Name one, like report.html.")
    if target.local_path is not None and os.path.exists(target.local_path) and not os.path.isfile(target.local_path):
        raise InputError(f"{given} is a device or a pipe. Name a file.")
    if target.exists() and not overwrite:
        raise InputError(f"{given} exists. Pass --overwrite, or choose another.")


def write_page(target: "Location", model: "FittedModel") -> None:
    from convprob_spark.report.model_page import model_page
    from convprob_spark.storage.drafts import drafting

    page = model_page(model)
    with drafting(target) as draft:
        draft.new.write(page)
        draft.publish()
