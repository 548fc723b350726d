"""Times that are known only to a ``step``, such as dates. A step of 0 takes times as exact.

A delay of 3 days stands for the fourth day, and is taken at its middle. A click that is 3 days old has shown all of it.
"""

import numpy as np

from convprob_spark.arrays import Floats

_ROUNDING = 1e-12
"""Less than a microsecond of a day, so that an as-of at the very end of a day stays within it."""


def known_to(age: Floats, step: float) -> Floats:
    """The exact delay up to which a click of this age has shown its conversions."""
    return (np.floor(age / step + _ROUNDING) + 1) * step if step else age
