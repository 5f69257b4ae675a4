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

# PyMC 5 would spend minutes on compiling its own helpers to C. The tests that start a process still do.
if pytensor.__version__.startswith("2."):
    pytensor.config.cxx = ""

# These judge our own numerics, which no version of PyMC changes. So `--slow=contract` leaves them out.
NUMERICS = "emulator factor kernels map modes tempering theorems tpcn transport warmup".split()  # noqa: SIM905


def pytest_addoption(parser):
    parser.addoption(
        "--slow", choices=["none", "contract", "all"], default="all", help="which of the slow tests to run"
    )


def pytest_collection_modifyitems(config, items):
    wanted = config.getoption("slow")
    slow = (item for item in items if item.get_closest_marker("slow") and wanted != "all")
    left_out = {item for item in slow if not (wanted == "contract" and item.get_closest_marker("contract"))}
    if wanted == "contract":
        left_out |= {item for item in items if item.path.stem.removeprefix("test_") in NUMERICS}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def pytest_runtest_setup(item):
    """A generator that is given no seed gets one from the test's name, so that every failure repeats."""
    np.random.bit_generator.randbits = random.Random(f"{SEED} {item.nodeid}").getrandbits


@pytest.fixture
def zarr_trace(monkeypatch):
    import numcodecs.pickles
    import zarr
    from pymc.backends.zarr import ZarrTrace

    # PyMC 5 pickles every step's state into the store and reads it back. This store is the test's own.
    monkeypatch.setattr(numcodecs.pickles, "ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    return ZarrTrace(zarr.storage.MemoryStore(), draws_per_chunk=10)
