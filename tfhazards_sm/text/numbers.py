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


def merges_ids(spellings: list[str], numbers: list[float], named_as_id: bool) -> bool:
    """Whether these are ids that would lose something as numbers, as 1700000000.10 beside 1700000000.1 would.

    Short decimals, such as 1.5 beside 1.50, are measurements.
    """
    if named_as_id and any(re.fullmatch(r"\d{7,}\.\d*[1-9]\d*|\+\d+", text) for text in spellings):
        return True
    first: dict[float, str] = {}
    for text, number in zip(spellings, numbers, strict=True):
        if (other := first.setdefault(number, text)) is not text:
            one, two = (
                re.sub(rf"[.,]0{{0,2}}$|[.,{_GROUP}](?=\d{{3}}\b)", "", each) for each in (text, other)
            )
            exact = _EXACT.fullmatch(text) or _EXACT.fullmatch(other)
            if one != two and not exact and (named_as_id or abs(number) >= 1e6):
                return True
    return False


def as_number(text: str, decimal: str) -> float:
    if not _EXACT.fullmatch(text):
        text = (
            re.sub(f"[{',' if decimal == '.' else '.'}{_GROUP}]", "", text)
            .replace(",", ".")
            .replace("\u2212", "-")
        )
    return float(text)
