"""Pickling what a script or a notebook has defined, for another process."""

import io
import pickle
from typing import Any

import cloudpickle
from pytensor.compile.ops import FromFunctionOp


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        # PyTensor pickles `wrap_py` Ops by name, which fails for one that a script or notebook defines.
        if type(value) is FromFunctionOp:
            return object.__new__, (FromFunctionOp,), vars(value)
        return super().reducer_override(value)


def pickled(value: object, name: str) -> bytes:
    with io.BytesIO() as file:
        try:
            _Pickler(file).dump(value)
        except (pickle.PicklingError, TypeError) as error:
            raise TypeError(f"{name} must be picklable to reach a worker: {error}") from error
        return file.getvalue()
