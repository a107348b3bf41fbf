"""Names for array types, and the one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
"""An array whose shape, unit and frame the docstring at hand gives."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the interpreter lock while running."""
    return _compiled(function)


def inlined(function: _Function) -> _Function:
    """A small kernel for other kernels' inner loops. It may not allocate, and so pays for no reference counting."""
    return _compiled(function, _nrt=False, forceinline=True)


def _compiled(function: _Function, **options: Any) -> _Function:
    # No fast-math: with it, a kernel rounds differently when it comes from the cache, and a recording would not replay.
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder to cache in: a read-only install, and no home folder.
        return cast(_Function, numba.njit(**options)(function))
