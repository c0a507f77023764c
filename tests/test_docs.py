"""The code in the README and the docs runs, and prints what they show."""

import re
import runpy
from pathlib import Path

import pytest

import tfhazards_sm as tfh

DOCS = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "refresh.py"))
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def words(text):
    return NUMBER.sub("#", re.sub(r"[=-]{3,}", "", text)).split()


@pytest.mark.parametrize(
    "page",
    [page for page in DOCS["PAGES"] if "```" in page.read_text(encoding="utf-8")],
    ids=lambda page: f"{page.parent.name}/{page.name}",
)
def test_page(page, tmp_path, request):
    shown = page.read_text(encoding="utf-8")
    january = request.getfixturevalue("january_file") if "january.txt" in shown else None
    # Last digits, timings and counts of iterations differ between machines.
    assert words(DOCS["run_page"](page, tmp_path, january)) == words(shown)


def test_the_reference_covers_every_public_name():
    reference = (DOCS["ROOT"] / "docs" / "api.md").read_text(encoding="utf-8")
    names = {name for module in (tfh, tfh.baselines, tfh.datasets, tfh.queueing) for name in module.__all__}
    assert {name for name in names if f".{name}" not in reference} == set()
