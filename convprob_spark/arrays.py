"""Names for array types."""

from typing import Any

from numpy.typing import NDArray

# Not narrowed to a dtype: NumPy's stubs lose it in arithmetic, differently in each release.
Floats = NDArray[Any]
Integers = NDArray[Any]
Mask = NDArray[Any]
