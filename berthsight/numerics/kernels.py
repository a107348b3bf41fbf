"""How kernels are compiled and cached."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from berthsight.numerics.dispatcher import Kernel

NONE_YET = cast(int, np.int64(0))
"""Zero, to start a count that a kernel passes to another. For a literal 0, numba would compile that one twice."""

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ROOT = Path(__file__).parents[2]
_CONSTANT, _KERNEL = (
    re.compile(r"\b[A-Z][A-Z_0-9]*\b"),
    re.compile(r"^(@|def )(\w*kernel|brief|inlined|shared)\b", re.MULTILINE),
)


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the interpreter lock while running."""
    return _compiled(function, nogil=True)


def brief(function: _Function) -> _Function:
    """A kernel of a few microseconds. It keeps the interpreter lock, which takes longer than that to hand over."""
    return _compiled(function)


def inlined(function: _Function) -> _Function:
    """A small kernel for other kernels' inner loops. It may not allocate, and so pays for no reference counting."""
    return _compiled(function, nogil=True, _nrt=False, forceinline=True)


def shared(function: _Function) -> _Function:
    """Plain Python when Python calls it, and compiled into any kernel that does."""
    return cast(_Function, register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function))


def _compiled(function: _Function, **options: Any) -> _Function:
    # No fast-math: with it, a kernel rounds differently when it comes from the cache, and a recording would not replay.
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    # numba checks its cache against the kernel's own file, and would miss a change to a kernel or constant it imports.
    function.__qualname__ += f"_{_digest(function.__module__)}"
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    return cast(_Function, Kernel(function, options))


@cache
def _digest(module: str) -> str:
    """Of a module's source, and that of each module that it takes kernels or constants from, however indirectly."""
    imports = re.findall(r"^from (berthsight\S*) import (\([^)]*|.*)", _source(module), re.MULTILINE)
    used = [name for name, taken in imports if _CONSTANT.search(taken) or _KERNEL.search(_source(name))]
    return hashlib.sha256("".join([_source(module), *map(_digest, used)]).encode()).hexdigest()[:8]


@cache
def _source(module: str) -> str:
    try:
        return (_ROOT / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
    except OSError:
        return ""
