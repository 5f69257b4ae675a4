"""The bridge's proposal: a normalised distribution near the posterior, from tuning or fitted to draws."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from .._adaptation.transport.adaptation import LARGEST, box_around
from .._adaptation.transport.sample import Sample
from .._adaptation.transport.search import MapSearch
from .._algebra import algebra
from .._kernels.map_mixture import MapMixture
from .._kernels.multimodal import LocalProposal, mixture_of
from .._kernels.transport import TransportMap
from .._results.codec import unpack
from .._results.record import Saved
from .._results.stored_modes import map_of, modes_of

_MOST_CHAINS = 4  # the most chains whose stored proposals are mixed
_FEWEST = 5  # a cluster in d dimensions needs this many times d + 1 distinct points
_FOR_A_MAP = 15  # a transport map needs this many times d + 1 distinct points
_WORTH_A_SPLIT = 0.4  # nats per point that splitting a cluster in two must gain
_WORTH_A_MAP = 0.05  # nats per point that a transport map must gain
_MOST_SPLITS = 8  # the most successive splits of a cluster


def stored(states: Sequence[Saved], circles: np.ndarray) -> MapMixture | None:
    """Return the mixture of the proposals that tuning has stored.

    Return None unless each chain has a transport map or several modes. Without those, a fit to the draws is
    as good.
    """
    by_chain = [modes_of(saved) or _single(saved) for saved in states[:_MOST_CHAINS]]
    return mixture_of([mode for modes in by_chain for mode in modes], circles) if all(by_chain) else None


def _single(saved: Saved) -> list[LocalProposal]:
    if not (transport := map_of(saved)):
        return []
    factor = unpack(saved.arrays["jump_factor"])[0]
    return [LocalProposal(factor, saved.arrays["jump_centre"][0], factor.T, 1.0, transport, 1.0, 0)]


def fitted(points: np.ndarray, lp: np.ndarray | None, is_log: np.ndarray, circles: np.ndarray) -> MapMixture:
    """Fit a mixture with one component for each cluster of points, with a transport map where that pays.

    The points must be in the order in which their chains drew them.
    """
    lp, modes = np.zeros(len(points)) if lp is None else lp, []
    with algebra():
        for rows in clusters(points, np.arange(len(points)), _MOST_SPLITS):
            x, factor = points[rows], factor_of(points[rows])
            transport = _map(x, lp[rows], is_log)
            modes.append(LocalProposal(factor, x.mean(axis=0), factor.T, 1.0, transport, len(rows), 0))
        return mixture_of(modes, circles)


def factor_of(x: np.ndarray) -> np.ndarray:
    """Return a triangular factor of the covariance of x, shrunk toward its diagonal if the points are few."""
    (n, d), width = x.shape, x.std(axis=0) + 1e-300
    shrinkage = max((d / n) ** 2, 1e-14) if n < 20 * d else 1e-14
    rows = np.vstack([(x - x.mean(axis=0)) / width / n**0.5, shrinkage**0.5 * np.eye(d)])
    return np.asarray(width[:, None] * np.linalg.qr(rows, mode="r").T / (1 + shrinkage) ** 0.5)


def _map(x: np.ndarray, lp: np.ndarray, is_log: np.ndarray) -> TransportMap | None:
    sample, d = Sample.of(x, lp), x.shape[1]
    with suppress(np.linalg.LinAlgError):
        if d <= LARGEST and len(sample.weights) >= _FOR_A_MAP * (d + 1):
            best = MapSearch().best(sample, box_around(x, is_log))
            return best.transport if best and best.gain > _WORTH_A_MAP else None
    return None


def clusters(points: np.ndarray, rows: np.ndarray, splits: int) -> Iterator[np.ndarray]:
    """Yield the row indices of each cluster among `points[rows]`.

    The points are cut in two at a gap along a coordinate or a principal axis, and so is each part, up to
    `splits` times in succession.
    """
    x, fewest = points[rows], _FEWEST * (points.shape[1] + 1)
    if splits and len(rows) >= 2 * fewest:
        standard = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
        along = np.hstack([standard, standard @ np.linalg.svd(standard, full_matrices=False)[2].T])
        gains, cuts = _best_cuts(along, fewest)
        if gains.max() > _WORTH_A_SPLIT:
            is_low = along[:, gains.argmax()] <= cuts[gains.argmax()]
            if all(len(np.unique(x[side, 0])) >= fewest for side in (is_low, ~is_low)):
                for side in (is_low, ~is_low):
                    yield from clusters(points, rows[side], splits - 1)
                return
    yield rows


def _best_cuts(values: np.ndarray, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the best cut of each column into low and high values.

    Return the nats per point that two normal distributions gain over one, and the largest of the low values.
    """
    ordered, n = np.sort(values, axis=0), len(values)
    counts = np.arange(1, n + 1)[:, None]

    def cost(ordered: np.ndarray) -> np.ndarray:
        """Return the cost in nats of a normal fit to the first k values, for each k, per point of all n."""
        offsets = ordered - ordered[0]
        variances = np.cumsum(offsets**2, axis=0) / counts - (np.cumsum(offsets, axis=0) / counts) ** 2
        return np.asarray(counts / n * (np.log(np.maximum(variances, 1e-30)) / 2 - np.log(counts / n)))

    low, high = cost(ordered), cost(ordered[::-1])
    gains = (low[-1] - low[:-1] - high[-2::-1])[fewest - 1 : n - fewest]
    return gains.max(axis=0), ordered[fewest - 1 + gains.argmax(axis=0), np.arange(values.shape[1])]
