"""Type names shared by the host code."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# Named arrays: a dual point, or a method's state. A run file stores them as they are.
Arrays = dict[str, Array]
