"""Solvers in worker processes and threads: those that crash, hang, raise, or have pools of their own."""

import copyreg
import ctypes
import ctypes.util
import multiprocessing
import multiprocessing.pool
import os
import re
import resource
import signal
import subprocess
import sys
import threading
import time
import traceback
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial

import numba
import numpy as np
import psutil
import pymc as pm
import pytensor.tensor as pt
import pytest
from counted import model_of, ridge
from harness import SEED, assert_follows, sample, walk
from processes import assert_all_end, crash, forked, hang, in_time, result_of, wait_until
from scipy import stats

from pymc_ram import RAM, black_box, sample_on, sample_until
from pymc_ram._internals.numba.jit import cached
from pymc_ram._process import deadlocks, forking, workers
from pymc_ram._run import runner

HOOK = types.SimpleNamespace(run=None)


def my_solver(x):
    HOOK.run(x)
    return x


@cache
def normal():
    with pm.Model() as model:
        pm.Normal("y", black_box()(my_solver)(pm.Flat("x")), observed=0.0)
        return model, RAM(emulate=False, jumps=False)


def by_sample(draws=300, cores=2):
    return sample(*normal(), draws, 100, cores=cores)


def by_until(**options):
    model, step = normal()
    defaults = {"tune": 100, "chains": 2, "cores": 2, "random_seed": SEED, "progressbar": False}
    return sample_until(lambda: step, model=model, **defaults | options)


def failure_of(run, hook):
    def attempt():
        with pytest.raises(Exception) as caught:  # noqa: PT011
            run()
        return "".join(traceback.format_exception(caught.value))

    normal()
    HOOK.run = lambda x: x > 1 and hook()
    return in_time(attempt)


DIED = r"process died.*my_solver ended its process.*isolate=True"


@pytest.mark.parametrize("end", [lambda: ctypes.CDLL(None).exit(0), crash], ids=["exit", "crash"])
def test_a_worker_that_dies_is_explained(end):
    assert re.search(DIED, failure_of(by_sample, end))


def test_so_is_sys_exit_with_no_worker():
    assert "my_solver called sys.exit(0)" in failure_of(lambda: by_sample(cores=1), lambda: sys.exit(0))


def test_so_are_the_workers_of_sample_until():
    def attempt():
        with pytest.warns(UserWarning, match=DIED):
            return by_until().attrs["stop_reason"]

    normal()
    HOOK.run = lambda x: x > 1 and os._exit(0)
    assert in_time(attempt) == "dead_worker"


@pytest.mark.slow
def test_and_those_of_sample_on():
    def run():
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
            sample_on(executor, model=normal()[0], chains=1, progressbar=False)

    assert re.search(DIED, failure_of(run, lambda: os._exit(0)))


class NeedsTwo(Exception):
    def __init__(self, step, time):
        super().__init__(f"diverged in step {step}")


class HoldsALock(Exception):
    def __init__(self):
        self.lock = threading.Lock()

    def __str__(self):
        return f"diverged in step {7 + self.lock.locked()}"


def local_error():
    class Local(Exception):
        pass

    return Local("diverged in step 7")


@pytest.mark.parametrize("run", [by_sample, by_until])
@pytest.mark.parametrize("make", [lambda: NeedsTwo(7, 0.5), HoldsALock, local_error])
def test_an_exception_that_cannot_be_pickled_keeps_its_type_message_and_traceback(run, make, monkeypatch):
    def fail():
        raise make()

    monkeypatch.setitem(copyreg.dispatch_table, HoldsALock, Exception.__reduce__)  # as tblib would
    shown = failure_of(run, fail)
    assert shown.count(f"{type(make()).__name__}: diverged in step 7") == 2  # in the worker, and here
    assert "in my_solver" in shown


@pytest.mark.parametrize("ending", ["max_time", "interrupted", "killed"])
def test_a_run_whose_workers_hang_can_be_ended(ending, tmp_path, monkeypatch):
    def hang_at_once(x):
        (tmp_path / str(os.getpid())).touch()
        hang()

    def attempt():
        with pytest.warns(UserWarning, match="did not stop in time.*timeout"):
            return by_until(max_time=1e6, tune=0).attrs["stop_reason"]  # only one worker would tune

    def clock():
        """It jumps past the deadline once both workers hang."""
        return time.time() + 1e7 * (ending == "max_time" and len(os.listdir(tmp_path)) == 2)

    normal()
    HOOK.run = hang_at_once
    monkeypatch.setattr(runner, "time", types.SimpleNamespace(time=clock))
    monkeypatch.setattr(runner, "_LONGEST_WAIT", 0.1)
    with forked(attempt) as (script, connection):
        wait_until(lambda: len(os.listdir(tmp_path)) == 2, "the solver was not called")
        pids = [each.pid for each in psutil.Process(script.pid).children(recursive=True)]
        if ending != "max_time":
            os.kill(script.pid, signal.SIGKILL if ending == "killed" else signal.SIGINT)
        assert ending == "killed" or result_of(script, connection) == ending
        assert_all_end(pids)


def test_ctrl_c_in_tuning_tells_the_calls_and_the_best_point(caplog):
    seen = []

    def interrupt(x):
        seen.append(x)
        if len(seen) == 100:
            raise KeyboardInterrupt

    HOOK.run = interrupt
    with pytest.raises(KeyboardInterrupt):
        list(walk(normal()[1], {"x": np.array(20.0)}, 1, 1000))
    assert "100 calls so far" in caplog.text
    assert abs(float(caplog.text.split("{'x': ")[1].split("}")[0])) < 3


@pytest.mark.skipif(not ctypes.util.find_library("gomp"), reason="GNU's OpenMP is not installed")
def test_a_solver_that_has_used_openmp_before_the_fork():
    """Each call runs a parallel region on two threads, whose body is `getpid`."""
    gomp, body = ctypes.CDLL(ctypes.util.find_library("gomp")), ctypes.CDLL(None).getpid

    def run():
        before = {thread.id for thread in psutil.Process().threads()}
        HOOK.run(0.0)
        team = {thread.id for thread in psutil.Process().threads()} - before
        draws = by_sample().posterior["x"].values
        assert team
        assert team <= {thread.id for thread in psutil.Process().threads()}  # with their THREADPRIVATE data
        return draws

    normal()
    HOOK.run = lambda x: gomp.GOMP_parallel(body, None, 2, 0)
    assert_follows(in_time(run), stats.norm(), min_ess=100)


def test_a_solver_that_starts_a_pool():
    pids = set()

    def use_a_pool(x):
        if os.getpid() not in pids:
            pids.add(os.getpid())
            with multiprocessing.get_context("fork").Pool(1) as executor:
                assert executor.apply(abs, (-1,)) == 1

    normal()
    HOOK.run = use_a_pool
    assert_follows(in_time(lambda: by_sample().posterior["x"].values), stats.norm(), min_ess=100)


def keep_a_process_pool(pools):
    pools[:] = pools or [ProcessPoolExecutor(1, multiprocessing.get_context("fork"))]
    return pools[0].submit(os.getpid).result()


def test_one_that_opens_a_pool_in_the_worker_and_keeps_it():
    normal()
    HOOK.run = partial(lambda pools, x: pools or keep_a_process_pool(pools), [])
    assert_follows(in_time(lambda: by_sample().posterior["x"].values), stats.norm(), min_ess=100)


def test_a_worker_that_dies_with_its_pool_open(tmp_path):
    def die(x):
        (tmp_path / str(keep_a_process_pool(pools))).touch()
        os._exit(1)

    def attempt():
        with pytest.warns(UserWarning, match=DIED):
            reason = by_until().attrs["stop_reason"]
        assert_all_end(list(map(int, os.listdir(tmp_path))))
        return reason

    normal()
    HOOK.run, pools = die, []
    assert in_time(attempt) == "dead_worker"


def test_a_stopped_run_leaves_nothing_of_a_hung_shell(tmp_path):
    def attempt():
        with pytest.warns(UserWarning, match="interrupted"):
            return by_until(tune=0).attrs["stop_reason"]

    normal()
    HOOK.run = lambda x: subprocess.run("sleep 1000 & touch $!; wait", shell=True, cwd=tmp_path)
    with forked(attempt) as (script, connection):
        wait_until(lambda: len(os.listdir(tmp_path)) == 2, "the solver was not called")
        os.kill(script.pid, signal.SIGINT)
        assert result_of(script, connection) == "interrupted"
        assert_all_end(list(map(int, os.listdir(tmp_path))))


@pytest.mark.parametrize("isolate", [False, True])
@pytest.mark.slow
def test_one_that_keeps_a_pool_across_the_fork_is_told_what_to_do(isolate, tmp_path, monkeypatch):
    def run():
        my_solver(0.0)
        return black_box(isolate=True)(my_solver)(x := pt.dscalar()).eval({x: 0}) if isolate else by_sample()

    pools = []

    def keep_a_pool(x):
        pools[:] = pools or [multiprocessing.pool.ThreadPool(1)]
        pools[0].apply(abs, (x,))

    normal()
    HOOK.run = keep_a_pool
    monkeypatch.setattr(deadlocks, "_WAIT", 1.0)
    monkeypatch.setattr(deadlocks._log, "warning", (tmp_path / "told").write_text)
    with forked(run):
        wait_until(lambda: (tmp_path / "told").exists() and (tmp_path / "told").read_text(), "no warning")
    assert "my_solver in a forked process has not returned" in (tmp_path / "told").read_text()


def test_no_limit_is_set_on_mkl_after_a_fork():
    def library(name, layer):
        return types.SimpleNamespace(name=name, threading_layer=layer)

    controller = forking.ThreadpoolController._from_controllers(
        [library("mkl", "intel"), library("openblas", "pthreads")]
    )
    assert len(forking.limitable(controller)) == 2
    assert in_time(lambda: [each.name for each in forking.limitable(controller).lib_controllers]) == [
        "openblas"
    ]


def test_a_full_cache_folder_costs_only_the_compiling(tmp_path):
    def attempt():
        numba.config.CACHE_DIR = str(tmp_path)
        function = cached(lambda x: x + 1)
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
        return function(1)

    assert in_time(attempt) == 2


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.slow
def test_a_deterministic_under_nutpie(fails, caplog):
    pytest.importorskip("nutpie")
    state = np.zeros(3)

    @black_box(3)
    def path(x):
        """It lets other threads run while it keeps state, as SciPy's solvers do."""
        if fails and x > 1:
            raise ArithmeticError("too stiff")
        state[:] = x
        time.sleep(1e-4)
        return state * np.arange(3)

    def run():
        with pm.Model():
            pm.Deterministic("path", path(pm.Normal("x")))
            try:
                idata = pm.sample(300, tune=100, cores=2, chains=4, nuts_sampler="nutpie", random_seed=SEED)
            except BaseException:
                return caplog.text
        return idata.posterior["x"].values, idata.posterior["path"].values

    if fails:
        assert "ArithmeticError: too stiff" in in_time(run)
    else:
        x, found = in_time(run)
        np.testing.assert_array_equal(found, x[..., None] * np.arange(3))


def test_a_solvers_error_is_reported_though_the_forked_worker_goes_on_to_another_chain():
    assert "ZeroDivisionError" in failure_of(lambda: by_until(chains=6, tune=0), lambda: 1 / 0)


@pytest.mark.parametrize("options", [{}, {"batch": 2}], ids=["chains", "calls"])
def test_a_solver_whose_own_pool_breaks_has_not_killed_its_worker(options):
    def break_a_pool():
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
            executor.submit(os._exit, 1).result()

    def on_threads():
        with ThreadPoolExecutor(2) as threads:
            by_until(batch=2, cores=None, executor=threads, tune=0)

    for run in (lambda: by_until(tune=0, **options), *[on_threads] * bool(options)):
        assert "BrokenProcessPool" in failure_of(run, break_a_pool)


@pytest.mark.parametrize("options", [{"chains": 4}, {"batch": 8}], ids=["chains", "calls"])
def test_the_default_is_a_worker_for_each_cpu_that_the_process_was_given(options, monkeypatch, tmp_path):
    normal()
    HOOK.run = lambda x: (tmp_path / str(os.getpid())).touch()
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {5, 6, 7}, raising=False)
    in_time(lambda: by_until(cores=None, ess=100, **options).attrs["stop_reason"])
    assert 1 < len(os.listdir(tmp_path)) <= 3


def test_a_worker_that_hangs_in_its_fork_is_replaced(monkeypatch, tmp_path):
    def hang_once():
        if os.getpid() != script and not (tmp_path / "hung").exists():
            (tmp_path / "hung").touch()
            hang()

    def attempt():
        nonlocal script
        script = os.getpid()
        os.register_at_fork(before=hang_once)
        return black_box(isolate=True)(abs)(x := pt.dscalar()).eval({x: -2.0}, mode="FAST_COMPILE")

    script = 0
    monkeypatch.setattr(workers, "_FORK_SECONDS", 3.0)
    monkeypatch.setattr(workers, "_CLEAN_UP_SECONDS", 0.2)
    assert in_time(attempt) == 2
    assert (tmp_path / "hung").exists()


@pytest.mark.slow
def test_an_executor_that_was_forked_while_a_run_was_set_up_serves_another():
    def attempt():
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor, model_of(ridge):
            sample_until(batch=2, executor=executor, ess=50, rhat=1.2, tune=100, chains=1, progressbar=False)
            return sample_on(executor, draws=5, tune=5, chains=1, progressbar=False).posterior.sizes["draw"]

    assert in_time(attempt) == 5
