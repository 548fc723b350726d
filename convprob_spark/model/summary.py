"""What a fit found, as data and as text."""

from typing import Any

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.durations import MICROS, describe_duration, format_moment
from convprob_spark.errors import printable
from convprob_spark.model.effects import largest_effects
from convprob_spark.model.fitted import FittedModel
from convprob_spark.stats.delay.weibull import Weibull

_MOST_EFFECTS = 8


class Summary:
    """``to_dict()`` gives the figures, and ``str()`` the text that ``convprob fit`` prints."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model

    def to_dict(self) -> dict[str, Any]:
        model, facts = self._model, self._model.facts
        estimates, errors = self._on_own_scale()
        naive = model.covariates.on_own_scale(model.naive_coefficients)
        columns = model.covariates.terms(), estimates.tolist(), errors, naive.tolist()
        return {
            "estimator": facts.estimator,
            "as_of": format_moment(facts.as_of),
            "as_of_seconds": _plain(facts.as_of / MICROS),
            "window_seconds": _plain(facts.window),
            "half_life_seconds": facts.half_life and _plain(facts.half_life),
            "clicks": _plain(facts.clicks),
            "conversions": _plain(facts.conversions),
            "expected_conversions": facts.expected_conversions,
            "naive_rate": facts.conversions / facts.clicks,
            "adjusted_rate": facts.adjusted_rate,
            "delay": self._delay(),
            "converged": True,  # A fit that does not converge raises, and so has no summary.
            "passes": facts.passes,
            "coefficients": [
                {"term": term, "estimate": estimate, "std_error": error, "naive_estimate": naive_estimate}
                for term, estimate, error, naive_estimate in zip(*columns, strict=True)
            ],
            "reference_levels": {c.name: c.levels[0] for c in model.covariates.categoricals if c.levels},
            "tables": {role: dict(table) for role, table in facts.tables.items()},
            "set_aside": dict(facts.set_aside),
            "warnings": list(facts.warnings),
        }

    def _on_own_scale(self) -> tuple[Floats, list[float | None]]:
        convert, covariance = self._model.covariates.on_own_scale, self._model.covariance
        estimates = convert(self._model.coefficients)
        if covariance is None:
            return estimates, [None] * len(estimates)
        return estimates, np.sqrt(np.abs(np.diag(convert(convert(covariance).T)))).tolist()

    def _delay(self) -> dict[str, Any]:
        delay = self._model.delay
        described = {"model": delay and delay.family.name, "median_seconds": self._model.facts.median_delay}
        if delay is not None and isinstance(delay.family, Weibull):
            described["shape"] = float(delay.extra[0])
        return described

    def _headlines(self) -> dict[str, str]:
        facts, delay = self._model.facts, self._delay()
        lines = {
            "As of": f"{describe_moment(facts.as_of)}, with a window of {describe_duration(facts.window)}",
            "Clicks": f"{facts.clicks:,.0f}",
            "Conversions seen": f"{facts.conversions:,.0f}",
            "Conversions expected": f"{facts.expected_conversions:,.1f}",
            "Naive rate": f"{facts.conversions / facts.clicks:.3%}",
            "Adjusted rate": f"{facts.adjusted_rate:.3%}",
        }
        if facts.median_delay is None:
            del lines["Conversions expected"], lines["Adjusted rate"]
            lines["Delay model"] = "none: the naive estimator takes 'not yet' for 'never'"
        else:
            shape = f" (shape {delay['shape']:.2f})" if "shape" in delay else ""
            lines["Delay model"] = f"{delay['model']}{shape}, median {describe_duration(facts.median_delay)}"
        if facts.half_life is not None:
            lines["Half-life"] = f"{describe_duration(facts.half_life)}, so probabilities are those of recent clicks"
        for role, table in facts.tables.items():
            lines[f"Table of {role}"] = f"{printable(str(table['path']))}, version {table['version']}"
        return lines

    def _findings(self) -> str:
        """The text without its warnings."""
        facts, lines = self._model.facts, self._headlines()
        if facts.set_aside:
            lines["Rows set aside"] = ", ".join(f"{reason}: {n:,}" for reason, n in facts.set_aside.items())
        lines["Fit"] = f"{len(self._model.coefficients):,} coefficients, converged in {facts.passes} passes"
        return "\n".join([*(f"{label:<22}{text}" for label, text in lines.items()), *self._effects()])

    def _effects(self) -> list[str]:
        effects = largest_effects(self._model, _MOST_EFFECTS)
        if not effects:
            return []
        names = [effect.label(50) for effect in effects]
        width = max(20, *map(len, names))
        interval_title = "" if self._model.covariance is None else "  95% interval"
        lines = ["", f"{'Largest effects':<{width + 2}}{'odds ratio':>12}{interval_title}"]
        for effect, name in zip(effects, names, strict=True):
            lines.append(f"  {name:<{width}}{effect.ratio:>#12.3g}  {effect.interval}".rstrip())
        return lines

    def __repr__(self) -> str:
        return "\n".join([self._findings(), *(f"Warning: {warning}" for warning in self._model.facts.warnings)])


def counts_from_start(micros: int) -> bool:
    """Logs that count seconds from their own start would otherwise seem to date from 1970."""
    return 0 <= micros / MICROS < 1e8


def describe_moment(micros: int) -> str:
    seconds = micros / MICROS
    if counts_from_start(micros):
        return f"{_plain(seconds)} ({describe_duration(seconds)} into the log)"
    return format_moment(micros)


def _plain(number: float) -> float:
    return int(number) if float(number).is_integer() else number
