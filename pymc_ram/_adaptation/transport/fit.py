"""Fitting a whole transport map, for one order of the coordinates."""

from typing import NamedTuple

import numpy as np

from ..._kernels.transport import FIRST_BASE, TERM, TransportMap, first_term
from .conditional import EarlierSlots, fit_conditional
from .orders import Ordering
from .sample import Sample

_ALIKE = 0.9  # a residual that is more correlated with its coordinate than this adds nothing as a factor


class MapFit(NamedTuple):
    """A fitted map, the order of its coordinates, and how well it fits."""

    transport: TransportMap
    order: Ordering
    gain: float  # nats of mean log density over the best Gaussian, less a penalty for the parameters


def fit(sample: Sample, order: Ordering, box: np.ndarray) -> MapFit | None:
    """Return None if the points are too few or too wild for a sound map."""
    try:
        with np.errstate(all="ignore"):
            found = _fit(sample, order, box)
    except np.linalg.LinAlgError:
        return None
    transport = found.transport
    numbers = found.gain, transport.inverse, transport.terms["coefficient"], transport.knots, transport.slopes
    return (
        found if all(np.isfinite(n).all() for n in numbers) and (np.diff(transport.knots) > 0).all() else None
    )


def _fit(sample: Sample, order: Ordering, box: np.ndarray) -> MapFit:
    basis, weights = np.eye(len(sample.points))[list(order.coordinates)], sample.weights
    coordinates = basis @ sample.points
    d, n = coordinates.shape
    earlier, parts = EarlierSlots(n, first_term(d)), []
    for k, w in enumerate(coordinates):
        parts.append(part := fit_conditional(earlier, w, weights))
        slot = FIRST_BASE + 2 * k
        if not order.neck:
            earlier.add_to_means(slot, w, is_linear=True)
            earlier.add_to_scales(slot, w)
            if abs((w * part.residual) @ weights) < _ALIKE:
                earlier.add_to_means(slot + 1, part.residual, is_linear=False)
                earlier.add_to_scales(slot + 1, part.residual)
        elif k:
            earlier.add_to_means(slot, w, is_linear=False)
        else:
            earlier.add_to_scales(slot, w)

    sums = [terms for part in parts for terms in (part.scale_terms, part.mean_terms)]
    transport = TransportMap.of(
        sample.centre, basis / sample.width, box, np.cumsum([0, *map(len, sums)]),
        np.array([term for terms in sums for term in terms], TERM),
        np.array([part.marginal.knots for part in parts]), np.array([part.marginal.slopes for part in parts]),
    )  # fmt: skip
    gaussian = -(d + np.linalg.slogdet((coordinates * weights) @ coordinates.T)[1]) / 2
    return MapFit(transport, order, sum(part.score for part in parts) - gaussian)
