"""Smooth low-rank hazards on two time scales, from R-style formulas."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tfhazards_sm._version import __version__ as __version__
from tfhazards_sm.errors import (
    DataError,
    FileFormatError,
    FormulaError,
    NotAvailableError,
    TFHazardsError,
    TFHazardsWarning,
)

if TYPE_CHECKING:
    from tfhazards_sm import baselines, datasets, queueing
    from tfhazards_sm.comparison.compare import compare
    from tfhazards_sm.comparison.groups import fit_groups
    from tfhazards_sm.comparison.incidence import cumulative_incidence
    from tfhazards_sm.logs.read import read_calls
    from tfhazards_sm.model import TFHazards
    from tfhazards_sm.results import TFHazardsResults, load
    from tfhazards_sm.solvers.tfsvd import tfsvd

__all__ = [
    "DataError",
    "FileFormatError",
    "FormulaError",
    "NotAvailableError",
    "TFHazards",
    "TFHazardsError",
    "TFHazardsResults",
    "TFHazardsWarning",
    "baselines",
    "compare",
    "cumulative_incidence",
    "datasets",
    "fit_groups",
    "load",
    "queueing",
    "read_calls",
    "tfsvd",
]

# Imported on first use: a bootstrap worker needs only the solvers, and would spend longer
# importing pandas and statsmodels than fitting.
_HOMES = {
    "TFHazards": "model",
    "TFHazardsResults": "results",
    "compare": "comparison.compare",
    "cumulative_incidence": "comparison.incidence",
    "fit_groups": "comparison.groups",
    "load": "results",
    "read_calls": "logs.read",
    "tfsvd": "solvers.tfsvd",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
