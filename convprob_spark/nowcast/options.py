"""What a user may ask of a nowcast beside its groups: a horizon, costs and targets."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

from convprob_spark.durations import describe_duration, parse_duration
from convprob_spark.errors import InputError, quote
from convprob_spark.io.sources import Source
from convprob_spark.workflows.options import FitOptions, checked, to_duration, to_number, to_text

NOWCAST_OPTIONS: dict[str, Callable[[Any], Any]] = {
    "horizon": to_duration,
    "cost": to_text,
    "spend_date": to_text,
    "target_cpa": to_number,
    "target_roas": to_number,
}


@dataclass(frozen=True)
class NowcastOptions:
    horizon: str | None = None
    cost: str | None = None
    """A column of the spend table if there is one, and otherwise of the clicks."""
    spend: Source | None = None
    spend_date: str | None = None
    target_cpa: float | None = None
    target_roas: float | None = None
    arrivals: bool = False
    """Whether the periods in ``--by`` are the conversion's, and not the click's."""

    @classmethod
    def of(cls, spend: Source | None, **values: Any) -> "NowcastOptions":
        """Check the types of the values that are not None."""
        given = {name: checked(name, v, NOWCAST_OPTIONS[name]) for name, v in values.items() if v is not None}
        return cls(spend=spend, **given)

    @property
    def click_cost(self) -> str | None:
        return self.cost if self.spend is None else None

    @property
    def has_cost(self) -> bool:
        return self.cost is not None or self.spend is not None

    @property
    def horizon_seconds(self) -> float | None:
        return None if self.horizon is None else parse_duration(self.horizon, "--horizon")

    def check(self, fit: FitOptions) -> None:
        """Raise for anything that is wrong whatever the data."""
        window = fit.settings().window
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
        if self.spend_date is not None and self.spend is None:
            raise InputError("--spend-date names a column of --spend. Give that too, or neither.")
