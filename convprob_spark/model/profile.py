"""What the report draws, stored with the model: a few hundred numbers about groups of clicks, and no rows."""

from dataclasses import dataclass
from typing import Any

from convprob_spark.arrays import Floats


@dataclass(frozen=True)
class Timeline:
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
class Calibration:
    """A row for each band of probability, of the clicks whose window has closed."""

    clicks: Floats
    conversions: Floats
    predicted: Floats


@dataclass(frozen=True)
class DelayCurve:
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
    """For a wide model, the positions of the terms with the largest effects."""
    stages: dict[str, int]
    """The passes of each stage."""
    settings: dict[str, Any]
    """The settings of the fit, as they are stored."""
