"""Fitting each subject's emulator to the calls near its posterior. Use it inside `algebra`."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..._kernels.groups import NO_GROUP
from ..design import quadratic_terms
from ..radial.regression import regress
from .emulator import Emulators

MOST_FEATURES, MOST_LOADS = 12, 24
_FLAT = 1e-4  # a direction in which standardised inputs spread so much less than in the widest is no feature
_UNSEEN = 1e-5  # the same for a load
_NEAR = 2.5  # times the radius of the wanted region, within which calls are fitted
_REACH = 1.3  # times the radius of the calls in that region
_WILD = 1e3  # times the usual distance from the median outputs: that is a solver's failure value
_FOR_THE_SIGN = 2.0  # times the error, which is worth paying for a positive output to stay so
_SETTINGS = list(itertools.product((1.0, 0.03), (1e-9, 1e-4, 1e-2, 1.0)))  # the basis's shift, and a nugget


class Inputs(NamedTuple):
    """Those of all calls of the solver, as one vector."""

    owner: np.ndarray
    call: np.ndarray
    varies: np.ndarray
    is_positive: np.ndarray
    features: int  # the most independent ones that a subject has

    def of(self, subject: int, calls: np.ndarray) -> np.ndarray:
        """The indices of those that its outputs in these calls may read."""
        is_read = np.isin(self.call, calls) & ((self.owner == subject) | (self.owner == NO_GROUP))
        return np.flatnonzero(is_read & self.varies)

    def read_by(self, subject: int) -> np.ndarray:
        """The same, in all calls in which it has an input."""
        return self.of(subject, np.unique(self.call[self.owner == subject]))


def most_nodes(features: int) -> int:
    return min(12 * quadratic_terms(features), 300)


def rank(points: np.ndarray) -> int:
    return len(_whitening(points, points.shape[1])[1])


def _whitening(points: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the matrix that put most of the points in the unit ball."""
    centre, widths = points.mean(axis=0), points.std(axis=0)
    widths = np.where(widths > 1e-15 * np.abs(centre), widths, np.inf)
    _, sizes, directions = np.linalg.svd((points - centre) / widths, full_matrices=False)
    count = min(int(np.sum(sizes > _FLAT * sizes.max(initial=0.0))), most)
    matrix = directions[:count] / sizes[:count, None] / widths
    return centre, matrix / (np.quantile(np.linalg.norm((points - centre) @ matrix.T, axis=1), 0.95) or 1.0)


class _Subject(NamedTuple):
    inputs: np.ndarray
    centre: np.ndarray
    matrix: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    shift: np.ndarray
    reach: np.ndarray


def fit(
    inputs: Inputs, owner: np.ndarray, call: np.ndarray, wanted: np.ndarray, x: np.ndarray, y: np.ndarray,
    subjects: int, most: int | None = None,
) -> Emulators:  # fmt: skip
    """The calls have the inputs x and the outputs y, and the first is valid.

    `owner` and `call` are by output. The `wanted` inputs show where the emulators are to be good.
    """
    is_log = inputs.is_positive & (x[0] > 0)
    wanted, x = (np.where(is_log, np.log(each), each) for each in (wanted, x))
    features, fits = min(inputs.features, MOST_FEATURES), []
    offset, is_exponential, basis = (
        y[0].copy(),
        np.zeros(len(owner), np.intp),
        np.zeros((len(owner), MOST_LOADS)),
    )
    for g in (*range(subjects), NO_GROUP):
        outputs = np.flatnonzero((owner == g) & np.isfinite(y[0]))
        own = inputs.of(g, np.unique(call[outputs]))
        region = wanted[:, own][np.isfinite(wanted[:, own]).all(axis=1)]
        centre, matrix = _whitening(region if len(region) else x[:1, own], features)
        matrix = np.vstack([matrix, np.zeros((features - len(matrix), len(own)))])
        z = (x[:, own] - centre) @ matrix.T
        nodes, failures = _nodes(z, y[:, outputs], most or most_nodes(features))
        weights, shift, *span = _regress(z[nodes], y[nodes][:, outputs])
        offset[outputs], is_exponential[outputs], basis[outputs, : len(weights)] = span
        radii = np.linalg.norm(z[nodes], axis=1)
        counts = np.array([len(nodes), len(nodes) + len(failures), len(weights)])
        reach = np.array(_REACH * max(radii[radii <= _REACH].max(initial=0.0), 1 / _REACH))
        fits.append(_Subject(own, centre, matrix, z[np.r_[nodes, failures]].T, weights, counts, shift, reach))
    joined = _Subject._make(map(_stacked, zip(*fits, strict=True)))
    loads = np.ascontiguousarray(basis[:, : joined.weights.shape[1]])
    return Emulators(is_log.astype(np.intp), *joined, owner % (subjects + 1), offset, loads, is_exponential)


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    found = np.zeros(
        (len(arrays), *np.max([each.shape for each in arrays], axis=0).astype(int)), arrays[0].dtype
    )
    for i, each in enumerate(arrays):
        found[i : i + 1][:, *map(slice, each.shape)] = each
    return found


def _nodes(z: np.ndarray, y: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the calls to fit, and the failures among them. Of too many, the latest are taken."""
    radii, is_valid = np.linalg.norm(z, axis=1), np.isfinite(y).all(axis=1)
    is_new = np.isin(np.arange(len(z)), np.unique(z.round(9), axis=0, return_index=True)[1]) & np.isfinite(
        radii
    )
    fewest = min(quadratic_terms(z.shape[1]) + 2, np.sum(is_new & is_valid))
    is_near = is_new & (radii <= np.sort(radii[is_new & is_valid])[:fewest].max(initial=_NEAR))
    if (fitted := is_near & is_valid).any():
        gaps = np.abs(y - np.median(y[fitted], axis=0)).max(axis=1, initial=0.0)
        is_valid &= gaps <= _WILD * (np.quantile(gaps[fitted], 0.6) or np.inf)
    nodes = np.flatnonzero(is_near & is_valid)[-most:]
    return nodes if len(nodes) else np.zeros(1, np.intp), np.flatnonzero(is_near & ~is_valid)[-most // 4 :]


def _regress(z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the weights and the shift; and by output the offset, whether it is a logarithm, and the basis.

    The settings and the logarithms are chosen by the errors at the nodes, each left out in turn.
    """
    count, terms = y.shape[1], len(z) + quadratic_terms(z.shape[1])
    best = np.zeros((0, terms)), np.array(1.0), y[0], np.zeros(count), np.zeros((count, 0))
    if not (widths := y.std(axis=0)).any():
        return best
    may_log = (y > 0).all(axis=0)
    both = np.hstack([y, np.log(np.where(may_log, y, 1.0))])
    offsets, scales = both.mean(axis=0), np.maximum(both.std(axis=0), 1e-300)
    standard, squares, least = (both - offsets) / scales, cdist(z, z, "sqeuclidean"), np.inf
    radii = np.linalg.norm(z, axis=1)
    judges = np.flatnonzero(radii <= max(np.median(radii), 1.0))
    for shift, nugget in _SETTINGS:
        weights, left_out = regress(z, squares, standard, shift, nugget, judges)
        plain, logs = np.hsplit(offsets + scales * left_out, 2)
        errors = np.nan_to_num(np.abs([plain, np.exp(logs)] - y[judges]).mean(axis=1), nan=np.inf)
        is_log = may_log & (errors[1] < _FOR_THE_SIGN * errors[0])
        error = np.log(np.where(is_log, *errors[::-1])[widths > 0] + _UNSEEN * widths[widths > 0]).mean()
        if np.isfinite(weights).all() and (error < least or not len(best[0])):
            least, columns = error, np.arange(count) + count * is_log
            _, sizes, loads = np.linalg.svd(standard[:, columns], full_matrices=False)
            loads = loads[sizes > _UNSEEN * sizes[0]][:MOST_LOADS]
            best = (
                loads @ weights[columns],
                np.array(shift),
                offsets[columns],
                is_log,
                (loads * scales[columns]).T,
            )
    return best
