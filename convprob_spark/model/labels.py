"""Training labels that allow for the conversions that have not arrived yet."""

import numpy as np
import pyarrow as pa

from convprob_spark.design.block import observe
from convprob_spark.design.raw import event_times
from convprob_spark.design.values import numbers

LABEL = "p_label"


def expected_labels(events: pa.RecordBatch, pending: pa.Array, as_of: int, window: float) -> pa.Array:
    """Return each click's expected final label: 1 if it has converted by the as-of, and otherwise ``pending``.

    It is null where ``pending`` is. It is also null for a click after the as-of: nothing is known of that click's
    outcome, so a learner would only be taught the model's own prediction.
    """
    (click, raw_delay), chance = event_times(events), numbers(pending)
    _, delay = observe(click, raw_delay, as_of, window)
    return pa.array(np.where(np.isnan(delay), chance, 1.0), mask=np.isnan(chance) | (click > as_of))
