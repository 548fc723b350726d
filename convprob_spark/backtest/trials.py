"""The estimators that backtests and studies compare, and a timed fit of each."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from convprob_spark.errors import ConvprobError
from convprob_spark.estimator.likelihoods.inference import Estimate
from convprob_spark.estimator.steps.estimators import run_estimator
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.estimator.steps.steps import Steps
from convprob_spark.settings import Settings

NAIVE, DEFAULT, DFM, PRINTED = "naive", "bias-adjusted", "dfm", "printed-approximation"
ORACLE, TRUE = "oracle", "true-bias-adjusted"
"""The first needs the final labels, and the second the true delays. So neither can be used in practice."""

_CHOICES: dict[str, dict[str, Any]] = {
    NAIVE: {"estimator": "naive"},
    DEFAULT: {},
    "E-bias-adjusted": {"delay_model": "exponential"},
    "W-bias-adjusted": {"delay_model": "weibull"},
    "piecewise-bias-adjusted": {"delay_model": "piecewise"},
    DFM: {"estimator": "dfm", "delay_model": "exponential"},
    "weibull-dfm": {"estimator": "dfm", "delay_model": "weibull"},
    PRINTED: {"delay_model": "exponential", "delay_sample": "open"},
}
PRACTICAL = tuple(_CHOICES)
_PLAIN: dict[str, Any] = {"estimator": "bias-adjusted", "delay_model": "auto", "delay_sample": "converted"}


def settings_of(name: str, base: Settings) -> Settings:
    """``base``, with the choices that make it the named estimator."""
    return replace(base, **_PLAIN | _CHOICES[name])


def name_of(settings: Settings) -> str:
    """Return the name of the compared estimator that is nearest to these settings."""
    if settings.estimator == "naive" or settings.delay_sample == "open":
        return NAIVE if settings.estimator == "naive" else PRINTED
    return next((name for name in _CHOICES if settings_of(name, settings) == settings), DFM)


def flags_of(name: str) -> str:
    return " ".join(f"--{key.replace('_', '-')} {value}" for key, value in _CHOICES[name].items())


@dataclass(frozen=True)
class Trial:
    seconds: float
    estimate: Estimate | None = None
    reason: str = ""
    """Why there is no estimate."""


def attempt(work: Callable[[], Estimate]) -> Trial:
    started = time.perf_counter()
    try:
        estimate = work()
    except ConvprobError as error:
        return Trial(time.perf_counter() - started, reason=error.reason)
    return Trial(time.perf_counter() - started, estimate)


def try_estimator(snapshot: Snapshot, settings: Settings) -> Trial:
    """Fit an encoded log, without the naive baseline that a summary needs."""
    return attempt(lambda: run_estimator(Steps(snapshot, settings, baseline=False)).probability)
