"""What only a process of its own can show: a terminal's Ctrl-C, empty caches, and Numba switched off."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pymc as pm
import pytest
from processes import QUICK_START

pytestmark = pytest.mark.slow


def python(script, **environment):
    return subprocess.Popen(
        [sys.executable, "-u", "-c", script], cwd=Path(__file__).parent, env={**QUICK_START, **environment},
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True,
    )  # fmt: skip


def output_of(process):
    try:
        output = process.communicate(timeout=300)[0]
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, output
    return output


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_at_a_terminal_returns_the_draws_so_far(cores):
    """The signal comes from outside, to the whole process group, while compiled code runs."""
    process = python(f"""
import signal, pymc as pm, numpy as np
from models import pair
from pymc_ram import RAM
from pymc_ram import proposal_cov

def announce(trace, draw):
    if draw.draw_idx == 150 and draw.chain == 0:
        print("sampling")

signal.signal(signal.SIGINT, signal.default_int_handler)
with pair():
    idata = pm.sample(
        100_000, tune=100, step=RAM(steps_per_draw=5_000), chains={cores}, cores={cores}, callback=announce,
        progressbar=False, compute_convergence_checks=False,
    )
assert 0 < idata.posterior.sizes["draw"] < 100_000 and np.isfinite(proposal_cov(idata)).all()
print("kept")
""")
    assert "sampling\n" in iter(process.stdout.readline, "")
    os.killpg(process.pid, signal.SIGINT)
    assert output_of(process).endswith("kept\n")


def test_only_the_first_run_says_that_it_compiles(tmp_path):
    script = "from pymc_ram._model import replay; replay.compile_early(); replay.Program([])"
    counts = [output_of(python(script, NUMBA_CACHE_DIR=str(tmp_path))).count("Compiling") for _ in range(2)]
    assert counts == [1, 0]


def test_a_model_with_a_solver_rounds_alike_with_empty_and_with_full_compile_caches(tmp_path):
    """Otherwise a first run that is killed could not be replayed."""
    script = """
import numpy as np, pymc as pm
from harness import walk
from pymc_ram import RAM
from pymc_ram import black_box

with pm.Model() as model:
    v = pm.Normal("v", 0, 3)
    x = pm.Normal("x", black_box()(np.tanh)(v), pm.math.exp(v / 2), shape=9)
    pm.Normal("y", x, 1.7, observed=np.arange(9.0))
    start = {"v": np.array(0.0), "x": np.zeros(9)}
    step = RAM(emulate=False, initial_point=start)
print("RESULT", [float(draw["lp"]) for _, draw in walk(step, start, 100)])
"""
    flags = f"base_compiledir={tmp_path},cxx=,mode=FAST_COMPILE"
    cold, warm = (output_of(python(script, PYTENSOR_FLAGS=flags)).split("RESULT")[1] for _ in range(2))
    assert cold == warm


def test_numba_can_be_switched_off():
    """PyMC 6 itself then needs another default linker, for its trace."""
    script = """

from harness import assert_follows, sample
from models import black_box, hierarchy, hierarchy_posterior
from scipy import stats
from pymc_ram import RAM
from pymc_ram import TemperedRAM

model, _ = black_box()
with model:
    steps = RAM(), TemperedRAM(levels=2, steps_per_draw=4)
for step in steps:
    assert_follows(sample(model, step, 300, 100, 1).posterior["x"][..., 0], stats.norm(), min_ess=40)
with hierarchy() as model:
    steps = [RAM([model["theta"]], groups="subject"), RAM([model["mu"]])]
mean, sd, _ = hierarchy_posterior()
assert_follows(sample(model, steps, 400, 100, 1).posterior["mu"], stats.norm(mean[0], sd[0]), min_ess=40)
"""
    flags = "cxx=" if pm.__version__.startswith("5.") else "linker=cvm,cxx="
    assert "NUMBA_DISABLE_JIT is set" in output_of(
        python(script, NUMBA_DISABLE_JIT="1", PYTENSOR_FLAGS=flags)
    )
