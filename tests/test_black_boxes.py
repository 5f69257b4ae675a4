"""Python Ops, and the fallback through Python."""

import os
import signal
import threading
import traceback

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_follows, positions, sample, walk
from models import Box, black_box, pair, standard_normal
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_ram import RAM
from pymc_ram._model import bridge

START = {"x": np.zeros(2)}
FALLBACK = "calls the log density through Python"


@pytest.fixture(scope="module", params=["compiled", "fallback"])
def _boxed(request):
    model, box = black_box()
    if request.param == "compiled":
        return model, box, RAM(model=model, emulate=False)
    with pytest.warns(UserWarning, match=FALLBACK):
        return model, box, RAM(model=model, emulate=False, compile_kwargs={"mode": "FAST_COMPILE"})


@pytest.fixture
def boxed(_boxed):
    _boxed[1].function, _boxed[1].calls = standard_normal, 0
    return _boxed


def test_every_call_is_counted_and_none_is_wasted(boxed):
    model, box, step = boxed
    idata = sample(model, step, 1000, 300, discard_tuned_samples=False)
    assert box.calls == idata.warmup_sample_stats["n_evals"].sum() + idata.sample_stats["n_evals"].sum()
    assert idata.sample_stats["n_evals"].max() <= 8
    assert idata.warmup_sample_stats["n_evals"][:, 10:20].max() <= 9  # the fast start, after the search
    assert_follows(idata.posterior["x"][..., 0], stats.norm())


def test_the_users_exception_and_traceback_come_through(boxed):
    class SolverFailed(Exception):
        pass

    def my_solver(x):
        if box.calls > 20:
            raise SolverFailed("stiff")
        return standard_normal(x)

    model, box, step = boxed
    box.function = my_solver
    with pytest.raises(SolverFailed, match="stiff") as caught:
        sample(model, step)
    assert "my_solver" in "".join(traceback.format_tb(caught.tb))


@pytest.mark.parametrize("at_call", [300, 2000])
def test_ctrl_c_stops_at_once_and_keeps_the_draws(boxed, at_call):
    def interrupted(x):
        if box.calls == at_call:
            os.kill(os.getpid(), signal.SIGINT)
        return standard_normal(x)

    model, box, step = boxed
    box.function = interrupted
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs start with it ignored
    idata = sample(model, step, tune=100, chains=1, discard_tuned_samples=False)
    kept = sum(idata[group].sizes["draw"] for group in ("posterior", "warmup_posterior") if group in idata)
    assert box.calls <= at_call + 12
    assert kept >= (at_call - 120) // 12
    groups = [group for group in ("sample_stats", "warmup_sample_stats") if group in idata]
    assert 0 < at_call - sum(idata[group]["n_evals"].sum() for group in groups) <= 12  # only the last draw's


def test_ctrl_c_is_a_keyboard_interrupt_wherever_it_lands(boxed):
    _, _, step = boxed
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)

    def interrupt_after(seconds):
        run = walk(step, START, 10_000, 0)
        next(run)
        signal.setitimer(signal.ITIMER_REAL, seconds)
        list(run)

    for seconds in np.linspace(1e-4, 2e-3, 100):
        with pytest.raises(KeyboardInterrupt):
            interrupt_after(seconds)
    signal.signal(signal.SIGALRM, previous)


def test_an_op_may_keep_and_change_its_input_and_return_a_float(boxed):
    seen = []

    def careless(x):
        seen.append((x, x + 1))
        value = float(standard_normal(x))
        x += 1
        return value

    _, box, step = boxed
    box.function = careless
    assert_follows(positions(step, START, 1000, 200)[..., 1], stats.norm())
    assert all((kept == expected).all() for kept, expected in seen)


def test_a_result_of_the_wrong_shape_is_named(boxed):
    _, box, step = boxed
    box.function = lambda x: x
    with pytest.raises(TypeError, match=r"Box returned shape \(2,\)"):
        list(walk(step, START, 1))


@pytest.mark.slow
@pytest.mark.contract
def test_an_op_that_cannot_be_pickled_samples():
    lock = threading.Lock()

    @wrap_py([pt.dvector], [pt.dscalar, pt.lvector])
    def locked(x):
        with lock:
            return standard_normal(x), [1, 2]

    with pm.Model() as model:
        value, weights = locked(pm.Flat("x", shape=2))
        pm.Potential("box", value * weights.sum())
        step = RAM()
    assert_follows(sample(model, step, tune=300).posterior["x"][..., 0], stats.norm(0, 3**-0.5))


def test_a_solver_that_several_terms_share_is_called_once():
    box = Box(standard_normal)
    with pm.Model():
        value = box(pm.Flat("x", shape=2))
        pm.Potential("first", value)
        pm.Normal("second", value, observed=0.0)
        step = RAM()
    assert sum(draw["n_evals"] for _, draw in walk(step, START, 10)) == box.calls


def test_without_pytensors_numba_function_the_fallback_gives_the_same_chain(monkeypatch):
    model, _ = black_box()
    expected = positions(RAM(model=model), START, 50, 50)

    def missing(self, function):
        raise AttributeError("no jit_fn")

    monkeypatch.setattr(bridge.NativeBridge, "__init__", missing)
    with pytest.warns(UserWarning, match=f"{FALLBACK}.*no jit_fn"):
        step = RAM(model=model)
    np.testing.assert_allclose(positions(step, START, 50, 50), expected)


def test_a_mode_in_compile_kwargs_is_used():
    with pytest.warns(UserWarning, match=f"{FALLBACK}.*FAST_COMPILE"):
        RAM(model=pair(), compile_kwargs={"mode": "FAST_COMPILE"})
