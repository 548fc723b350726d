"""The flags that say which log to fit, and how. ``fit``, ``nowcast`` and ``backtest`` take them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from convprob_spark.cli.options import Input, LogFlags, TableFlags, names, with_flags
from convprob_spark.options.table import FIT_NAMES, FIT_OPTIONS

if TYPE_CHECKING:
    from convprob_spark.workflows.options import FitOptions


@dataclass(frozen=True)
@with_flags(["click_time", "conversions", *FIT_NAMES, "scratch"], required=["click_time"])
class FitFlags(TableFlags):
    input: Input

    @property
    def paths(self) -> list[str]:
        return [self.input] if self.conversions is None else [self.input, self.conversions]

    def options(self, reading: LogFlags) -> "FitOptions":
        """Return the fit's options, checked as far as they can be without the data."""
        from convprob_spark.workflows.options import FitOptions

        given = {name: value for name, value in vars(self).items() if name in FIT_OPTIONS}
        given |= {name: names(value) or None for name, value in given.items() if isinstance(value, list)}
        options = FitOptions().updated(**given, **reading.model_options())
        options.check(self.conversions is not None)
        return options


@dataclass(frozen=True)
@with_flags(["click_time"])
class OptionalFitFlags(FitFlags):
    """The same flags with ``--click-time`` optional, for a command that can take a saved model instead."""
