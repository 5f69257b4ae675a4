"""The search for a good map, which goes on from window to window."""

import numpy as np

from . import orders
from .fit import MapFit, fit
from .sample import Sample

STRONG = 1.0
"""A gain, in nats, from which a target counts as strongly curved."""

_EFFORT, _MOST_NEIGHBOURS = 24, 4  # a window tries this many near orders over d, and no more than this
_FEW = 12  # in more dimensions a window tries either a guess or a near order, since each fit takes long
_NECKS_BONUS = 1.25  # a neck's map fits the points less closely than a free one, and holds further out
_CHALLENGE_EVERY = 3  # fits, while a neck's map is the best


class Search:
    def __init__(self) -> None:
        self.count = 0
        self._order: orders.Order | None = None
        self._was_neck = False

    def best(self, sample: Sample, box: np.ndarray, rng: np.random.Generator) -> MapFit | None:
        self.count += 1
        order = orders.from_neck(sample)
        neck = fit(sample, order, box) if order else None
        if neck and self._was_neck and self.count % _CHALLENGE_EVERY:
            return neck
        free = self._best_free(sample, box, rng)
        self._was_neck = bool(neck and neck.gain > 0 and not (free and free.gain > _NECKS_BONUS * neck.gain))
        if neck and free and free.order.coordinates[0] == neck.order.coordinates[0]:
            free = free._replace(order=free.order._replace(neck=neck.order.neck))
        return neck if self._was_neck else free

    def _best_free(self, sample: Sample, box: np.ndarray, rng: np.random.Generator) -> MapFit | None:
        """Try the last order and a guess; and then, if that gains enough, orders near the best."""
        tried: dict[orders.Order, MapFit | None] = {}

        def best_with(order: orders.Order) -> MapFit | None:
            if order not in tried:
                tried[order] = fit(sample, order, box)
            return max(filter(None, tried.values()), key=lambda found: found.gain, default=None)

        d, best = len(sample.points), best_with(self._order) if self._order else None
        if guesses := d <= _FEW or not best or self.count % 2:
            best = best_with(orders.by_influence(sample))
        for _ in range(min(_EFFORT // d, _MOST_NEIGHBOURS) if d <= _FEW else int(not guesses)):
            if best and best.gain > STRONG / 2:
                best = best_with(orders.neighbour(best.order, rng))
        self._order = best.order if best else None
        return best
