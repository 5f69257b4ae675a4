"""Running what may hang or crash in a process that the test starts, and ends under a time limit."""

import ctypes
import faulthandler
import multiprocessing
import multiprocessing.forkserver
import os
import runpy
import signal
import sys
import time
import traceback
from contextlib import contextmanager, suppress
from functools import cache
from unittest import mock

import psutil

LIMIT = 180  # seconds
QUICK_START = os.environ | {
    "PYTENSOR_FLAGS": "cxx=,mode=FAST_COMPILE"
}  # PyMC then compiles nothing of its own


@cache
def unforked():
    """A context whose workers get all by pickle, as spawned ones do. Those take ten seconds each to start."""
    (context := multiprocessing.get_context("forkserver")).set_forkserver_preload(["conftest", "warmed"])
    path = os.pathsep.join([os.path.dirname(__file__), *sys.path])
    with mock.patch.dict(os.environ, PYTHONPATH=path):
        multiprocessing.forkserver.ensure_running()
    return context


def dask_cluster():
    """Two worker processes on loopback."""
    import dask
    from distributed import LocalCluster

    dask.config.set({"distributed.worker.multiprocessing-method": unforked().get_start_method()})
    return LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")


@contextmanager
def forked(function):
    """Yield a fork that runs the function, and the connection on which its result or traceback comes."""

    def run():
        os.setsid()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            theirs.send((True, function()))
        except BaseException:
            theirs.send((False, traceback.format_exc()))

    ours, theirs = multiprocessing.Pipe()
    (process := multiprocessing.get_context("fork").Process(target=run)).start()
    theirs.close()
    try:
        yield process, ours
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.join()


def result_of(process, connection):
    """The process must also exit by itself."""
    assert connection.poll(LIMIT), "it hangs"
    has_returned, result = connection.recv()
    assert has_returned, result
    wait_until(lambda: not process.is_alive(), "it does not exit")
    return result


def in_time(function):
    with forked(function) as started:
        return result_of(*started)


def run_script(arguments):
    """For a fork."""
    sys.argv = arguments
    runpy.run_path(arguments[0], run_name="__main__")


def wait_until(holds, complaint):
    end = time.monotonic() + LIMIT
    while not holds():
        assert time.monotonic() < end, complaint
        time.sleep(0.02)


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_all_end(pids):
    try:
        wait_until(lambda: not any(map(is_running, pids)), "a process was left behind")
    finally:
        for pid in filter(is_running, pids):
            os.kill(pid, signal.SIGKILL)


def crash():
    faulthandler.disable()  # pytest's would print a page
    ctypes.string_at(0)


def hang():
    """In C, holding Python's lock, and deaf to Ctrl-C."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    ctypes.PyDLL(None).sleep(10 * LIMIT)
