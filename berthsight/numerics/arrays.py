"""The name for array types."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
"""An array whose shape, unit and frame the docstring at hand gives."""
