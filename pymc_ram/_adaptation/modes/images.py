"""Mirror images of a point. Data often leave a sign unidentified, or confuse two similar parameters."""

from collections.abc import Iterable, Iterator

import numpy as np


def images(
    x: np.ndarray, may_flip: np.ndarray, pairs: Iterable[tuple[int, int]], singles: int | None = None
) -> Iterator[np.ndarray]:
    """Yield x with the sign of all coordinates that `may_flip` changed, and with each of the `pairs` swapped.

    Then yield it with one sign changed, for the first `singles` such coordinates, or by default for all. The
    coordinates are the last axis.
    """
    if may_flip.any():
        yield np.where(may_flip, -x, x)
    for i, j in pairs:
        (swapped := x.copy())[..., [i, j]] = x[..., [j, i]]
        yield swapped
    for i in np.flatnonzero(may_flip)[:singles] if may_flip.sum() > 1 else ():
        yield np.where(np.arange(len(may_flip)) == i, -x, x)
