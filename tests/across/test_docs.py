"""The code in the README and the docs runs, and prints what they show."""

import re
import runpy
from decimal import Decimal

import pytest
from helpers import ROOT

import tfhazards_sm as tfh

DOCS = runpy.run_path(str(ROOT / "docs" / "refresh.py"))
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def parts(text):
    """The words, and the numbers as printed. Times are the last column of a table headed so."""
    text = re.sub(r"(?<=Time \(s\)\n)-+\n(.+\n)+?(?====)", lambda m: re.sub(r"\S+\n", "\n", m[0]), text)
    text = re.sub(r"[=-]{3,}", "", text)
    return NUMBER.sub("#", text).split(), NUMBER.findall(text)


def differences(found, shown):
    """Whole numbers must be equal; others may differ by one in their last digit between machines."""
    (words, numbers), (shown_words, shown_numbers) = parts(found), parts(shown)
    assert words == shown_words
    wrong = []
    for now, then in zip(numbers, shown_numbers, strict=True):
        new, old = (Decimal(number.replace(",", "").rstrip(".")) for number in (now, then))
        step = Decimal(10) ** old.as_tuple().exponent
        if abs(new - old) > (0 if step == 1 and "e" not in then else step):
            wrong.append((now, then))
    return wrong


def test_a_wrong_figure_is_caught_but_not_a_time():
    shown = "Calls 1,200, edf 3.14\n  AIC  Time (s)\n-----\na  10.5  0.041\n=====\n"
    assert differences(shown.replace("0.041", "0.9").replace("3.14", "3.15"), shown) == []
    for old, new in (("1,200,", "1,201,"), ("3.14", "3.17"), ("10.5", "11.5")):
        assert differences(shown.replace(old, new), shown) == [(new, old)]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name in ("staffing.md", "comparing.md")))
        for page in DOCS["PAGES"]
        if "```" in page.read_text(encoding="utf-8")
    ],
    ids=lambda page: f"{page.parent.name}/{page.name}",
)
def test_page(page, tmp_path, request):
    shown = page.read_text(encoding="utf-8")
    if "sksurv" in shown:
        pytest.importorskip("sksurv")
    january = request.getfixturevalue("january_file") if "january.txt" in shown else None
    assert differences(DOCS["run_page"](page, tmp_path, january), shown) == []


def test_the_reference_covers_every_public_name():
    reference = (DOCS["ROOT"] / "docs" / "api.md").read_text(encoding="utf-8")
    names = {name for module in (tfh, tfh.baselines, tfh.datasets, tfh.queueing) for name in module.__all__}
    assert {name for name in names if f".{name}" not in reference} == set()
