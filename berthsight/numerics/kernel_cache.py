"""Where compiled kernels are kept, and saying so when they cannot be."""

import logging
from functools import cache
from pathlib import Path

import numba

from berthsight.numerics.kernels import kernel

_log = logging.getLogger(__name__)


@cache
def cache_folder() -> Path | None:
    """That of this package's kernels, or None if there is none that can be written."""
    # numba looks for a folder as it marks a function, so this one is never compiled. With the JIT off it has no stats.
    stats = getattr(kernel(lambda: None), "stats", None)
    return Path(stats.cache_path) if stats and stats.cache_path else None


@cache
def warn_if_kernels_are_not_cached() -> None:
    """Once in a process. For where a program starts, and not for each of its workers."""
    if cache_folder() is None and not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        _log.warning(
            "compiled kernels cannot be kept, since neither Berthsight's folder nor the user's cache folder can be "
            "written, so every start compiles for a minute or two; set NUMBA_CACHE_DIR to a folder that can be"
        )
