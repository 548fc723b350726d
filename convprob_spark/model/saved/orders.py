"""The saved form of the order model: its numbers in the JSON part, and its coefficients among the arrays."""

from typing import Any

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.orders.curve import Curve
from convprob_spark.estimator.orders.model import FirstOrder, OrderModel, Rate, Refunds, Regression, Repeats

Json = dict[str, Any]
_TOTALS = "repeat_orders", "repeat_value", "refunded"
_OF_BUYERS = "frailty", "between", "within"


def orders_to_json(model: OrderModel) -> Json:
    stored: Json = {name: getattr(model, name) for name in _TOTALS}
    if (repeats := model.repeats) is not None:
        of_buyers = {name: getattr(repeats, name) for name in _OF_BUYERS}
        stored["repeats"] = (
            _rate_to_json(repeats.rate) | of_buyers | {"size_unit": repeats.size.unit, "first": vars(repeats.first)}
        )
    if (refunds := model.refunds) is not None:
        stored["refunds"] = _rate_to_json(refunds.rate) | {"fraction": refunds.fraction}
    return stored


def order_arrays(model: OrderModel) -> dict[str, Floats]:
    names = ["repeat_rate", "repeat_size"] * (model.repeats is not None) + ["refund_rate"] * (model.refunds is not None)
    return {name: each.coefficients for name, each in zip(names, model.regressions, strict=True)}


def _rate_to_json(rate: Rate) -> Json:
    return {"unit": rate.unit, "drift": rate.drift, **vars(rate.curve)}


def read_orders(stored: Json, arrays: dict[str, Floats], width: int) -> OrderModel:
    repeats = refunds = None
    if (part := stored.get("repeats")) is not None:
        frailty, between, within = (_number(part[name], name == "within") for name in _OF_BUYERS)
        first = FirstOrder(*(_number(part["first"][name], name != "slope") for name in ("slope", "middle", "mean")))
        size = Regression(arrays["repeat_size"].reshape(width), _number(part["size_unit"], True))
        repeats = Repeats(_read_rate(part, arrays["repeat_rate"].reshape(width)), frailty, size, first, between, within)
    if (part := stored.get("refunds")) is not None:
        refunds = Refunds(_read_rate(part, arrays["refund_rate"].reshape(width)), _number(part["fraction"], True))
    return OrderModel(repeats, refunds, *(_number(stored[name]) for name in _TOTALS))


def _read_rate(stored: Json, coefficients: Floats) -> Rate:
    curves = np.array([stored[name] for name in ("edges", "totals", "errors")], np.float64)
    if curves.ndim != 2 or not (
        np.isfinite(curves).all() and (np.diff(curves) >= 0).all() and curves[1, -1:].sum() > 0
    ):
        raise ValueError("a curve of repeat orders or refunds is not a rising list of numbers")
    curve = Curve(curves[0], curves[1], curves[2], _number(stored["step"]))
    return Rate(coefficients, _number(stored["unit"], True), curve, _number(stored["drift"]))


def _number(stored: Any, is_positive: bool = False) -> float:
    if not 0 <= (number := float(stored)) < np.inf or (is_positive and number == 0):
        raise ValueError("a number of the order model is out of its range")
    return number
