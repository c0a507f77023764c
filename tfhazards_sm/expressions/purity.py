"""Which modules, functions and methods only compute."""

from __future__ import annotations

import builtins
import datetime as dt
import decimal
import functools
import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import BuiltinMethodType, MethodDescriptorType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm.expressions.constants import is_scalar
from tfhazards_sm.expressions.vocabulary import DEFAULTS, words

_MODULES = words(
    "math cmath statistics datetime decimal fractions bisect re numpy numpy.linalg numpy.fft numpy.ma "
    "numpy.char numpy.strings numpy.lib.scimath numpy.polynomial numpy.polynomial.polynomial "
    "numpy.polynomial.chebyshev numpy.polynomial.legendre numpy.polynomial.hermite pandas pandas.api "
    "pandas.api.types pandas.tseries pandas.tseries.offsets scipy scipy.constants scipy.special "
    "scipy.stats scipy.stats.mstats scipy.interpolate scipy.integrate scipy.linalg scipy.optimize "
    "scipy.signal scipy.ndimage scipy.fft scipy.spatial scipy.spatial.distance patsy patsy.builtins "
    "patsy.contrasts"
)
_PACKAGES = {module.partition(".")[0] for module in _MODULES} - {"patsy"} | {
    "_bisect",
    "zoneinfo",
    "dateutil",
}
_BUILTINS = words(
    "abs all any bool chr complex dict divmod enumerate filter float format frozenset int isinstance len "
    "list map max min object ord pow range reversed round set slice sorted str sum tuple zip"
)
# A caller may be a library that was handed `predict`, as by `frame.pipe`. That does not make it their own.
_NEVER_OWN = _PACKAGES | words(
    "tfhazards_sm patsy statsmodels lifelines matplotlib joblib tqdm dask distributed sklearn pyarrow"
)
_IMPURE = re.compile(
    r"""(read_|show_|set_|reset_|describe_|register_|seterr|setbuf|setcontext|load|save|genfrom|Excel|HDF).*
    | .*((?<!pro)file|options?|_context|plot(_2d)?|_backend|_funcs) | eval | test | info | source
    | lookfor | who | get_include | from_dlpack | frombuffer | fromregex | to_pickle | purge | bmat | Q
    | linprog.* | milp | memmap | ndarray | recarray | chararray | DataSource | LowLevelCallable | nditer
    | as_strided | copyto | put | put_along_axis | putmask | place | fill_diagonal | pivot_table
    | crosstab | NamedAgg | col | Expression""",
    re.VERBOSE,
)
_IMPURE_PARTS = re.compile(
    r"\.(io|datasets|random|_?testing|_pytesttester|_tester|_testutils|ctypeslib|f2py|distutils|plotting"
    r"|_?npyio\w*|_?format(_impl)?|sparse|_config|computation|compat|_highs\w*)\b"
)
# A function that takes one of these reads or writes files, whatever its name.
_FILE_ARGUMENTS = words(
    "file fname filename fid fileobj path buf path_or_buf filepath_or_buffer excel_writer qhull_options"
)
_IMPURE_METHODS = words(
    "eval query plot hist boxplot style info dump dumps tofile ctypes data base view setfield getfield "
    "setflags flags attrs resize fill put itemset sort update pop popitem clear append extend insert "
    "remove setdefault isetitem pivot_table byteswap sparse sample"
)
_CONVERSIONS = words(
    "to_numpy to_list to_period to_timestamp to_frame to_series to_pydatetime to_pytimedelta "
    "to_datetime64 to_timedelta64 to_julian_date to_dict to_flat_index to_tuples"
)
BY_NAME = words("apply agg aggregate transform")  # given text, these call any method that it names
CHANGING_KEYWORDS = words("inplace out")
CHECKED = "<formula>"  # the module of an expression's lambdas, and of the functions that its guard makes


@functools.cache
def pure_methods() -> frozenset[str]:
    kinds = (
        *(pd.Series, pd.DataFrame, pd.DatetimeIndex, pd.TimedeltaIndex, pd.PeriodIndex, pd.IntervalIndex),
        *(
            pd.Series.str,
            pd.Categorical,
            pd.Timestamp,
            pd.Timedelta,
            pd.Period,
            pd.Interval,
            np.ndarray,
            np.ufunc,
        ),
        *(np.poly1d, np.polynomial.Polynomial, str, dict, list, set, int, float, dt.time, decimal.Decimal),
        *(re.Pattern, re.Match),
    )
    names = {name for kind in kinds for name in dir(kind) if not name.startswith(("_", "to_"))}
    of_others = words(
        "pdf logpdf pmf logpmf cdf logcdf sf logsf ppf isf inv_cdf evaluate derivative antiderivative filled "
        "first last eps tiny utc holidays slope intercept"
    )
    return frozenset(names - _IMPURE_METHODS | _CONVERSIONS | of_others)


def _home(value: object) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    home = getattr(value, "__module__", None) if callable(value) else None
    return home if isinstance(home, str) else type(value).__module__


def is_own(value: object, caller: str) -> bool:
    """Whether it is the caller's own code, or an object of theirs, and not an installed library's."""
    if isinstance(value, functools.partial):
        return is_own(value.func, caller)
    return isinstance(value, SimpleNamespace) or _is_own_module(_home(value), caller)


@functools.lru_cache(maxsize=256)
def _is_own_module(name: str, caller: str) -> bool:
    package = name.partition(".")[0]
    if package in _NEVER_OWN or package in sys.stdlib_module_names or package == CHECKED:
        return False
    if package in ("__main__", caller.partition(".")[0]):
        return True
    # A namespace package has no file, only folders.
    module = sys.modules.get(package)
    places = [getattr(module, "__file__", None) or "", *getattr(module, "__path__", ())]
    return not any({"site-packages", "dist-packages"}.intersection(Path(place).parts) for place in places)


def _computes(home: str) -> bool:
    """Whether a module is in one of the libraries that compute, and in no part of it that does more."""
    return home.partition(".")[0] in _PACKAGES and not _IMPURE_PARTS.search(home)


@functools.lru_cache(maxsize=1024)
def _takes_a_file(function: Callable[..., object]) -> bool:
    try:
        return not _FILE_ARGUMENTS.isdisjoint(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # it has no signature
        return False


def is_bound(value: object) -> bool:
    """Whether it is a method of some object or class."""
    return inspect.isroutine(value) and not isinstance(getattr(value, "__self__", None), ModuleType | None)


def _is_pure_method(method: Any, caller: str) -> bool:
    """One that the caller holds under a name of their own, and that the guard therefore cannot check."""
    name, owner = str(getattr(method, "__name__", "")), getattr(method, "__self__", None)
    if name not in pure_methods() - BY_NAME:
        return False
    if owner is None:
        home = _home(getattr(method, "__objclass__", method))
        return home == "builtins" or _computes(home)
    kinds = (owner if isinstance(owner, type) else type(owner)).__mro__
    definer = next((kind for kind in kinds if name in vars(kind)), owner)
    return has_pure_methods(definer) and is_pure(owner, caller)


def is_pure(value: object, caller: str) -> bool:
    """Whether a loaded formula may have this value."""
    if isinstance(value, np.ufunc) or is_own(value, caller) or _home(value) == CHECKED:
        return True
    if isinstance(value, dict | list | tuple | set | frozenset):
        items = [*value, *value.values()] if isinstance(value, dict) else value
        return all(is_scalar(item) or is_pure(item, caller) for item in items)
    if is_scalar(value) or isinstance(value, range | slice | complex | bytes):
        return True
    if isinstance(value, functools.partial):
        functions = filter(callable, [value.func, *value.args, *value.keywords.values()])
        return is_pure(list(functions), caller) and CHANGING_KEYWORDS.isdisjoint(value.keywords)
    if isinstance(value, np.vectorize):
        return is_pure(value.pyfunc, caller)
    if isinstance(value, ModuleType):
        return value.__name__ in _MODULES
    if any(known is value or known is type(value) for name, known in DEFAULTS.items() if name != "Q"):
        return True
    if not callable(value):
        return _computes(_home(value))
    return _is_pure_function(value, caller)


def _is_pure_function(function: Callable[..., object], caller: str) -> bool:
    """Or class, or object that can be called."""
    home, name = _home(function), str(getattr(function, "__name__", ""))
    in_a_class = "." in str(getattr(function, "__qualname__", "")).rpartition("<locals>.")[2]
    if is_bound(function) or (in_a_class and inspect.isroutine(function)):
        return _is_pure_method(function, caller)
    if home == "builtins":
        return name in _BUILTINS and function is getattr(builtins, name)
    kind = type(function)
    if _IMPURE.fullmatch(name) or _IMPURE.fullmatch(kind.__name__) or _IMPURE_PARTS.search(kind.__module__):
        return False
    if not _computes(home):
        return False
    return not (isinstance(function, type) or inspect.isroutine(function)) or not _takes_a_file(function)


def is_inert(method: object) -> bool:
    """Whether it is a method of plain text, or `get` of a plain dict. These need no check for each row."""
    if not isinstance(method, BuiltinMethodType | MethodDescriptorType):
        return False
    kind, name = getattr(method, "__objclass__", type(getattr(method, "__self__", None))), method.__name__
    return (kind is str and not name.startswith("format")) or (kind is dict and name == "get")


def code_in(value: object) -> Iterator[object]:
    """The functions, classes and modules in a value, or in its lists and dicts."""
    if callable(value) or isinstance(value, ModuleType):
        yield value
    elif isinstance(value, dict | list | tuple | set | frozenset):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from code_in(item)


def is_pure_member(module: ModuleType, name: str) -> bool:
    """Whether this name may be looked up in a library's module, which can import what it names."""
    whole = f"{module.__name__}.{name}"
    return module.__name__ in _MODULES and not _IMPURE.fullmatch(name) and not _IMPURE_PARTS.search(whole)


def is_label(owner: object, name: str) -> bool:
    """Whether this attribute is a column of a frame, or an entry of a row."""
    return isinstance(owner, pd.DataFrame | pd.Series) and not hasattr(type(owner), name) and name in owner


def has_pure_methods(owner: object) -> bool:
    """Whether the names in `pure_methods` mean for it what they mean to pandas: a path has `rename` too."""
    kind = owner if isinstance(owner, type) else type(owner)
    if issubclass(kind, dict | list | tuple | set | str | int | float | dt.tzinfo) or hasattr(
        kind, "__array__"
    ):
        return True
    return kind.__module__ == "builtins" or _computes(kind.__module__)


def takes_purely(name: str, method: object, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> bool:
    """Whether a method only computes with these arguments. Some take text that names what they reach."""
    if name in ("format", "format_map"):
        texts = [getattr(method, "__self__", None), *args[:1]]
        return not any(isinstance(text, str) and re.search(r"\{[^}]*\._", text) for text in texts)
    if name not in BY_NAME:
        return True
    if len(args) != 1 or {"self", "func"} & kwargs.keys():
        return False
    if isinstance(args[0], str):
        return args[0] in pure_methods() - BY_NAME and kwargs.keys() <= {"axis"}
    return callable(args[0]) and not pd.api.types.is_list_like(args[0])
