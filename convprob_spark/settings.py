"""The estimator's settings, with their defaults and allowed values."""

import math
from dataclasses import dataclass

from convprob_spark.durations import DAY
from convprob_spark.errors import InputError, check_choice

ESTIMATORS = ("bias-adjusted", "naive", "dfm")
DELAY_MODELS = ("auto", "exponential", "weibull", "piecewise")
DELAY_SAMPLES = ("converted", "open")
EVERY, LAST_CLICK, FIRST_CLICK = ATTRIBUTIONS = ("every", "last-click", "first-click")
FIRST, ALL = ORDERS = ("first", "all")
LINEAR, AUTO = TERMS = ("linear", "auto")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MAX_SELECTED = 2000
DELAY_L2 = 10.0
"""The delay's ridge on a term for which none is given or learnt."""
JARS_VARIABLE = "CONVPROB_DELTA_JARS"


@dataclass(frozen=True)
class Settings:
    window: float = 30.0 * DAY
    """In seconds."""
    estimator: str = "bias-adjusted"
    delay_model: str = "auto"
    delay_sample: str = "converted"
    l2: float = 1.0
    delay_l2: float | None = None
    """None to learn the ridges of the categorical columns, and give the other terms ``DELAY_L2``."""
    min_count: int = 10
    select: int | None = None
    max_bad_share: float = 0.01
    max_exact_terms: int = 3000
    """Above this many coefficients the Hessian is never dense."""
    half_life: float | None = None
    """The age in seconds at which a click has half the weight, in the fit of the probability."""
    terms: str = LINEAR
    smooth: tuple[str, ...] = ()
    interactions: tuple[str, ...] = ()
    """Each as ``A:B``."""
    orders: str = FIRST

    @property
    def fixed_delay_l2(self) -> float:
        """The delay's ridge on the terms whose ridge is not learnt."""
        return DELAY_L2 if self.delay_l2 is None else self.delay_l2

    @property
    def has_ridges(self) -> bool:
        return self.l2 > 0 and (self.fixed_delay_l2 > 0 or self.estimator == "naive")

    @property
    def is_linear(self) -> bool:
        return self.terms == LINEAR and not self.smooth and not self.interactions

    def __post_init__(self) -> None:
        check_choice("--estimator", self.estimator, ESTIMATORS)
        check_choice("--delay-model", self.delay_model, DELAY_MODELS)
        check_choice("--delay-sample", self.delay_sample, DELAY_SAMPLES)
        check_choice("--terms", self.terms, TERMS)
        check_choice("--orders", self.orders, ORDERS)
        for flag, value in (
            ("--l2", self.l2),
            ("--delay-l2", self.fixed_delay_l2),
            ("--min-count", self.min_count),
        ):
            if not (math.isfinite(value) and value >= 0):
                raise InputError(f"{flag} is {value}. Give a finite number, 0 or more.")
        if not self.is_linear and not self.has_ridges:
            raise InputError(
                "Curves and interactions overlap with the other terms, so they need the ridges. Set --l2 and "
                "--delay-l2 above 0, or leave out --terms, --smooth and --interactions."
            )
        if not 0 <= self.max_bad_share <= 1:
            raise InputError(f"--max-bad-share is {self.max_bad_share}. Give a share from 0 to 1, like 0.05.")
        if self.select is not None and not 1 <= self.select <= MAX_SELECTED:
            raise InputError(f"--select is {self.select}. Give a number of terms from 1 to {MAX_SELECTED:,}.")
        if self.estimator == "dfm" and (self.delay_model == "piecewise" or self.delay_sample == "open"):
            raise InputError(
                "--estimator dfm takes neither --delay-model piecewise nor --delay-sample open. Use --delay-model "
                "auto, exponential or weibull, or --estimator bias-adjusted."
            )
        if self.delay_sample == "open" and self.delay_model == "piecewise":
            raise InputError("--delay-sample open has no piecewise form. Use --delay-model exponential or weibull.")
