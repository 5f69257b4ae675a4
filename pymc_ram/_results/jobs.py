"""Sending a model and its `make_step` to a worker."""

import io
import logging
import pickle
import threading
from typing import Any

import cloudpickle
from pymc import Model
from pytensor.compile.ops import FromFunctionOp

from .._density.ledger import own_ops
from .._learners.calls import UNSEEDED

COMPILING = threading.Lock()
"""PyTensor changes global settings while it compiles."""


def check_make_step(make_step: object) -> None:
    if not callable(make_step):
        raise TypeError("`make_step` must build the step, such as RAM or lambda: RAM([x]), not be one.")


def warn_if_unseeded(model: Model, random_seed: object) -> None:
    """For a function that derives the chains' seeds itself, which hides from a step that none was given."""
    if random_seed is None and any(op.is_cached for op in own_ops(model.basic_RVs + model.potentials)):
        logging.getLogger("pymc.ram").warning(UNSEEDED)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        # PyTensor pickles `wrap_py` Ops by name, which fails for one that a script or notebook defines.
        if type(value) is FromFunctionOp:
            return object.__new__, (FromFunctionOp,), vars(value)
        return super().reducer_override(value)


def pickled(model: Model, make_step: object) -> bytes:
    with io.BytesIO() as file:
        try:
            _Pickler(file).dump((model, make_step))
        except (pickle.PicklingError, TypeError) as error:
            raise TypeError(
                f"The model and `make_step` must be picklable to reach a worker: {error}"
            ) from error
        return file.getvalue()
