"""The options of a nowcast, apart from its groups: a horizon, costs and targets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import Any

from convprob_spark.durations import describe_duration, parse_duration
from convprob_spark.errors import InputError, check_choice, quote
from convprob_spark.events.keys.columns import split_names
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import Source
from convprob_spark.options.table import NOWCAST_OPTIONS, SPEND, NowcastFields, checked_values
from convprob_spark.settings import WEEKDAYS
from convprob_spark.workflows.options import FitOptions


@dataclass(frozen=True)
class NowcastOptions(NowcastFields):
    @classmethod
    def of(cls, **values: Any) -> "NowcastOptions":
        """Take the nowcast's options from a call's arguments, and check their types. ``with_spend`` adds the spend."""
        own = {name: value for name, value in values.items() if name in NOWCAST_OPTIONS and name != "spend"}
        return cls(
            **checked_values(
                {name: value for name, value in own.items() if not (isinstance(value, list | tuple) and not value)}
            )
        )

    def with_spend(self, spend: Any, open_table: Callable[[Any, ReadOptions], Source | None]) -> "NowcastOptions":
        """Open a table of spend, or each of a list of them."""
        columns = tuple(name for line in self.spend_columns or () for name in split_names(line))
        reading = ReadOptions(self.spend_format, self.spend_sep, self.spend_encoding, columns, self.spend_decimal)
        return replace(
            self, spend=tuple(filter(None, (open_table(each, reading) for each in spend_tables(spend)))) or None
        )

    @property
    def click_cost(self) -> str | None:
        """The clicks' column of costs. With a spend table, ``cost`` names a column of that table instead."""
        if self.spend is not None or self.cost is None:
            return None
        return self.cost if isinstance(self.cost, str) else self.cost[-1]

    @property
    def first_weekday(self) -> int:
        """Monday is 0."""
        check_choice("--week-start", self.week_start.lower(), WEEKDAYS)
        return WEEKDAYS.index(self.week_start.lower())

    @property
    def has_cost(self) -> bool:
        return self.cost is not None or self.spend is not None

    @property
    def amounts(self) -> dict[str, str | None]:
        """The columns that a nowcast reads beside the fit's, under their names in ``LogSpec``."""
        return {"cost": self.click_cost, "margin": self.margin if isinstance(self.margin, str) else None}

    @property
    def horizons(self) -> dict[float, str]:
        """Each horizon as it was written, by its seconds, from the shortest."""
        texts = [] if self.horizon is None else [text.strip() for text in self.horizon.split(",")]
        return dict(sorted({parse_duration(text, "--horizon"): text for text in reversed(texts)}.items()))

    @property
    def horizon_seconds(self) -> float | None:
        """The longest horizon."""
        return max(self.horizons, default=None)

    def check(self, fit: FitOptions) -> None:
        """Raise for anything that is wrong whatever the data."""
        window = fit.settings().window
        if self.horizon is not None and fit.known_time is not None:
            raise InputError(
                "--horizon goes by a conversion's own time, and a model with --known-time knows only when conversions "
                "reach the log. Leave it out, and fit with the horizon as --window."
            )
        if (self.horizon_seconds or 0) > window:
            raise InputError(
                f"--horizon is {quote(self.horizon)}, and the model counts conversions for only "
                f"{describe_duration(window)}. Use a shorter one, or fit with a longer --window."
            )
        for flag, target in (("--target-cpa", self.target_cpa), ("--target-roas", self.target_roas)):
            if target is not None and not 0 < target < inf:
                raise InputError(f"{flag} is {target:g}. Give a number above 0.")
            if target is not None and not self.has_cost:
                raise InputError(f"{flag} needs the cost. Name its column with --cost, or pass a table in --spend.")
        if self.target_roas is not None and fit.value is None:
            raise InputError("--target-roas needs to know what a conversion is worth. Fit with --value.")
        if isinstance(self.margin, float) and not 0 < self.margin <= 1:
            raise InputError(f"--margin is {self.margin:g}. Give a share above 0 and up to 1, like 0.4, or a column.")
        if self.margin is not None and fit.value is None:
            raise InputError("--margin needs to know what a conversion is worth. Fit with --value.")
        if self.margin is not None and not self.has_cost:
            raise InputError("--margin needs the cost. Name its column with --cost, or pass a table in --spend.")
        if self.baseline is not None and self.arrivals:
            raise InputError("--baseline compares groups of clicks, and --arrivals has none. Leave out one of them.")
        for name, option in NOWCAST_OPTIONS.items():
            if option.group is SPEND and getattr(self, name) is not None and self.spend is None:
                raise InputError(f"{option.flag} is about --spend. Give that too, or neither.")


def spend_tables(spend: Any) -> list[Any]:
    """Return the tables that the argument ``spend`` gives."""
    return list(spend) if isinstance(spend, list | tuple) else [] if spend is None else [spend]
