"""One BLAS thread for small matrices. On a CPU, jaxlib factorises with the library that SciPy brings.

OpenBLAS shares out matrices of a few thousand entries, which is slower than one thread, and much slower when
several solves run at once. `threadpoolctl` does the same, but the core does not depend on it.
"""

import contextlib
import ctypes
import functools
import importlib
import threading
from collections.abc import Iterator
from typing import Any

_LOCK = threading.Lock()
_earlier_counts: list[int] = []
"""One for each caller now inside. The first is the user's, and the last to leave restores it."""


@functools.cache
def _controls() -> tuple[Any, Any]:
    """The functions that get and set OpenBLAS's count of threads. With another library they do nothing."""
    for prefix in ("scipy_openblas", "openblas"):
        with contextlib.suppress(ImportError, OSError, AttributeError):
            library = ctypes.CDLL(importlib.import_module("scipy.linalg.cython_lapack").__file__)
            return library[f"{prefix}_get_num_threads"], library[f"{prefix}_set_num_threads"]
    return (lambda: 1), (lambda count: None)


@contextlib.contextmanager
def one_blas_thread(is_wanted: bool) -> Iterator[None]:
    """The setting is the whole process's while it lasts."""
    if not is_wanted:
        yield
        return
    get_count, set_count = _controls()
    with _LOCK:
        _earlier_counts.append(get_count())
        set_count(1)
    try:
        yield
    finally:
        with _LOCK:
            set_count(_earlier_counts.pop())
