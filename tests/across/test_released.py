"""What a release offered, every later one offers: its names, its arguments and its files."""

import json
import pkgutil
import zipfile

import numpy as np
import pytest
import released
from helpers import FIXTURES

import tfhazards_sm as tfh

RELEASES = pytest.mark.parametrize("file", sorted(FIXTURES.glob("interface-*.json")), ids=lambda f: f.stem)
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def recorded(file, kind):
    # By default the covariance now allows for days, as the narrower one was wrong for dated calls.
    text = file.read_text().replace(
        '"cov_type", "KEYWORD_ONLY", "\'nonrobust\'"', '"cov_type", "KEYWORD_ONLY", "None"'
    )
    found = json.loads(text).items()
    return {key.removeprefix(kind): value for key, value in found if key.startswith(kind)}


def breaks(then, now):
    """The arguments for which a call that fitted `then` would fail, or mean something else, `now`."""
    positional = [item for item in then if item[1] in BY_POSITION]
    places = [list(item[:2]) for item in now]
    moved = [
        item[0] for place, item in enumerate(positional) if places[place : place + 1] != [list(item[:2])]
    ]
    defaults = {name: default for name, _, default in now}
    # Every call gave a required argument, so none meets the default that it may have gained.
    changed = [
        name
        for name, _, default in then
        if name not in defaults or default not in ("required", defaults[name])
    ]
    known = {item[0] for item in then}
    required = [
        n for n, kind, default in now if n not in known and default == "required" and "VAR" not in kind
    ]
    return sorted({*moved, *changed, *required})


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2: 0, []),
        (lambda a, d=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a=0, b=1, *, c=2: 0, []),
        (lambda a, b, *, c=2: 0, ["b"]),
        (lambda z, b=1, *, c=3: 0, ["a", "c", "z"]),
    ],
)
def test_what_counts_as_a_break(now, broken):
    assert breaks(released.arguments(lambda a, b=1, *, c=2: 0), released.arguments(now)) == broken


@RELEASES
def test_import_paths_and_arguments(file):
    for path in recorded(file, "paths")[""]:
        assert pkgutil.resolve_name(path).__name__ == path.rpartition(".")[2]
    broken = {
        path: breaks(then, released.arguments(pkgutil.resolve_name(path)))
        for path, then in recorded(file, "call ").items()
    }
    assert {path: names for path, names in broken.items() if names} == {}


@RELEASES
def test_attributes_columns_flags_and_files(file):
    now = released.names()
    for key, then in recorded(file, "names ").items():
        assert [name for name in now[key] if name in then] == then, key


@pytest.mark.parametrize(
    "file", sorted(FIXTURES.glob("version-*/*.tfh")), ids=lambda f: f"{f.parent.name}/{f.stem}"
)
def test_saved_fits_give_the_figures_recorded_before_they_were_saved(file, tmp_path):
    tfh.load(file).save(tmp_path / "again.tfh")
    for res in map(tfh.load, (file, tmp_path / "again.tfh")):
        found = released.figures(res)
        for name, values in json.loads(file.with_suffix(".json").read_text()).items():
            np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-12, err_msg=name)
        assert f"{res.aic:,.1f}" in str(res.summary())


@pytest.mark.parametrize("name", released.SAVED)
def test_the_newest_format_is_written_key_for_key_as_its_fixtures_are(name, tmp_path):
    fixture = max(FIXTURES.glob(f"version-*/{name}.tfh"))
    tfh.load(fixture).save(tmp_path / "again.tfh")
    then, now = (
        json.loads(zipfile.Path(f, "fit.json").read_text()) for f in (fixture, tmp_path / "again.tfh")
    )
    assert now | {"written_by": None} == then | {"written_by": None}
