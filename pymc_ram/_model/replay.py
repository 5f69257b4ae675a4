"""Evaluating a block's terms at many points, on given outputs of its black boxes if it has any."""

from contextlib import suppress

import numpy as np

from .._blackbox.tape import CURSOR, Entry, Tape
from .._internals.numba.native import call_back
from .._internals.numba.routines import Program, routine
from .._kernels.chain import Chain, Stages
from .._kernels.state import copy
from .._kernels.target import Target

_CHUNK = 256  # points that `Sums` evaluates in one call of compiled code


def terms(target: Target, tape: Tape, points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Return the terms at each point, given a row of `outputs` for each point or one row for all.

    The tape must be playing. A point's terms are NaN if the model raises there, as it may if it uses an
    impossible output as an index.
    """
    found, row = np.full((len(points), len(target.terms)), np.nan), np.zeros(1, np.intp)
    given = (np.array(each, np.float64, order="C", ndmin=2) for each in (points, outputs))
    cursor = tape.head[CURSOR : CURSOR + 1]
    program = Program([_next_row.bind(target, tape.values, cursor, *given, found, row)])
    while row[0] < len(points):
        try:
            program.run(len(points) - int(row[0]), 0)
        except Exception:
            found[row[0]] = np.nan
            row += 1
    return found


def calls(target: Target, tape: Tape, x: np.ndarray, outputs: np.ndarray) -> list[Entry]:
    """Return the calls that the black boxes would receive at `x`, if they answered with these outputs."""
    with tape.playing(), tape.listening() as heard:
        terms(target, tape, x[None], outputs)
    return heard


class Sums:
    """Finds the log prior and the log likelihood of a density with no black box, at many points.

    A search asks for thousands of small batches, so the points pass through buffers that are bound once.
    """

    def __init__(self, is_prior: np.ndarray, ceiling: np.ndarray) -> None:
        self._is_prior, self._ceiling, self._row = is_prior, ceiling, np.zeros(1, np.intp)
        self._points, self._found = np.zeros((_CHUNK, len(ceiling))), np.zeros((_CHUNK, 2))

    def stages(self, chain: Chain) -> Stages:
        given = chain.density.target, self._is_prior, self._ceiling, self._points, self._found, self._row
        return Stages(evaluate=[_next_sums.bind(*given)])

    def at(self, points: np.ndarray, chain: Chain) -> np.ndarray:
        """Return both sums as two rows. They are -inf at the ceiling, and where the model raises."""
        program, _ = chain.program(self, self.stages)
        found, row = np.empty((len(points), 2)), self._row
        for first in range(0, len(points), _CHUNK):
            count, row[0] = min(_CHUNK, len(points) - first), 0
            self._points[:count] = points[first : first + count]
            while row[0] < count:
                with suppress(Exception):
                    program.run(count - int(row[0]), 0)
            found[first : first + count] = self._found[:count]
        return found.T


@routine
def _next_sums(
    target: Target, is_prior: np.ndarray, ceiling: np.ndarray, points: np.ndarray, found: np.ndarray,
    row: np.ndarray,
) -> None:  # fmt: skip
    x, sums = points[row[0]], found[row[0]]
    row[0] += 1
    sums[0] = sums[1] = -np.inf
    for i in range(len(x)):
        if not x[i] < ceiling[i]:
            return
    call_back(target.callback, target.table, x.ctypes.data, target.terms.ctypes.data)
    sums[0] = sums[1] = 0.0
    for e in range(len(target.terms)):
        sums[0 if is_prior[e] else 1] += target.terms[e]
    for k in range(2):
        if not sums[k] < np.inf:
            sums[k] = -np.inf


def compile_early() -> None:
    vector, matrix, indices = np.zeros(2), np.zeros((2, 2)), np.zeros(2, np.intp)
    _next_row.bind(Target(0, 0, vector), vector, indices, matrix, matrix, matrix, indices)


@routine
def _next_row(
    target: Target, values: np.ndarray, cursor: np.ndarray, points: np.ndarray, outputs: np.ndarray,
    found: np.ndarray, row: np.ndarray,
) -> None:  # fmt: skip
    copy(outputs[min(row[0], len(outputs) - 1)], values)
    cursor[0] = 0
    call_back(target.callback, target.table, points[row[0]].ctypes.data, found[row[0]].ctypes.data)
    row[0] += 1
