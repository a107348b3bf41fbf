"""Kernels whose arguments are named tuples, called without checking their types each time."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from berthsight.numerics.kernels import brief

_Function = TypeVar("_Function", bound=Callable[..., Any])


def fixed_kernel(function: _Function) -> _Function:
    """Compile for the first call's types, which every later call must have.

    Numba takes several times longer to match the types of nested named tuples than these kernels take to run. Numbers
    are converted as needed, but an array of another type would be misread, so pass only arrays made in this package.
    """
    dispatcher: Any = brief(function)
    compiled = None

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is not None:
            return compiled(*arguments)
        result = dispatcher(*arguments)
        # With NUMBA_DISABLE_JIT the dispatcher is the plain function.
        compiled = function if dispatcher is function else dispatcher.get_overload(dispatcher.signatures[0])
        return result

    return cast(_Function, call)
