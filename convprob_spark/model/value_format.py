"""The value model's part of a saved model."""

from typing import Any

from convprob_spark.arrays import Floats
from convprob_spark.stats.value import ValueModel


def value_to_json(model: ValueModel) -> dict[str, Any]:
    return {
        "largest": model.largest,
        "relative_variance": model.relative_variance,
        "paying_share": model.paying_share,
        "total": model.total,
        "counts": model.counts,
        "is_averaged": model.is_averaged,
    }


def value_arrays(model: ValueModel) -> dict[str, Floats]:
    return {"value": model.coefficients, "value_delays": model.ends, "value_bands": model.band_effects}


def read_value(saved: dict[str, Any], arrays: dict[str, Floats], width: int) -> ValueModel:
    ends = arrays["value_delays"]
    if not len(ends) or not saved["largest"] > 0:
        raise ValueError("the value has no band of delay, or no positive limit")
    return ValueModel(
        ends=ends,
        coefficients=arrays["value"].reshape(width),
        band_effects=arrays["value_bands"].reshape(len(ends)),
        largest=float(saved["largest"]),
        relative_variance=float(saved["relative_variance"]),
        paying_share=float(saved["paying_share"]),
        total=float(saved["total"]),
        counts={str(sign): int(rows) for sign, rows in saved["counts"].items()},
        is_averaged=bool(saved["is_averaged"]),
    )
