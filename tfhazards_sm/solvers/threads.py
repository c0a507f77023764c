"""The package's matrices are small: more BLAS threads slow them, and change their last digits."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads scipy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Use one thread within a block or a decorated function, then restore the user's setting."""
    with _pools().limit(limits=1, user_api="blas"):
        yield
