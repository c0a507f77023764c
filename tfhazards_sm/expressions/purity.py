"""Which modules, functions and methods only compute."""

from __future__ import annotations

import builtins
import datetime as dt
import decimal
import functools
import re
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd

from tfhazards_sm.expressions.constants import is_constant
from tfhazards_sm.expressions.vocabulary import DEFAULTS, words

_MODULES = words(
    "math cmath statistics datetime decimal fractions bisect re numpy numpy.linalg numpy.fft numpy.ma "
    "numpy.char numpy.strings numpy.lib.scimath numpy.polynomial numpy.polynomial.polynomial "
    "numpy.polynomial.chebyshev numpy.polynomial.legendre numpy.polynomial.hermite pandas pandas.api "
    "pandas.api.types pandas.tseries pandas.tseries.offsets scipy scipy.constants scipy.special "
    "scipy.stats scipy.stats.mstats scipy.interpolate scipy.integrate scipy.linalg scipy.optimize "
    "scipy.signal scipy.ndimage scipy.fft scipy.spatial scipy.spatial.distance patsy patsy.builtins"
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
_IMPURE = re.compile(
    r"""(read_|show_|set_|reset_|describe_|seterr|setbuf|setcontext|load|save|genfrom|Excel|HDF).*
    | .*(file|options?|_context) | eval | test | info | source | lookfor | who | get_include
    | from_dlpack | fromregex | to_pickle
    | memmap | ndarray | recarray | chararray | DataSource | LowLevelCallable | nditer | as_strided
    | copyto | put | put_along_axis | putmask | place | fill_diagonal | pivot_table | crosstab | NamedAgg""",
    re.VERBOSE,
)
_IMPURE_PARTS = re.compile(
    r"\.(io|datasets|random|_?testing|ctypeslib|f2py|plotting|_?npyio\w*|format|sparse)\b"
)
_IMPURE_METHODS = words(
    "eval query plot hist boxplot style info dump dumps tofile ctypes data base view setfield getfield "
    "setflags flags attrs resize fill put itemset sort update pop popitem clear append extend insert "
    "remove setdefault isetitem at pivot_table byteswap sparse"
)
_CONVERSIONS = words(
    "to_numpy to_list to_period to_timestamp to_frame to_series to_pydatetime to_pytimedelta "
    "to_datetime64 to_timedelta64 to_julian_date to_dict to_flat_index to_tuples"
)
BY_NAME = words("apply agg aggregate transform")  # given text, these call any method that it names
CHANGING_KEYWORDS = words("inplace out")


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
    of_distributions = words(
        "pdf logpdf pmf logpmf cdf logcdf sf logsf ppf isf derivative antiderivative filled"
    )
    return frozenset(names - _IMPURE_METHODS | _CONVERSIONS | of_distributions)


def _home(value: object) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    home = getattr(value, "__module__", None) if callable(value) else None
    return home if isinstance(home, str) else type(value).__module__


def is_own(value: object, caller: str) -> bool:
    """Whether it is the caller's own code, or an object of theirs, and not an installed library's."""
    package = _home(value).partition(".")[0]
    if isinstance(value, SimpleNamespace) or package in ("__main__", caller.partition(".")[0]):
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return not (installed or package in sys.stdlib_module_names or package in _PACKAGES)


def is_pure(value: object, caller: str) -> bool:
    """Whether a loaded formula may use this value."""
    if is_constant(value) or isinstance(value, np.ufunc) or is_own(value, caller):
        return True
    if isinstance(value, dict | list | tuple | set):
        return all(is_pure(item, caller) for item in (value.values() if isinstance(value, dict) else value))
    if isinstance(value, functools.partial):
        return is_pure(value.func, caller)
    home, name = _home(value), str(getattr(value, "__name__", ""))
    if isinstance(value, ModuleType):
        return home in _MODULES
    if any(known is value or known is type(value) for known in DEFAULTS.values()):
        return True
    if not isinstance(bound := getattr(value, "__self__", None), ModuleType | None):
        return name in pure_methods() - BY_NAME and is_pure(bound, caller)
    if home == "builtins":
        return name in _BUILTINS and value is getattr(builtins, name)
    return (
        home.partition(".")[0] in _PACKAGES and not _IMPURE.fullmatch(name) and not _IMPURE_PARTS.search(home)
    )
