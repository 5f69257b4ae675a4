"""Evaluating a block's terms on given outputs of its black boxes, without calling the boxes."""

import numpy as np

from .._blackbox.tape import CURSOR, Entry, Tape
from .._internals.numba.native import call_back
from .._internals.numba.routines import Program, routine
from .._kernels.state import copy
from .._kernels.target import Target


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
