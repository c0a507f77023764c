"""A line break in a user's text starts no row, and no cell starts a formula, in any CSV."""

import csv
import io

import pytest
from helpers import SMALL, model

import tfhazards_sm as tfh
from tfhazards_sm.cli.folder import write_fit


def cells(text):
    return [cell for row in csv.reader(io.StringIO(text, newline="")) for cell in row]


@pytest.mark.parametrize("level", ["z\r=2+2", "\r=2+2", 'z\r\n@SUM(1)\r"+1', "\n=2+2"])
def test_a_level_stays_one_cell_of_text(calls, level, tmp_path):
    frame = calls[:1500].assign(group=calls.group.replace({"b": level}))
    res = model(SMALL + " + C(group)", frame).fit()
    comparison = tfh.compare(res, names=[level], folds=2)
    groups = tfh.fit_groups(SMALL, frame, "group")
    texts = [each.summary().as_csv() for each in (groups, comparison)]
    texts += [groups.summary().tables[1].as_csv()]
    if level > "a":  # any other is the reference level, which has no row
        write_fit(tmp_path, res, "", comparison=comparison)
        texts += [each.summary().as_csv() for each in (res, res.bootstrap(3, seed=0))]
        texts += [(tmp_path / name).read_bytes().decode() for name in ("effects.csv", "comparison.csv")]
    for text in texts:
        assert any(level in cell for cell in cells(text))
        assert [cell for cell in cells(text) if cell.lstrip().startswith(("=", "@", "+"))] == []
