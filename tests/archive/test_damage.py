"""Whatever a file holds, `load` gives a fit or our error, in bounded memory, and does nothing else."""

import contextlib
import io
import json
import random
import tracemalloc
import zipfile
from collections import Counter

import numpy as np
import pytest
import released
from helpers import FIXTURES, edited, members_of, packed

import tfhazards_sm as tfh

FILE = FIXTURES / "version-3" / "splines.tfh"
LONG, HUGE = {"$range": [0, 3_000_000, 1]}, {"$range": [0, 10**30, 1]}
MOST_MEMORY = 15e6


tfh.load(FILE)  # so that no import is counted as the memory of a load


def load_and_peak(file):
    """The fit or the error, and the most memory that it took."""
    tracemalloc.start()
    try:
        return tfh.load(file), tracemalloc.get_traced_memory()[1]
    except tfh.FileFormatError as error:
        return error, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_refused_cheaply(file, most=MOST_MEMORY):
    outcome, peak = load_and_peak(file)
    assert isinstance(outcome, tfh.FileFormatError)
    assert peak < most


def npy(shape, descr="<f8", data=b""):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": descr, "fortran_order": False, "shape": shape})
    return file.getvalue() + data


BOMBS = [
    LONG,
    HUGE,
    *({tag: LONG} for tag in ("$set", "$frozenset", "$tuple", "$dict", "$ordered")),
    {"$dict": [LONG]},
    {"$objects": [[3_000_000], LONG]},
    {"$objects": [LONG, []]},
    {"$index": [LONG, "int64"]},
    {"$series": [[], "int64", LONG]},
    {"$extension": [[1], [LONG, False]]},
    {"$extension": [["a"] * 50, "U9999999"]},
    {"$index": [[1] * 50, "(999,999)f8"]},
    {"$masked": [LONG, False, 0]},
    {"$extension": [[{"$decimal": "1e3000000000"}], "int64"]},
    {"$number": ["U9999999", "a"]},
    {"$pattern": ["(a)" * 300_000, 0]},
]


@pytest.mark.parametrize("value", BOMBS, ids=lambda value: json.dumps(value)[:30])
def test_a_constant_that_a_few_bytes_make_huge(value):
    assert_refused_cheaply(edited(FILE, variables={"k": value}))


@pytest.mark.parametrize(
    "value",
    [
        {"$objects": [[10**9, 0], []]},
        {"$index": [[{"$tuple": [0] * 3000}, *[{"$tuple": [0]}] * 3000], "object"]},
        [{"$range": [0, 100_000, 1]}] * 3000,
    ],
    ids=["empty rows", "ragged levels", "ranges"],
)
def test_a_constant_that_is_harmless_unless_it_is_spelt_out(value):
    outcome, peak = load_and_peak(edited(FILE, variables={"k": value}))
    assert (type(outcome), peak < MOST_MEMORY) == (tfh.TFHazardsResults, True)


@pytest.mark.parametrize(
    "array",
    [npy((10**9,)), npy((10**5, 10**5), data=bytes(80)), npy((1,), "<U99999999"), npy((10**12,), "|V0")],
)
def test_a_header_that_asks_for_more_than_the_array_holds(array):
    assert_refused_cheaply(packed(members_of(FILE) | {"arrays/0.npy": array}))


def test_json_and_formulas_that_pack_into_nothing():
    assert_refused_cheaply(edited(FILE, variables={"k": [[]] * 1_000_000}))
    assert_refused_cheaply(packed({"fit.json": json.dumps({"written_by": "a" * 45_000_000})}))
    assert_refused_cheaply(edited(FILE, formula="Surv(t, e) ~ dur(1) + I([" + "1," * 500_000 + "])"))


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_member_that_unpacks_to_more_than_it_states(method):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        archive.writestr("fit.json", bytes(40_000_000))
        archive.getinfo("fit.json").file_size = 100
    assert_refused_cheaply(file)


def test_a_large_grid_does_not_let_one_array_be_read_again_and_again():
    members = members_of(FILE) | {"big": npy((100_000,), data=bytes(800_000))}
    head = json.loads(members["fit.json"])
    head["duration"]["axis"]["width"] = 0.005
    head["variables"] = {"k": [{"$array": "big"}] * 200}
    assert_refused_cheaply(packed(members | {"fit.json": json.dumps(head)}))


def test_a_time_zone_that_is_not_known_here_is_named_when_it_is_needed():
    arrival = json.loads(members_of(FILE)["fit.json"])["arrival"]
    arrival["axis"]["tz"] = "Nowhere/Town"
    res = tfh.load(edited(FILE, arrival=arrival))
    with pytest.raises(tfh.DataError, match="time zone 'Nowhere/Town'"):
        res.predict(released.CALLER | {"arrival": ["2024-12-03 10:30+01:00"]}, times=[5])


JUNK = [
    None,
    True,
    0,
    1,
    2,
    -1,
    0.5,
    1e9,
    10**40,
    "",
    "s",
    "x",
    "open('marker', 'w')",
    [],
    [0],
    ["x"],
    {},
    {"x": None},
]
JUNK += [{"$float": "nan"}, {"$float": "inf"}, {"$tuple": []}, {"$tuple": [1, 2]}, {"$array": "fit.json"}]
JUNK += [*({"$array": f"arrays/{number}.npy"} for number in range(0, 12, 2)), *BOMBS[:-1]]


def places(value):
    """Each list or object, with a key of it."""
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        yield from places(item) if isinstance(item, dict | list) else ()


def damaged(file, rng):
    members, kind = members_of(file), rng.random()
    if kind < 0.08:
        content = bytearray(file.read_bytes())
        for _ in range(rng.randint(1, 3)):
            content[-rng.randint(1, min(len(content), 3000))] = rng.randrange(256)
        return io.BytesIO(content)
    if kind < 0.2:
        shape = tuple(rng.choice([0, 1, 2, 8, 30]) for _ in range(rng.randrange(4)))
        descr = rng.choice(["<f8", "<i8", "<M8[s]", "<U2", "|O", "<c8"])
        name = rng.choice([name for name in members if name != "fit.json"])
        return packed(members | {name: npy(shape, descr, bytes(8 * int(np.prod(shape))))})
    head = json.loads(members["fit.json"])
    holder, key = rng.choice(list(places(head)))
    if kind < 0.3:
        del holder[key]
    else:
        holder[key] = rng.choice(JUNK)
    return packed(members | {"fit.json": json.dumps(head)})


def use(res):
    str(res.summary())
    res.predict(released.CALLER, "survival", [7, 40])
    res.get_distribution(released.CALLER["arrival"][0], released.CALLER)
    res.conf_band("duration")
    res.save(io.BytesIO())


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
@pytest.mark.filterwarnings("ignore")
def test_any_damage_gives_a_fit_that_works_or_our_error(seed, deeds, tmp_path):
    rng, files, outcomes = random.Random(seed), sorted(FIXTURES.glob("version-*/*.tfh")), Counter()
    for tried in range(600):
        if tried >= 150 and outcomes[tfh.TFHazardsResults] >= 5:  # few damaged files still load
            break
        file = damaged(rng.choice(files), rng)
        content = file.getvalue()
        outcome, peak = load_and_peak(file)
        outcomes[type(outcome)] += 1
        if isinstance(outcome, tfh.TFHazardsResults):
            with contextlib.suppress(tfh.TFHazardsError):
                use(outcome)
        assert (peak < MOST_MEMORY, file.getvalue() == content) == (True, True)
    assert (deeds, list(tmp_path.iterdir())) == ([], [])
    assert min(outcomes[tfh.TFHazardsResults], outcomes[tfh.FileFormatError]) >= 5
