"""The three covariates of a user's history: their names, and the forms in which a model takes them.

The count and the time are skewed, so they enter as ``log(1 + x)``. A sale that is not known to have happened has not.
"""

import math
from typing import Any

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.errors import InputError, quote

EARLIER_CLICKS, SECONDS_SINCE, HAS_CONVERTED = "user_earlier_clicks", "user_seconds_since_click", "user_has_converted"
HISTORY = EARLIER_CLICKS, SECONDS_SINCE, HAS_CONVERTED
HISTORY_TERMS = {name: f"log1p({name})" for name in (EARLIER_CLICKS, SECONDS_SINCE)} | {HAS_CONVERTED: HAS_CONVERTED}
"""What each is called once it is in the model's form."""


def in_model_form(values: Floats) -> Floats:
    """Convert the rows of ``HISTORY``. As in any numeric column, NaN is missing and infinity is unusable."""
    amounts, flag = values[:2], np.where(np.isnan(values[2]), 0.0, values[2])
    logs = np.where(amounts < 0, np.inf, np.log1p(np.abs(amounts)))
    return np.vstack([logs, np.where((flag == 0) | (flag == 1), flag, np.inf)])


def one_in_model_form(name: str, number: float, written: Any) -> float:
    """Do ``in_model_form`` for one value, without NumPy. An unusable value is an error, which shows it as written."""
    if name == HAS_CONVERTED:
        if number in (0, 1) or number != number:
            return float(number == 1)
        raise InputError(f"{quote(name)} is {quote(written)}. Give True or False.")
    if number < 0 or number == math.inf:
        raise InputError(f"{quote(name)} is {quote(written)}. Give a finite number, 0 or more, or None if missing.")
    return math.log1p(number)
