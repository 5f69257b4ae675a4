"""A program that stands beside a worker of `pm.sample`, and acts when that or its parent dies.

    python watch.py WORKER PARENT SENTINEL PIPE MESSAGE

Standard input closes when the worker dies. The program then writes MESSAGE, given in hexadecimal, to PIPE.
SENTINEL closes when the parent dies, and the program then kills the worker. A thread could do neither: it
dies with its process, and cannot run while a solver holds Python's lock.

It imports nothing of the package, so that it starts in milliseconds.
"""

import os
import select
import signal
import sys
from contextlib import suppress

_PERIOD = 0.5  # seconds between looks at the parent, since its other forks can hold the sentinel open


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError:
        return False
    return True


def _watch(worker: int, parent: int, sentinel: int, pipe: int, message: bytes) -> None:
    poll = select.poll()
    for each in (0, sentinel):
        poll.register(each, select.POLLIN)
    while not (closed := dict(poll.poll(1000 * _PERIOD))) and _is_alive(parent) and os.getppid() == worker:
        pass
    with suppress(OSError):
        if 0 in closed or os.getppid() != worker:
            os.write(pipe, message)
        else:
            os.kill(worker, signal.SIGKILL)


if __name__ == "__main__":
    worker, parent, sentinel, pipe = map(int, sys.argv[1:5])
    _watch(worker, parent, sentinel, pipe, bytes.fromhex(sys.argv[5]))
