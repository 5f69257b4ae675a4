"""The search for a good map, which goes on from window to window."""

import numpy as np

from . import orders
from .fit import MapFit, fit
from .sample import Sample

STRONG = 1.0
"""A gain, in nats, from which a target counts as strongly curved."""

_FEW = 12  # in more dimensions than this, only every other search guesses a new order, since fits are slow
# The factor by which a free map's gain must exceed that of a neck's map, which fits the points less closely
# but holds further out.
_NECKS_BONUS = 1.25
_CHALLENGE_EVERY = 3  # while a neck's map is the best, a free map is fitted only once in this many searches


class MapSearch:
    """Chooses between a map for a funnel's neck and a *free* map, which assumes no neck.

    It remembers the best order of the coordinates from one window to the next.
    """

    def __init__(self) -> None:
        self.count = 0
        self._order: orders.Ordering | None = None
        self._was_neck = False

    def best(self, sample: Sample, box: np.ndarray) -> MapFit | None:
        self.count += 1
        order = orders.from_neck(sample)
        neck = fit(sample, order, box) if order else None
        if neck and self._was_neck and self.count % _CHALLENGE_EVERY:
            return neck
        free = self._best_free(sample, box)
        self._was_neck = bool(neck and neck.gain > 0 and not (free and free.gain > _NECKS_BONUS * neck.gain))
        if neck and free and free.order.coordinates[0] == neck.order.coordinates[0]:
            free = free._replace(order=free.order._replace(neck=neck.order.neck))
        return neck if self._was_neck else free

    def _best_free(self, sample: Sample, box: np.ndarray) -> MapFit | None:
        """Fit free maps for the last best order and for a new guess, and return the better."""
        tried = [self._order] if self._order else []
        if not tried or len(sample.points) <= _FEW or self.count % 2:
            tried.append(orders.by_influence(sample))
        fits = filter(None, (fit(sample, order, box) for order in dict.fromkeys(tried)))
        best = max(fits, key=lambda found: found.gain, default=None)
        self._order = best.order if best else None
        return best
