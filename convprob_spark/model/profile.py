"""What the report draws, stored with the model: a few hundred numbers about groups of clicks, and no rows."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from convprob_spark.arrays import Floats


class _Columns:
    """A dataclass of arrays of one length, as JSON."""

    def to_json(self) -> dict[str, list[float]]:
        return {name: values.tolist() for name, values in vars(self).items()}

    @classmethod
    def from_json(cls: Any, document: dict[str, Any]) -> Any:
        columns = np.array([document[field.name] for field in fields(cls)], np.float64)
        if columns.ndim != 2 or not np.isfinite(columns).all():
            raise ValueError(f"{cls.__name__} is not a table of numbers")
        return cls(*columns)


@dataclass(frozen=True)
class Timeline(_Columns):
    """A row for each period with clicks."""

    start: Floats
    """Seconds since 1970."""
    clicks: Floats
    conversions: Floats
    predicted: Floats
    """``Σ p``."""
    expected: Floats
    """The conversions once every window has closed, and their 95% bounds."""
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Calibration(_Columns):
    """A row for each band of probability, of the clicks whose window has closed."""

    clicks: Floats
    conversions: Floats
    predicted: Floats


@dataclass(frozen=True)
class DelayCurve(_Columns):
    """The share of conversions that have arrived by each delay."""

    seconds: Floats
    share: Floats


@dataclass(frozen=True)
class Profile:
    period: float
    """The seconds in a row of the timeline."""
    timeline: Timeline
    calibration: Calibration
    fitted_delay: DelayCurve
    """Empty for the naive estimator."""
    observed_delay: DelayCurve
    """Lynden-Bell's estimate, which reaches 1 at the oldest age."""
    leading: list[int]
    """For a model too wide for intervals to rank its terms by, those that matter most."""
    stages: dict[str, int]
    """The passes of each stage."""
    settings: dict[str, Any]
    """The fields of ``Settings``."""

    def to_json(self) -> dict[str, Any]:
        return {name: part.to_json() if isinstance(part, _Columns) else part for name, part in vars(self).items()}

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Profile":
        return cls(
            float(document["period"]),
            Timeline.from_json(document["timeline"]),
            Calibration.from_json(document["calibration"]),
            DelayCurve.from_json(document["fitted_delay"]),
            DelayCurve.from_json(document["observed_delay"]),
            [int(term) for term in document["leading"]],
            {stage: int(passes) for stage, passes in document["stages"].items()},
            dict(document["settings"]),
        )
