"""The flags that say where the work runs. Every command takes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from convprob_spark.cli.config import apply_config
from convprob_spark.cli.options import flag
from convprob_spark.settings import JARS_VARIABLE

if TYPE_CHECKING:
    from convprob_spark.backends.choice import Launch
    from convprob_spark.backends.interface import Backend

T = TypeVar("T")


@dataclass(frozen=True)
class Platform:
    engine: Annotated[
        str, flag("--engine", "NAME", "local, spark, or auto, which takes Spark only where it is needed.")
    ] = "auto"
    master: Annotated[str | None, flag("--master", "URL", "Run on Spark, with this master.")] = None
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
    verbose: Annotated[bool, typer.Option("--verbose", help="Show the choice of engine, timings and stack traces.")] = (
        False
    )

    def launch(self, scratch: str | None = None) -> "Launch":
        from convprob_spark.backends.choice import Launch

        return Launch(self.engine, self.master, self.remote, self.delta_jars, scratch, self.verbose)

    def run(
        self,
        work: Callable[["Backend"], T],
        paths: Sequence[str | None],
        formats: Sequence[str | None] = (),
        scratch: str | None = None,
    ) -> T:
        """``paths`` and ``formats`` are those that the work reads or writes."""
        from convprob_spark.backends.choice import run_on_backend

        return run_on_backend(work, self.launch(scratch), paths, formats)
