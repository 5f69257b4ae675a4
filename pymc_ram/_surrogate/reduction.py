"""Dimension reduction of a solver's outputs, to a few coefficients that are called *loads*.

The basis is made of real calls, the *anchors*: a vector of outputs is the first anchor's, plus the loads
times the other anchors' differences from it. That is nearly as compact as principal components, and a saved
run need only hold where the anchors were called.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

MOST_LOADS = 64  # the largest basis that `reduce` builds
_EXHAUSTED = 1e-14  # a residual below this share of the largest squared norm is only rounding error


class Span(NamedTuple):
    """The map from loads to outputs: offset + loads @ basis, exponentiated at the indices in `logs`."""

    offset: np.ndarray
    basis: np.ndarray
    logs: np.ndarray

    @classmethod
    def of(cls, anchors: np.ndarray, is_log: bool) -> Self:
        logs = np.flatnonzero((anchors[0] > 0) & is_log)
        anchors = take_logs(anchors.copy(), logs)
        return cls(anchors[0].copy(), np.ascontiguousarray(anchors[1:] - anchors[0]), logs)

    def outputs(self, loads: np.ndarray) -> np.ndarray:
        outputs = self.offset + loads @ self.basis[: loads.shape[1]]
        outputs[:, self.logs] = np.exp(outputs[:, self.logs])
        return np.asarray(outputs)


def take_logs(outputs: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Take logarithms of the columns `logs` in place, since all calls' outputs are a run's largest array."""
    for row in outputs if len(logs) else ():
        row[logs] = np.log(row[logs])
    return outputs


class Reduction(NamedTuple):
    """The result of `reduce`: the indices of the anchors, their span, and the loads of every call."""

    anchors: list[int]
    span: Span
    loads: np.ndarray


def orthonormal_rows(scaled: np.ndarray, most: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Pivoted Gram-Schmidt. Yield each pivot, the orthonormal rows so far, and every row's loads on them."""
    left = np.einsum("ij,ij->i", scaled, scaled)
    least, most = _EXHAUSTED * left.max(), min(most, scaled.shape[1])
    Q, loads = np.zeros((most, scaled.shape[1])), np.zeros((len(scaled), most))
    for k in range(most):
        if not left.max() > least:
            return
        q = scaled[pivot := int(left.argmax())]
        for _ in range(2):  # the second pass removes what the first has left by rounding
            q = q - (Q[:k] @ q) @ Q[:k]
        Q[k] = q / np.linalg.norm(q)
        loads[:, k] = scaled @ Q[k]
        left -= loads[:, k] ** 2
        left[pivot] = -np.inf
        yield pivot, Q[: k + 1], loads[:, : k + 1]


def reduce(
    outputs: Sequence[np.ndarray], is_log: bool, probes: np.ndarray, suffices: Callable[[np.ndarray], bool]
) -> Reduction:
    """Add anchors to the basis until `suffices` accepts the reconstructed outputs of the rows `probes`."""
    span = Span.of(np.array(outputs[:1]), is_log)
    scaled = take_logs(np.array(outputs), span.logs)
    scaled -= span.offset
    width = np.sqrt(np.einsum("ij,ij->j", scaled, scaled)) + 1e-300
    scaled /= width
    anchors, loads = [0], np.zeros((len(outputs), 0))
    for pivot, Q, loads in orthonormal_rows(scaled, MOST_LOADS):
        anchors.append(pivot)
        if suffices(span._replace(basis=Q * width).outputs(loads[probes])):
            break
    if loads.size:
        loads = solve_triangular(loads[anchors[1:]].T, loads.T, check_finite=False).T
    return Reduction(anchors, Span.of(np.array([outputs[i] for i in anchors]), is_log), loads)
