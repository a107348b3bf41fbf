"""A numba dispatcher that compiles sooner, and shares its cache safely with other processes."""

import gc
import os
import pkgutil
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler import Flags
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from berthsight.numerics.claims import claim
from berthsight.numerics.linking import as_bodies, wrapped

# `linking` reaches into numba. Any other version compiles in its own way, to the same results, more slowly.
_LINKS = numba.version_info.short == (0, 68)
# A process that has been stopped while it compiled must not hold the others up for ever.
_PATIENCE_S = 60.0

_Dispatcher: Any = CPUDispatcher  # Its stubs lack its inner parts.
_kernels: "weakref.WeakSet[Kernel]" = weakref.WeakSet()


def compiled_share() -> float:
    """Of the kernels that have been imported, by any process. No program needs them all."""
    kernels = list(_kernels)
    folders = {kernel.stats.cache_path for kernel in kernels} - {None}
    saved = {name.partition("-")[0].removesuffix("_body") for name in _listed(folders) if name.endswith(".nbi")}
    return sum(kernel.is_among(saved) for kernel in kernels) / max(len(kernels), 1)


def _listed(folders: set[str]) -> Iterator[str]:
    for folder in folders:
        with suppress(OSError):
            yield from os.listdir(folder)


class _Claiming(_Dispatcher):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, locals={}, targetoptions={"nopython": True, **options})
        self._claims = ExitStack()
        with suppress(RuntimeError):  # No folder to cache in: a read-only install, and no home folder.
            self._cache = _ClaimingCache(function, self._claims)

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, self._claims, _no_collection():
            return super().compile(signature)


class _Flags(Flags):
    """numba compares its flags for each way that it tries to type each operation, and its own comparison is slow."""

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Flags) and self._values == other._values


class _Body(_Claiming):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, options)
        self._compiler._customize_flags = _Flags

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock:
            if (known := self.overloads.get(signature)) is not None:
                return known.entry_point
            with as_bodies(self.targetctx):
                return super().compile(signature)


class Kernel(_Claiming):
    """Python calls this. Other kernels call its body, which has a cache of its own."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, options)
        _kernels.add(self)
        if _LINKS:
            self._compiler.compile = self._wrapped_body

    def __reduce__(self) -> tuple[Any, ...]:
        """By name, as a plain function is pickled."""
        return pkgutil.resolve_name, (f"{self.__module__}:{self.__name__}",)

    def is_among(self, saved: set[str]) -> bool:
        loaded = self.overloads or ("_body" in vars(self) and self._body.overloads)
        return bool(loaded) or f"{self.__module__.rpartition('.')[2]}.{self.__qualname__}" in saved

    @property
    def _numba_type_(self) -> Any:
        return self._body._numba_type_ if _LINKS else super()._numba_type_

    @cached_property
    def _body(self) -> _Body:
        own = self.py_func
        function = FunctionType(own.__code__, own.__globals__, own.__name__, own.__defaults__, own.__closure__)
        function.__qualname__ = f"{own.__qualname__}_body"
        # numba compiles its own helpers, and the shared ones, afresh for each set of options that a caller has.
        return _Body(function, self.targetoptions | {"no_cpython_wrapper": True, "nogil": False})

    def _wrapped_body(self, types: tuple[Any, ...], _: Any) -> Any:
        self._body.compile(types)
        return wrapped(self._body.overloads[types], self.targetoptions.get("nogil", False))


class _ClaimingCache(FunctionCache):
    """A process that misses a kernel claims it until it is saved. Any other that wants it waits, and then loads it."""

    def __init__(self, function: Callable[..., Any], claims: ExitStack) -> None:
        super().__init__(function)
        self._claims, self._lock_name = claims, f"{self._impl.filename_base}.lock"

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (found := super().load_overload(signature, context)) is None:
            self._claims.enter_context(claim(Path(self.cache_path, self._lock_name), _PATIENCE_S))
            found = super().load_overload(signature, context)
        # numba writes its index first, so for a moment, or if it is killed then, that may name an older file.
        return found if found is not None and tuple(found.signature.args) == signature else None


@contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes millions of objects that last until it ends. Looking them over takes a tenth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
