import gc
import os
import random

# The matrices here are small, and test processes run side by side.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# Compiling leaves millions of objects alive, which each full collection would walk.
gc.set_threshold(100_000, 20, 100)

import numpy as np  # noqa: E402
import pytensor  # noqa: E402
import pytest  # noqa: E402
from harness import SEED  # noqa: E402

# PyMC would spend minutes on compiling its own helpers and constants to C.
pytensor.config.cxx = ""

# These files test how PyMC, PyTensor and ArviZ treat us, as the tests that are marked `contract` do. Only
# they run with `--slow=contract`. The others judge our own numerics and processes, which no version changes.
CONTRACT = {
    "arguments", "black_boxes", "decorator", "gate", "independence", "plots", "pymc_contract", "released_api",
    "saved_runs", "transforms",
}  # fmt: skip

FORKING = {"batches", "cache", "isolation", "repeats", "sample_until", "workers"}


def pytest_addoption(parser):
    parser.addoption(
        "--slow",
        choices=["none", "contract", "most", "all"],
        default="all",
        help="which of the slow tests to run",
    )


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        is_long, wanted = item.get_closest_marker("long"), config.getoption("slow")
        is_quick = not (is_long or item.get_closest_marker("slow"))
        if wanted != "contract":
            return is_quick or wanted == "all" or (wanted == "most" and not is_long)
        return item.get_closest_marker("contract") or (
            is_quick and item.path.stem[len("test_") :] in CONTRACT
        )

    left_out = {item for item in items if not is_wanted(item)}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = sorted((item for item in items if item not in left_out), key=_turn)


def _turn(item):
    """Forks are quick while a process is small. And the longest files go first, so that all end together."""
    return item.path.stem[len("test_") :] not in FORKING, -item.path.stat().st_size


def pytest_runtest_setup(item):
    """A generator that is given no seed gets one from the test's name, so that every failure repeats."""
    np.random.bit_generator.randbits = random.Random(f"{SEED} {item.nodeid}").getrandbits


@pytest.fixture(autouse=True, scope="module")
def _warm_before_forking(request):
    if request.path.stem[len("test_") :] in FORKING:
        import warmed  # noqa: F401


@pytest.fixture
def zarr_trace(monkeypatch):
    import numcodecs.pickles
    import zarr
    from pymc.backends.zarr import ZarrTrace

    # PyMC 5 pickles every step's state into the store and reads it back. This store is the test's own.
    monkeypatch.setattr(numcodecs.pickles, "ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    return ZarrTrace(zarr.storage.MemoryStore(), draws_per_chunk=10)
