"""Small aids to behaving as statsmodels' own models and results do."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeVar

from tfhazards_sm.errors import NotAvailableError

P = ParamSpec("P")
T = TypeVar("T")

# statsmodels' arguments that have no meaning here: the values that ask for nothing, and why no other can.
_SOLVERS = "the solvers are not scipy's optimizers; res.history holds their progress"
_REFUSED: dict[str, tuple[tuple[object, ...], str]] = {
    "start_params": ((None,), "the solvers work in layers of their own, which params does not determine"),
    "fargs": (((),), "the likelihood takes no further arguments"),
    "callback": ((None,), _SOLVERS),
    "retall": ((False,), _SOLVERS),
    "full_output": ((True, False), "it is True or False, and res.mle_retvals is there either way"),
    "skip_hessian": ((True, False), "it is True or False, and the covariance is formed only on request"),
    "transform": ((True,), "new rows are always read through the formula, to place them on the grid"),
    "drop_cols": ((None,), "leave the terms out of the formula"),
}


class _NoSuchAttributeError(NotAvailableError, AttributeError):
    """So that `hasattr`, and a debugger that lists attributes, go on."""


def optional_attribute(getter: Callable[P, T]) -> Callable[P, T]:
    """For the getter of an attribute that not every fit has."""

    @functools.wraps(getter)
    def get(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return getter(*args, **kwargs)
        except NotAvailableError as error:
            raise _NoSuchAttributeError(*error.args) from None

    return get


def _translate(given: dict[str, object], unused: tuple[str, ...], renamed: Mapping[str, str]) -> None:
    for name in given.keys() & unused:
        value, (harmless, reason) = given.pop(name), _REFUSED[name]
        if not any(value is allowed for allowed in harmless):
            raise NotAvailableError(f"statsmodels' {name}= is not available: {reason}.")
    for theirs in given.keys() & renamed.keys():
        if renamed[theirs] in given:
            raise TypeError(f"{theirs}= and {renamed[theirs]}= are the same argument: give one.")
        given[renamed[theirs]] = given.pop(theirs)


def statsmodels_keywords(*unused: str, **renamed: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Let a method be called with the base class's keywords: `renamed` to ours, or `unused` here."""

    def decorate(method: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(method)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            _translate(kwargs, unused, renamed)
            return method(*args, **kwargs)

        return call

    return decorate
