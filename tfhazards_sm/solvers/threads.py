"""The package's matrices are small: more BLAS threads slow them, and change their last digits."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads scipy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_SETTING = threading.Lock()


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Use one thread within a block or a decorated function, then restore the user's setting.

    A block that finds the limit in place leaves it alone. Otherwise one that began during another
    thread's would end by restoring that limit, and not the user's setting.
    """
    with _SETTING:
        limited = all(pool.num_threads == 1 for pool in _pools().lib_controllers)
        limit = None if limited else _pools().limit(limits=1)
    try:
        yield
    finally:
        if limit is not None:
            with _SETTING:
                limit.restore_original_limits()
