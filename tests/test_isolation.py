"""`black_box(timeout=, isolate=)`, and solvers that end their process or hang without it."""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import time
import traceback
import types
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_follows, messages, sample, walk
from processes import LIMIT, QUICK_START, assert_all_end, crash, forked, hang, in_time, is_running, wait_until
from rich.console import Console
from rich.live import Live
from scipy import stats

from pymc_ram import RAM, black_box
from pymc_ram._blackbox import store
from pymc_ram._process.isolation import Isolation

LIBC = ctypes.CDLL(None)  # which cannot be pickled
ENDINGS = {
    "exit in C": (lambda: LIBC.exit(0), "exit status 0"),
    "sys.exit": (lambda: sys.exit(3), "exit status 3"),
    "segmentation fault": (crash, "signal 11"),
    "out of memory": (lambda: os.kill(os.getpid(), signal.SIGKILL), "signal 9"),
}


def compiled(function, shape=(), **options):
    return pytensor.function(
        [x := pt.dscalar()], black_box(shape, **options)(function)(x), mode="FAST_COMPILE"
    )


@pytest.mark.parametrize("name", ENDINGS)
def test_a_crash_is_an_error_and_the_process_is_replaced(name):
    def solve(x):
        return end() if x > 0 else os.getpid()

    end, complaint = ENDINGS[name]
    function = compiled(solve, isolate=True)
    first = function(0.0)
    assert function(-1.0) == first != os.getpid()
    with pytest.raises(ChildProcessError, match=rf"solve\(1.0\).*{complaint}"):
        function(1.0)
    assert function(0.0) not in (first, os.getpid())
    assert np.isnan(compiled(solve, isolate=True, catch=ChildProcessError)(1.0))


def test_a_kill_from_outside_costs_no_result(tmp_path):
    def solve(x):
        if x > 0 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGTERM)
        return [x, os.getpid()]

    function = compiled(solve, 2, isolate=True, catch=ChildProcessError)
    assert function(1.0)[0] == 1
    psutil.Process(int(function(0.0)[1])).kill()  # between calls
    assert function(2.0)[0] == 2


def start_children_and_hang(folder):
    """One stays in the process group, one leaves it, and one loses its parent too."""
    children = [subprocess.Popen(["sleep", "1000"], start_new_session=new).pid for new in (False, True)]
    orphan = subprocess.check_output("sleep 1000 >/dev/null & echo $!", shell=True, start_new_session=True)
    (folder / "part").write_text(" ".join(map(str, [os.getpid(), os.getppid(), *children, int(orphan)])))
    (folder / "part").replace(folder / "pids")
    hang()


def pids_in(folder):
    wait_until((folder / "pids").exists, "the solver was not called")
    return list(map(int, (folder / "pids").read_text().split()))


def test_a_timeout_ends_the_call_with_all_its_children(tmp_path):
    def attempt():
        function = compiled(lambda x: start_children_and_hang(tmp_path) if x else 7, timeout=2)
        with pytest.raises(TimeoutError, match="2.0 s"):
            function(1.0)
        return list(filter(is_running, pids_in(tmp_path))), function(0.0)

    assert in_time(attempt) == ([], 7)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_nothing_outlives_the_caller(tmp_path, number):
    with forked(lambda: compiled(lambda x: start_children_and_hang(tmp_path), isolate=True)(1.0)) as (
        caller,
        _,
    ):
        pids = pids_in(tmp_path)
        os.kill(caller.pid, number)
        assert_all_end(pids)


def test_an_exception_comes_through_and_can_be_caught():
    class Stiff(Exception):
        def __init__(self, x, *, steps):
            super().__init__(f"too stiff at {x}")
            self.steps, self.solver = steps, LIBC

    def my_solver(x):
        raise Stiff(x, steps=500)

    with pytest.raises(Stiff, match="too stiff at 2.0") as caught:
        compiled(my_solver, isolate=True)(2.0)
    assert caught.value.steps == 500
    assert "in my_solver" in "".join(traceback.format_exception(caught.value))
    assert np.isnan(compiled(my_solver, isolate=True, catch=Stiff)(2.0))


def test_each_use_sees_the_globals_as_they_are_then():
    settings = types.SimpleNamespace(gain=1)
    result = black_box(isolate=True)(lambda x, power: settings.gain * x**power)
    outputs = [result(x := pt.dscalar(), 1), result(x, 2)]
    for settings.gain in (1, 10):
        assert pytensor.function([x], outputs, mode="FAST_COMPILE")(3.0) == [
            3 * settings.gain,
            9 * settings.gain,
        ]


def test_threads_each_get_their_own_results():
    op = black_box(isolate=True)(lambda x: time.sleep(0.002) or 2 * x)(pt.dscalar()).owner.op
    with ThreadPoolExecutor(3) as threads:
        results = threads.map(lambda x: op.answer([np.array(x)]).outputs[0], np.arange(60.0))
    assert list(results) == list(2 * np.arange(60.0))


def test_the_cache_replays_a_timeout_under_the_same_limit_only(tmp_path):
    def run(**options):
        return compiled(solve, cache=tmp_path / "calls.db", **options)

    def solve(x):
        time.sleep(x * (tmp_path / "busy").exists())
        return x

    assert run()(0.0) == 0
    (tmp_path / "busy").touch()
    assert np.isnan(run(timeout=0.5, catch=TimeoutError)(100.0))
    (tmp_path / "busy").unlink()
    assert np.isnan(run(timeout=0.5, catch=TimeoutError)(100.0))
    assert run(timeout=9, catch=TimeoutError)(100.0) == run()(100.0) == 100
    assert run(timeout=9, catch=TimeoutError)(0.0) == 0
    assert store.at(tmp_path / "calls.db").length() == 3


def test_a_timeout_at_the_start_is_not_what_the_cache_keeps(tmp_path):
    calls = []

    @black_box(catch=TimeoutError, cache=tmp_path / "calls.db")
    def solve(x):
        calls.append(x)
        if len(calls) == 1:
            raise TimeoutError
        return x

    with pm.Model() as model:
        pm.Normal("y", solve(pm.Normal("x")), observed=0.0)
        run = list(walk(RAM(), model.initial_point(), 5, 100))
    assert run[-2][1]["emulator_share"] > 0


@pytest.mark.slow
def test_a_stored_crash_that_does_not_repeat_is_tried_again(tmp_path):
    def solve(x):
        return LIBC.exit(2) if (tmp_path / "leaking").exists() else x

    options = {"cache": tmp_path / "calls.db", "isolate": True, "catch": ChildProcessError}
    assert (function := compiled(solve, **options))(1.0) == 1
    (tmp_path / "leaking").touch()
    assert np.isnan([function(2.0), function(3.0)]).all()
    (tmp_path / "leaking").unlink()
    assert list(map(compiled(solve, **options), (1.0, 2.0, 3.0))) == [1, 2, 3]


def test_a_solver_can_print_beside_a_progress_bar():
    def attempt():
        function = compiled(lambda x: print(x) or x, isolate=True)
        with Live(console=Console(force_terminal=True)) as live, ThreadPoolExecutor(1) as thread:
            thread.submit(live._lock.acquire).result()  # as when it draws
            result = function(1.0)
            thread.submit(live._lock.release).result()
        return result

    assert in_time(attempt) == 1


@pytest.mark.parametrize("method", ["spawn", None])
def test_the_scripts_start_method_holds_in_a_worker_whose_libraries_have_threads(method, monkeypatch):
    def in_worker():
        isolation = pickle.loads(sent)
        before = isolation.start_method()
        with ThreadPoolExecutor(1) as kept:
            kept.submit(abs, 0)
            return before, isolation.start_method()

    with monkeypatch.context() as patch:
        patch.setattr("multiprocessing.get_start_method", lambda **_: method)
        sent = pickle.dumps(Isolation("solve", None))
    assert in_time(in_worker) == ("fork", method or "fork")


HOOK = types.SimpleNamespace(run=None)


@cache
def fragile():
    """A standard normal. `HOOK.run` is called with x."""

    def my_solver(x):
        HOOK.run(x)
        return x

    with pm.Model() as model:
        solve = black_box(timeout=1, catch=(TimeoutError, ChildProcessError))(my_solver)
        pm.Normal("y", solve(pm.Normal("x", 0, 2**0.5)), 2**0.5, observed=0.0)
        return model, RAM()


def test_a_crash_at_the_starting_point_is_named():
    HOOK.run = lambda x: os._exit(4)
    with pytest.raises(pm.exceptions.SamplingError, match="my_solver raised ChildProcessError.*status 4"):
        list(walk(fragile()[1], {"x": np.zeros(())}, 1))


@pytest.mark.slow
def test_a_run_in_workers_goes_on_past_crashes():
    model, step = fragile()
    HOOK.run = lambda x: x > 2 and os._exit(0)
    draws = in_time(lambda: sample(model, step, 400, 50, cores=2).posterior["x"].values)
    assert_follows(draws, stats.truncnorm(-np.inf, 2))
    assert draws.max() <= 2


@pytest.mark.parametrize("is_inside", [False, True])
@pytest.mark.slow
def test_a_warning_says_if_timeouts_fell_inside_the_posterior(tmp_path, is_inside):
    def hang_once(x):
        if (tmp_path / "armed").exists():
            (tmp_path / "armed").unlink()
            hang()

    def warnings():
        run, told = walk(fragile()[1], {"x": np.zeros(())}, 100, 100), []
        for i, draw in enumerate(run):
            told += messages([draw])
            if i == (170 if is_inside else 0):
                (tmp_path / "armed").touch()
        return " ".join(told)

    HOOK.run = hang_once
    fragile()
    told = in_time(warnings)
    assert "raised TimeoutError" in told
    assert ("timeouts fell inside the posterior" in told) == is_inside


@pytest.mark.parametrize("groups", [None, 0])
@pytest.mark.long
def test_blocks_go_on_through_the_timeouts_of_a_busy_machine(groups, tmp_path):
    """They also strike at a chain's own point, which it cannot reject."""
    rng, draws = np.random.default_rng(SEED), []

    @black_box(2, catch=TimeoutError, cache=tmp_path / "calls.db" if groups == 0 else None)
    def solve(x):
        if rng.random() < (1.0 if groups is None and 100 <= len(draws) < 105 else 0.02):
            raise TimeoutError
        return x

    with pm.Model() as model:
        x, other = pm.Flat("x", shape=2), pm.Normal("other")
        pm.Normal("y", solve(x) + other, observed=np.zeros(2))
        options = {"adapt": "never", "cov": 2.0, "steps_per_draw": 4}
        step = pm.CompoundStep(
            [RAM([x], groups=groups, rng=SEED, **options), RAM([other], rng=SEED + 1, **options)]
        )
    point = model.initial_point()
    while len(draws) < 1500:
        if len(draws) == 100:  # so that both blocks must evaluate their own point
            point = {name: value + 0.1 for name, value in point.items()}
        draws.append(point := step.step(point)[0])
    assert_follows([[each["x"][0] + each["other"] for each in draws[200:]]], stats.norm())


def test_nothing_outlives_a_killed_run(tmp_path):
    def hang_in_one_worker(x):
        if x > 1 and not (tmp_path / "begun").exists():
            (tmp_path / "begun").touch()
            start_children_and_hang(tmp_path)

    (model, step), HOOK.run = fragile(), hang_in_one_worker
    with forked(lambda: sample(model, step, 10**5, chains=3, cores=2)) as (script, _):
        pids = pids_in(tmp_path) + [each.pid for each in psutil.Process(script.pid).children(recursive=True)]
        os.kill(script.pid, signal.SIGKILL)
        assert_all_end(pids)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spawn", pytest.param("forkserver", marks=pytest.mark.long)])
def test_a_script_whose_workers_are_not_forked(method, tmp_path):
    command = [
        sys.executable,
        Path(__file__).with_name("unforked.py"),
        method,
        str(SEED),
        tmp_path / "draws.npy",
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * LIMIT, env=QUICK_START)
    assert_follows(np.load(tmp_path / "draws.npy"), stats.truncnorm(-np.inf, 2), min_ess=100)
    assert (tmp_path / "draws.npy.crashed").exists()
    assert all(part in done.stderr for part in ("Unbalanced: off by 0.25", "in solve", "Chain")), done.stderr
