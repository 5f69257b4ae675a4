"""Sending a function to workers: pickling it even if a script defined it, and sending a large one once."""

import io
import pickle
import threading
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import cloudpickle
from pytensor.compile.ops import FromFunctionOp

from .supervisor import Raised, Returned, attempt

_SMALL_BYTES = 100_000  # a smaller pickle goes with every task, which is quicker than asking for it
# An executor's worker is never told that a run has ended, so it keeps the functions of this many runs.
_KEPT_RUNS = 3
# This process's parcels by key. A thread or a fork finds its function here, with no pickling.
_OWN: "WeakValueDictionary[str, Parcel]" = WeakValueDictionary()
_RECEIVED: dict[str, dict[str, Callable[[Any], Any]]] = {}  # unpickled functions, by run and key


class _Pickler(cloudpickle.Pickler):
    """A cloudpickle pickler that stores `wrap_py` Ops by value."""

    def reducer_override(self, value: object) -> Any:
        # PyTensor pickles `wrap_py` Ops by name, which fails for one that a script or notebook defines.
        if type(value) is FromFunctionOp:
            return object.__new__, (FromFunctionOp,), vars(value)
        return super().reducer_override(value)


def pickled(value: object, name: str) -> bytes:
    with io.BytesIO() as file:
        try:
            _Pickler(file).dump(value)
        except Exception as error:  # a ctypes pointer raises a ValueError, and a `__reduce__` anything
            raise TypeError(
                f"{name} must be picklable to reach a worker ({error}). Define a function in a module that "
                "can be imported, or let it load its library itself."
            ) from error
        return file.getvalue()


def new_name() -> str:
    return uuid.uuid4().hex


class Parcel:
    """A function that workers run many times. It is pickled once, and only if it must leave this process."""

    def __init__(self, function: Callable[[Any], Any], name: str, run: str) -> None:
        self.function, self._name, self.run, self.key = function, name, run, new_name()
        self.is_wanted = True  # whether some worker is thought to lack the function
        self._pickled, self._lock, _OWN[self.key] = b"", threading.Lock(), self

    def __call__(self, argument: Any) -> Any:
        return self.function(argument)

    def pickled(self) -> bytes:
        with self._lock:
            self._pickled = self._pickled or pickled(self.function, self._name)
        return self._pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.pickled(),)


class _Delivery(NamedTuple):
    """The form that an `Envelope` takes when it is unpickled in another process."""

    run: str
    key: str
    pickled: bytes  # empty if the worker is expected to have the function


class Envelope:
    """Names a parcel in a task for an executor.

    A small parcel's pickle is always enclosed, and a large one's only if `is_whole`.
    """

    def __init__(self, parcel: Parcel, is_whole: bool) -> None:
        self._parcel, self._is_whole, self.run, self.key = parcel, is_whole, parcel.run, parcel.key

    @property
    def pickled(self) -> bytes:
        found = self._parcel.pickled()
        return found if self._is_whole or len(found) < _SMALL_BYTES else b""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Delivery, (self.run, self.key, self.pickled)


def deliver(
    envelope: Envelope | _Delivery, argument: Any, number: int
) -> tuple[bool, Returned | Raised | None]:
    """Run a task on an executor's worker.

    Return whether the worker already had the function, and the task's reply. The reply is None if the worker
    lacks the function and the envelope does not enclose it. `number` is unique to each task, so that Dask
    does not mistake a repeated task for an earlier one.
    """
    _RECEIVED[envelope.run] = functions = _RECEIVED.pop(envelope.run, {})
    for old in list(_RECEIVED)[:-_KEPT_RUNS]:
        _RECEIVED.pop(old, None)
    if function := _OWN.get(envelope.key) or functions.get(envelope.key):
        return True, attempt(function, argument)
    if not envelope.pickled:
        return False, None
    loaded = attempt(pickle.loads, envelope.pickled)
    if isinstance(loaded, Raised):
        return False, loaded
    return False, attempt(functions.setdefault(envelope.key, loaded.value), argument)
