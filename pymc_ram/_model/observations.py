"""Checksums of a model's data, which show whether two models were fitted to the same observations."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable
from pytensor.tensor.variable import TensorConstant

from .._blackbox.gate import is_users
from .._graphs import nodes_that_run


class Numbers:
    """The constants and shared arrays that some graphs read, apart from the priors' parameters."""

    def __init__(self, graphs: Sequence[Variable], model: Model) -> None:
        read = list(ancestors(graphs, blockers=model.free_RVs))
        self._fixed = {_checksum(v.data) for v in read if isinstance(v, TensorConstant)}
        self._shared = [v for v in read if isinstance(v, TensorSharedVariable)]

    def checksum(self) -> int:
        """Return a checksum of the values, which does not depend on the arrays' names, order or dtypes."""
        return _checksum(sorted(self._fixed | {_checksum(v.get_value(borrow=True)) for v in self._shared}))


def observations(model: Model) -> list[Numbers]:
    """Return the numbers of the data, and then those of each Potential that calls no solver.

    Any number in a Potential that calls a solver may be data, so it is counted with the observed values.
    """
    on_solvers = [each for each in model.potentials if nodes_that_run(is_users, [each])]
    data = [*(model.rvs_to_values[rv] for rv in model.observed_RVs), *on_solvers]
    return [Numbers(data, model), *(Numbers([p], model) for p in model.potentials if p not in on_solvers)]


def _checksum(values: Any) -> int:
    return zlib.crc32(np.asarray(values, np.complex128).tobytes())
