"""Saying so when compiled kernels cannot be kept."""

import logging
from functools import cache

from berthsight.numerics.kernels import kernel

_log = logging.getLogger(__name__)


@cache
def warn_if_kernels_are_not_cached() -> None:
    """Once in a process. For where a program starts, and not for each of its workers."""
    # numba looks for a folder as it marks a function, so this one is never compiled. With the JIT off it has no stats.
    stats = getattr(kernel(lambda: None), "stats", None)
    if stats is not None and stats.cache_path is None:
        _log.warning(
            "compiled kernels cannot be kept, since neither Berthsight's folder nor the user's cache folder can be "
            "written, so every start compiles for a minute or two; set NUMBA_CACHE_DIR to a folder that can be"
        )
