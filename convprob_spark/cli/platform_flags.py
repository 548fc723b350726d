"""The flags that say where the work runs. Every command takes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, TypeVar

from convprob_spark.cli.config import apply_config
from convprob_spark.cli.options import flag, table_flag
from convprob_spark.options.table import ENGINE
from convprob_spark.settings import JARS_VARIABLE

if TYPE_CHECKING:
    from convprob_spark.backends.choice import Launch
    from convprob_spark.backends.interface import Backend

T = TypeVar("T")
_CONFIG = flag(
    "--config", "FILE", "A TOML file of flags. A typed flag wins.", ENGINE, callback=apply_config, is_eager=True
)


@dataclass(frozen=True)
class Platform:
    engine: Annotated[str, table_flag("engine")] = "auto"
    master: Annotated[str | None, flag("--master", "URL", "Run on Spark, with this master.", ENGINE)] = None
    remote: Annotated[
        str | None, flag("--remote", "URL", "A Spark Connect server: sc://HOST, or local[2] to start one.", ENGINE)
    ] = None
    delta_jars: Annotated[
        str | None, flag("--delta-jars", "DIR", "Delta's jars, instead of fetching them.", ENGINE, envvar=JARS_VARIABLE)
    ] = None
    config: Annotated[str | None, _CONFIG] = None
    verbose: Annotated[bool, flag("--verbose", None, "Show the engine, timings and stack traces.", ENGINE)] = False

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
        """Run ``work`` on the chosen engine. The ``paths`` and ``formats`` that it uses guide the choice."""
        from convprob_spark.backends.choice import run_on_backend

        return run_on_backend(work, self.launch(scratch), paths, formats)
