"""Running what may hang or crash in a process that the test starts, and ends under a time limit."""

import ctypes
import faulthandler
import multiprocessing
import os
import signal
import time
import traceback
from contextlib import contextmanager, suppress

import psutil

LIMIT = 180  # seconds
QUICK_START = os.environ | {
    "PYTENSOR_FLAGS": "cxx=,mode=FAST_COMPILE"
}  # PyMC then compiles nothing of its own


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
