"""The flags that say where Spark runs. Every command takes them."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from convprob_spark.cli.config import apply_config
from convprob_spark.cli.delta_jars import JARS_VARIABLE
from convprob_spark.cli.options import flag

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class Platform:
    master: Annotated[str | None, flag("--master", "URL", "The Spark master. By default all local cores.")] = None
    remote: Annotated[
        str | None, flag("--remote", "URL", "A Spark Connect server: sc://HOST, or local[2] to start one.")
    ] = None
    delta_jars: Annotated[
        str | None,
        typer.Option(
            "--delta-jars", metavar="DIR", envvar=JARS_VARIABLE, help="Delta's jars, instead of fetching them."
        ),
    ] = None
    config: Annotated[
        str | None,
        typer.Option(
            "--config", metavar="FILE", callback=apply_config, is_eager=True, help="A TOML file of flags. A flag wins."
        ),
    ] = None
    verbose: Annotated[bool, typer.Option("--verbose", help="Show timings, Spark's warnings and stack traces.")] = False

    def session(self, delta: bool = False) -> "AbstractContextManager[SparkSession]":
        from convprob_spark.cli.session import spark_session

        return spark_session(self.master, self.verbose, self.remote, delta, self.delta_jars)
