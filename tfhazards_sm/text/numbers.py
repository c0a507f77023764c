"""Numbers, with either decimal mark and with their digits in groups."""

from __future__ import annotations

import re

_GROUP = " '\u00a0\u202f\u2019"


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:0|[1-9]\d{{0,14}}|[1-9]\d{{0,2}}(?:[{group}{_GROUP}]\d{{3}})+)"
    return re.compile(
        rf"[-+\u2212]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?|[Ii]nf)|-?\d\.\d{{16}}e[-+]\d+"
    )


NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_EXACT = re.compile(r"-?\d\.\d{16}e[-+]\d+")  # how a workbook's own numbers are passed on


def as_number(text: str, decimal: str) -> float:
    if not _EXACT.fullmatch(text):
        text = (
            re.sub(f"[{',' if decimal == '.' else '.'}{_GROUP}]", "", text)
            .replace(",", ".")
            .replace("\u2212", "-")
        )
    return float(text)
