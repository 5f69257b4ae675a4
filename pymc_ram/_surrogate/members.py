"""An emulator with a member axis: one `Surrogate` for each subject of a population.

A member predicts its own outputs from its own inputs to the solver, and not from the model's coordinates. So
it stays valid however the other blocks move, and in either form of a hierarchy.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._internals.numba import native
from .._internals.numba.routines import Bound, callback
from .protocol import Slots, Surrogate


class Member(NamedTuple):
    """One subject's surrogate, and its places in the vectors of the solver's inputs and outputs."""

    subject: int  # the number of subjects stands for the outputs that belong to none
    inputs: np.ndarray
    outputs: np.ndarray
    surrogate: Surrogate


class Emulators(NamedTuple):
    """The emulators of all subjects. It is plain data, and never changes."""

    subjects: int
    is_log: np.ndarray  # by input: whether the surrogates take its logarithm
    spreads: np.ndarray  # by input: the fitted region's least width, on the scale that `is_log` gives
    constants: np.ndarray  # by output: its value if no member predicts it
    members: Sequence[Member]

    def answer(self) -> Bound:
        """A callback that reads the solver's inputs, and fills its outputs and each subject's penalty.

        The penalties follow the outputs, as terms to add to the log density.
        """
        none, rows, kept = np.zeros(0, np.intp), [], []
        reads = np.concatenate([none, *(member.inputs for member in self.members)])
        writes = np.concatenate([none, *(member.outputs for member in self.members)])
        x, y, read, written = np.zeros(len(reads)), np.zeros(len(writes)), 0, 0
        for subject, inputs, outputs, surrogate in self.members:
            own = y[written : (written := written + len(outputs))]
            kept.append(predict := surrogate.bind(Slots(none, x[:0], own, x[:0])).predict)
            rows.append((predict.address, predict.table, read, len(self.constants) + subject))
            read += len(inputs)
        blank, table = np.r_[self.constants, np.zeros(self.subjects + 1)], np.array(rows, np.intp, ndmin=2)
        return _emulate.bind(self.is_log, blank, reads, writes, table[: len(rows)], x, y).keeping(kept)


@callback
def _emulate(
    inputs: int, results: int, is_log: np.ndarray, blank: np.ndarray, reads: np.ndarray, writes: np.ndarray,
    members: np.ndarray, x: np.ndarray, y: np.ndarray,
) -> None:  # fmt: skip
    given, out = native.vector(inputs, len(is_log)), native.vector(results, len(blank))
    for j in range(len(blank)):
        out[j] = blank[j]
    for i in range(len(reads)):
        x[i] = math.log(given[reads[i]]) if is_log[reads[i]] else given[reads[i]]
    for g in range(len(members)):
        own, penalty = x[members[g, 2] :].ctypes.data, out[members[g, 3] :].ctypes.data
        native.call_back(members[g, 0], members[g, 1], own, penalty)
    for j in range(len(writes)):
        out[writes[j]] = y[j]
