import gc
import os
import sys

import matplotlib
import numpy as np
import pytest
from helpers import JANUARY, MONTHS, SHARED, SMALL, month_with_night_calls, small_hazard
from hypothesis import settings

import tfhazards_sm as tfh

# pytest's workers already fill the cores. They inherit these, and so start no threads or processes unasked.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=250)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector the libraries' objects, which it would walk again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def shared():
    """Reference files and the real calls, which are not part of the repository."""
    if not (SHARED / "reference").is_dir():
        if "TFHAZARDS_SHARED" in os.environ:
            pytest.fail(f"TFHAZARDS_SHARED is {SHARED}, which holds no reference files")
        pytest.skip("needs the reference files and the real calls; set TFHAZARDS_SHARED")
    return SHARED


@pytest.fixture(scope="session")
def january_file(shared):
    return shared / "data" / "anonymous-bank-1999-01.txt.gz"


@pytest.fixture(scope="session")
def january(january_file):
    return tfh.datasets.load_anonymous_bank(january_file)


@pytest.fixture(scope="session", params=MONTHS)
def month(request):
    """Each real month as it is, night calls and all; and a made-up one, which needs no files."""
    if request.param == "simulated":
        return month_with_night_calls()
    folder = request.getfixturevalue("shared") / "data"
    return tfh.datasets.load_anonymous_bank(folder / f"anonymous-bank-1999-{request.param}.txt.gz")


@pytest.fixture(scope="session")
def january_patience(january):
    return tfh.TFHazards.from_formula(JANUARY.format("abandoned"), january).fit()


@pytest.fixture(scope="session")
def truths(shared):
    names = ("smooth", "peaks", "rank2")
    return {name: np.loadtxt(shared / "reference" / f"truth-{name}.csv", delimiter=",") for name in names}


@pytest.fixture(scope="session")
def calls():
    """6,000 calls on an 8 x 30 grid, with log hazard ratios of 0.4 for x and -0.5 for group b."""
    rng = np.random.default_rng(1)
    x, group = rng.normal(1, 1, 6000), rng.choice(["a", "b", "c"], 6000)
    frame = tfh.datasets.simulate_from_hazard(
        small_hazard(),
        6000,
        rng,
        interval="1h",
        width=2,
        censoring_mean=50,
        days=10,
        relative_risk=np.exp(0.4 * x - 0.5 * (group == "b")),
    )
    return frame.assign(x=x, group=group)


@pytest.fixture(scope="session")
def res(calls):
    return tfh.TFHazards.from_formula(SMALL, calls).fit()


@pytest.fixture(scope="session")
def res_x(calls):
    return tfh.TFHazards.from_formula(SMALL + " + x + C(group)", calls).fit()


_DEEDS = (
    "subprocess.",
    "socket.",
    "shutil.",
    "tempfile.",
    "os.system",
    "os.fork",
    "os.posix_spawn",
)
_DEEDS += ("os.mkdir", "os.remove", "os.rename", "os.rmdir", "os.chdir")
_watching = []


def _audit(event, args):
    if _watching and "__pycache__" not in str(args[:1]):
        writes = event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR)
        if writes or event.startswith(_DEEDS):
            _watching[0].append((event, args[:1]))


@pytest.fixture(scope="session")
def _audited():
    sys.addaudithook(_audit)


@pytest.fixture
def deeds(_audited, tmp_path, monkeypatch):
    """The files written and processes started during a test, as the interpreter itself reports them."""
    monkeypatch.chdir(tmp_path)
    _watching.append(found := [])
    yield found
    _watching.clear()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
