"""A fit's summary, as data and as text."""

from typing import Any

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY, MICROS, describe_duration, format_moment
from convprob_spark.errors import printable
from convprob_spark.estimator.delay.parametric import Weibull
from convprob_spark.estimator.likelihoods.closed import Closed
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.estimator.orders.model import OrderModel
from convprob_spark.model.effects import curves, largest_effects
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.saved.fit_json import ridges_to_json
from convprob_spark.settings import AUTO

_MAX_EFFECTS = 8
_WHOLE_FIT_DAYS = 30
"""A whole fit is due after this many days, or once the log has doubled. Accuracy has been measured that far."""


class Summary:
    """``to_dict()`` gives the figures, and ``str()`` the text that ``convprob fit`` prints."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model

    def to_dict(self) -> dict[str, Any]:
        model, metadata = self._model, self._model.metadata
        estimates, errors = self._on_own_scale()
        naive = model.covariates.on_own_scale(model.naive_coefficients)
        columns = model.covariates.terms(), estimates.tolist(), errors, naive.tolist()
        return {
            "estimator": metadata.estimator,
            "as_of": format_moment(metadata.as_of),
            "as_of_seconds": _int_if_whole(metadata.as_of / MICROS),
            "window_seconds": _int_if_whole(metadata.conversion_window),
            **({"lag_allowance_seconds": _int_if_whole(metadata.lag_allowance)} if metadata.lag_allowance else {}),
            "half_life_seconds": metadata.half_life and _int_if_whole(metadata.half_life),
            "clicks": _int_if_whole(metadata.clicks) if metadata.counts_clicks else None,
            "conversions": _int_if_whole(metadata.conversions),
            "expected_conversions": metadata.expected_conversions,
            "naive_rate": metadata.conversions / metadata.clicks if metadata.counts_clicks else None,
            "adjusted_rate": metadata.adjusted_rate if metadata.counts_clicks else None,
            "delay": self._delay(),
            **({} if model.value is None else {"value": self._value(model.value)}),
            **({} if model.orders is None else {"orders": self._orders(model.orders)}),
            **({"update": self._update(model.closed)} if model.closed and model.closed.updates else {}),
            "converged": True,  # A fit that does not converge raises, and so has no summary.
            "passes": metadata.passes,
            "coefficients": [
                {"term": term, "estimate": estimate, "std_error": error, "naive_estimate": naive_estimate}
                for term, estimate, error, naive_estimate in zip(*columns, strict=True)
            ],
            "reference_levels": {c.name: c.levels[0] for c in model.covariates.categoricals if c.levels},
            "curves": [{"column": c.name, "knots": c.knots, "odds_ratios": c.ratios.tolist()} for c in curves(model)],
            "interactions": [
                {"columns": [pairs.first.name, pairs.second.name], "pairs": pairs.width}
                for pairs in model.covariates.interactions
                if pairs.width
            ],
            "ridges": ridges_to_json(model.covariates),
            "tables": {role: dict(table) for role, table in metadata.tables.items()},
            "set_aside": dict(metadata.set_aside),
            "warnings": list(metadata.warnings),
        }

    def _on_own_scale(self) -> tuple[Floats, list[float | None]]:
        model = self._model
        estimates = model.covariates.on_own_scale(model.coefficients)
        variances, dense = model.variances, model.dense_covariance
        if variances is None or dense is None:
            return estimates, [None] * len(estimates)
        convert = model.covariates.dense_part().on_own_scale
        converted = np.abs(np.diag(convert(convert(dense).T)))
        return estimates, np.sqrt(np.append(converted, variances[len(dense) :])).tolist()

    def _delay(self) -> dict[str, Any]:
        delay = self._model.delay
        described = {"model": delay and delay.family.name, "median_seconds": self._model.metadata.median_delay}
        if delay is not None and isinstance(delay.family, Weibull):
            described["shape"] = float(delay.extra[0])
        return described

    def _value(self, value: ValueModel) -> dict[str, Any]:
        bands = zip(value.ends.tolist(), np.exp(value.band_effects).tolist(), strict=True)
        return {
            "total": value.total,
            "mean": value.total / self._model.metadata.conversions,
            "by_delay": [{"up_to_seconds": _int_if_whole(end), "ratio": ratio} for end, ratio in bands],
            **value.counts,
        }

    def _update(self, closed: Closed) -> dict[str, Any]:
        metadata = self._model.metadata
        is_due = (
            metadata.as_of - closed.whole_as_of >= _WHOLE_FIT_DAYS * DAY * MICROS
            or metadata.clicks >= 2 * closed.whole_clicks
        )
        return {
            "updates": closed.updates,
            "whole_fit_as_of": format_moment(closed.whole_as_of),
            "whole_fit_due": is_due,
        }

    def _orders(self, orders: OrderModel) -> dict[str, float]:
        return {"repeat_orders": orders.repeat_orders, "repeat_value": orders.repeat_value, "refunded": orders.refunded}

    def headlines(self) -> dict[str, str]:
        metadata, delay = self._model.metadata, self._delay()
        window = describe_duration(metadata.conversion_window)
        lines = {
            "As of": f"{describe_moment(metadata.as_of)}, with a window of {window}",
            "Clicks": f"{metadata.clicks:,.0f}",
            "Conversions seen": f"{metadata.conversions:,.0f}",
            "Conversions expected": f"{metadata.expected_conversions:,.1f}",
            "Naive rate": f"{metadata.conversions / metadata.clicks:.3%}",
            "Adjusted rate": f"{metadata.adjusted_rate:.3%}",
        }
        if metadata.median_delay is None:
            del lines["Conversions expected"], lines["Adjusted rate"]
            lines["Delay model"] = "none: the naive estimator takes 'not yet' for 'never'"
        else:
            shape = f" (shape {delay['shape']:.2f})" if "shape" in delay else ""
            lines["Delay model"] = f"{delay['model']}{shape}, median {describe_duration(metadata.median_delay)}"
        if not metadata.counts_clicks:
            lines = {label: text for label, text in lines.items() if label != "Clicks" and not label.endswith("rate")}
        if (value := self._model.value) is not None:
            lines["Value seen"] = f"{value.total:,.2f}, or {value.total / metadata.conversions:,.2f} a conversion"
            if len(value.ends) > 1:
                lines["Value by delay"] = (
                    f"the latest conversions are worth {np.exp(value.band_effects[-1]):.2f} times the earliest"
                )
        if (orders := self._model.orders) is not None and orders.repeats is not None:
            worth = f", worth {orders.repeat_value:,.2f} more" * (value is not None)
            lines["Repeat orders seen"] = f"{orders.repeat_orders:,.0f}{worth}"
        if orders is not None and orders.refunds is not None:
            lines["Refunds seen"] = f"{orders.refunded:,.2f}, to be taken off the value"
        if metadata.lag_allowance:
            cause = (
                "delays run to the known time" if metadata.exposure is None else "cohorts or uploads span several days"
            )
            lines["Lag allowance"] = f"{describe_duration(metadata.lag_allowance)}, since {cause}"
        if metadata.upload_age is not None:
            lines["Uploads"] = f"in batches, complete up to {describe_duration(metadata.upload_age)} before the as-of"
        if (closed := self._model.closed) is not None and closed.updates:
            due = ". Another is due, to choose the knots and terms again" * self._update(closed)["whole_fit_due"]
            lines["Updates"] = (
                f"{closed.updates:,} since the whole fit as of {describe_moment(closed.whole_as_of)}{due}"
            )
        if metadata.half_life is not None:
            lines["Half-life"] = f"{describe_duration(metadata.half_life)}, so probabilities are those of recent clicks"
        for role, table in metadata.tables.items():
            lines[f"Table of {role}"] = f"{printable(str(table['path']))}, version {table['version']}"
        return lines | self._terms()

    def _terms(self) -> dict[str, str]:
        covariates, profile = self._model.covariates, self._model.profile
        kept = {
            "Curves": [column.name for column in covariates.numerics if column.ramps],
            "Interactions": [f"{each.name} ({each.width:,} pairs)" for each in covariates.interactions if each.width],
        }
        is_auto = profile is not None and profile.settings.get("terms") == AUTO
        return {
            label: ", ".join(map(printable, names)) or "none found" for label, names in kept.items() if names or is_auto
        }

    def findings(self) -> str:
        """The text without its warnings."""
        metadata, lines = self._model.metadata, self.headlines()
        if metadata.set_aside:
            lines["Rows set aside"] = ", ".join(f"{reason}: {n:,}" for reason, n in metadata.set_aside.items())
        lines["Fit"] = f"{len(self._model.coefficients):,} coefficients, converged in {metadata.passes} passes"
        return "\n".join([*(f"{label:<22}{text}" for label, text in lines.items()), *self._effects()])

    def _effects(self) -> list[str]:
        effects = largest_effects(self._model, _MAX_EFFECTS)
        if not effects:
            return []
        names = [effect.label(50) for effect in effects]
        width = max(20, *map(len, names))
        interval_title = "" if self._model.variances is None else "  95% interval"
        lines = ["", f"{'Largest effects':<{width + 2}}{'odds ratio':>12}{interval_title}"]
        for effect, name in zip(effects, names, strict=True):
            lines.append(f"  {name:<{width}}{effect.ratio:>#12.3g}  {effect.interval}".rstrip())
        return lines

    def __repr__(self) -> str:
        return "\n".join([self.findings(), *(f"Warning: {warning}" for warning in self._model.metadata.warnings)])


def counts_from_start(micros: int) -> bool:
    """Whether a moment is so close to 1970 that it must count seconds from the start of its log."""
    return 0 <= micros / MICROS < 1e8


def describe_moment(micros: int) -> str:
    seconds = micros / MICROS
    if counts_from_start(micros):
        return f"{_int_if_whole(seconds)} ({describe_duration(seconds)} into the log)"
    return format_moment(micros)


def _int_if_whole(number: float) -> float:
    return int(number) if float(number).is_integer() else number
