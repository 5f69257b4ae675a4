"""Fitting each subject's emulator to the calls near its posterior. Use it inside `algebra`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..._kernels.groups import NO_GROUP
from ..design import quadratic_terms, spaced
from ..radial.regression import basis_functions, regress
from .emulator import Emulators

MOST_FEATURES = 12  # the most features of one subject's emulator
MOST_LOADS = 24  # the largest basis for one subject's outputs
_FLAT = 1e-4  # a direction of the standardised inputs is dropped below this share of the widest one's spread
_UNSEEN = 1e-5  # a principal component of the outputs is dropped below this share of the widest one's spread
_NEAR = 2.5  # calls are fitted within this many radii of the wanted region
_REACH = 1.3  # an emulator reaches this many times as far as its calls in the wanted region
_WILD = 1e3  # outputs this many times the usual distance from the median are taken for a failure value
# A fit of logarithms keeps an output positive, so it is preferred up to this ratio of errors.
_FOR_THE_SIGN = 2.0
_SHIFTS = (1.0, 0.03)  # the shifts of the basis functions that are tried
_NUGGETS = (1e-9, 1e-4, 1e-2, 1.0)  # the nuggets that are tried. The larger ones smooth a solver's noise
_LEAST_BEND = 1e-4  # the least squared curvature that `_metric` gives an axis, relative to the largest


class Inputs(NamedTuple):
    """Describes the inputs of all solver calls in one evaluation of the model, laid end to end."""

    owner: np.ndarray  # by input: its subject, or NO_GROUP
    call: np.ndarray  # by input: the solver call that takes it
    varies: np.ndarray
    is_positive: np.ndarray
    features: int  # the largest number of independent inputs that a subject has

    def of(self, subject: int, calls: np.ndarray) -> np.ndarray:
        """The indices of the varying inputs of these solver calls that are the subject's own or shared."""
        is_read = np.isin(self.call, calls) & ((self.owner == subject) | (self.owner == NO_GROUP))
        return np.flatnonzero(is_read & self.varies)

    def read_by(self, subject: int) -> np.ndarray:
        """The indices that `of` gives for all solver calls in which the subject has an input."""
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
    """One subject's rows of the fields of `Emulators` that have the same names."""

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
    """Fit every subject's emulator to the inputs x and the outputs y, whose first row must be valid.

    `owner` and `call` give each output's subject and solver call. The `wanted` inputs show where the
    emulators are to be accurate. `most` limits the nodes of each subject.
    """
    is_log = inputs.is_positive & (x[0] > 0)
    wanted, x = (np.where(is_log, np.log(each), each) for each in (wanted, x))
    features, fits = min(inputs.features, MOST_FEATURES), []
    most = most or most_nodes(features)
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
        # An input that is constant in the region, such as a class label, is far off at any other value.
        fixed = 2 * _NEAR * np.eye(len(own))[(region == region[:1]).all(axis=0) & (len(region) > 1)]
        matrix = np.vstack([matrix, fixed, np.zeros((features, len(own)))])[:features]
        z = (x[:, own] - centre) @ matrix.T
        nodes, failures = _nodes(z, y[:, outputs], most // 4)
        radii = np.linalg.norm(z[nodes], axis=1)
        reach = _REACH * max(radii[radii <= _REACH].max(initial=0.0), 1 / _REACH)
        axes, stretch = _metric(z[nodes], y[nodes][:, outputs])
        matrix, z = stretch[:, None] * axes @ matrix, z @ axes.T * stretch
        if len(nodes) > most:  # thin evenly: keeping the latest would lose tails that few calls reached
            kept = [0, *spaced(z[nodes], np.exp(-(np.minimum(radii, _NEAR) ** 2)), z[nodes[:1]], most - 1)]
            nodes, radii = nodes[kept], radii[kept]
        judges = np.flatnonzero(radii <= max(np.median(radii), 1.0))
        weights, shift, *span = _regress(z[nodes], y[nodes][:, outputs], judges)
        offset[outputs], is_exponential[outputs], basis[outputs, : len(weights)] = span
        counts, places = (
            np.array([len(nodes), len(nodes) + len(failures), len(weights)]),
            z[np.r_[nodes, failures]],
        )
        fits.append(_Subject(own, centre, matrix, places.T, weights, counts, shift, reach * stretch))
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
    """Return the indices of the calls that may be fitted, and of the latest `most` failures near them."""
    radii, is_valid = np.linalg.norm(z, axis=1), np.isfinite(y).all(axis=1)
    is_new = np.isin(np.arange(len(z)), np.unique(z.round(9), axis=0, return_index=True)[1]) & np.isfinite(
        radii
    )
    fewest = min(quadratic_terms(z.shape[1]) + 2, np.sum(is_new & is_valid))
    is_near = is_new & (radii <= np.sort(radii[is_new & is_valid])[:fewest].max(initial=_NEAR))
    if (fitted := is_near & is_valid).any():
        gaps = np.abs(y - np.median(y[fitted], axis=0)).max(axis=1, initial=0.0)
        is_valid &= gaps <= _WILD * (np.quantile(gaps[fitted], 0.6) or np.inf)
    nodes = np.flatnonzero(is_near & is_valid)
    return nodes if len(nodes) else np.zeros(1, np.intp), np.flatnonzero(is_near & ~is_valid)[-most:]


def _metric(z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return axes and a stretch for each, so that distances count most where the hardest outputs curve.

    The hardest outputs are those that a quadratic fits worst. A kink, as from a lag time, is then no harder
    to fit than in one dimension.
    """
    d, (i, j) = z.shape[1], np.triu_indices(z.shape[1] + 1)
    terms, standard = (
        basis_functions(z, np.zeros(0), 0.0)[1],
        y / (y.std(axis=0) + 1e-300) * (y.std(axis=0) > 0),
    )
    if len(z) < 2 * len(i) or not standard.any():
        return np.eye(d), np.ones(d)
    weights, hessians = np.linalg.lstsq(terms, standard, rcond=None)[0], np.zeros((y.shape[1], d + 1, d + 1))
    hessians[:, i, j] = weights.T
    hessians = (hessians + hessians.swapaxes(1, 2))[:, 1:, 1:]
    misfits = np.square(standard - terms @ weights).mean(axis=0)
    bends, axes = np.linalg.eigh(np.einsum("o,oij,ojk->ik", misfits, hessians, hessians))
    stretch = (bends.clip(0) / (bends.max(initial=0.0) or 1.0) + _LEAST_BEND) ** 0.25
    return axes.T, stretch * (d / (stretch @ stretch or 1.0)) ** 0.5


def _regress(z: np.ndarray, y: np.ndarray, judges: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the weights and the shift; and by output the offset, whether it is a logarithm, and the basis.

    The shift, and each output's nugget and logarithm, are chosen by the leave-one-out errors at the points
    `judges`.
    """
    count, terms = y.shape[1], len(z) + quadratic_terms(z.shape[1])
    best = np.zeros((0, terms)), np.array(1.0), y[0], np.zeros(count, bool), np.zeros((count, 0))
    if not (widths := y.std(axis=0)).any():
        return best
    may_log = (y > 0).all(axis=0)
    both = np.hstack([y, np.log(np.where(may_log, y, 1.0))])
    offsets, scales = both.mean(axis=0), np.maximum(both.std(axis=0), 1e-300)
    standard, squares, least = (both - offsets) / scales, cdist(z, z, "sqeuclidean"), np.inf
    for shift in _SHIFTS:
        fits = (regress(z, squares, standard, shift, nugget, judges) for nugget in _NUGGETS)
        weights, left_out = map(np.array, zip(*fits, strict=True))
        plain, logs = np.split(offsets + scales * left_out, 2, axis=2)
        errors = np.abs(np.concatenate([plain - y[judges], np.exp(logs) - y[judges]], axis=2)).mean(axis=1)
        errors = np.where(np.isfinite(weights).all(axis=2) & np.isfinite(errors), errors, np.inf)
        nuggets, errors = errors.argmin(axis=0), errors.min(axis=0)
        is_log = may_log & (errors[count:] < _FOR_THE_SIGN * errors[:count])
        columns = np.arange(count) + count * is_log
        error, chosen = (
            np.linalg.norm(errors[columns][widths > 0] / widths[widths > 0]),
            weights[nuggets[columns], columns],
        )
        if np.isfinite(chosen).all() and (error < least or not len(best[0])):
            _, sizes, loads = np.linalg.svd(standard[:, columns], full_matrices=False)
            least, loads = error, loads[sizes > _UNSEEN * sizes[0]][:MOST_LOADS]
            best = loads @ chosen, np.array(shift), offsets[columns], is_log, (loads * scales[columns]).T
    return best
