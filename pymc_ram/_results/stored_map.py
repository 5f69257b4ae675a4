"""A map as one vector, for an annex of a stored row. See docs/development/formats.md."""

import numpy as np

from .._kernels.transport import KNOTS, TERM, TransportMap
from .record import Saved


def width(d: int) -> int:
    """The numbers that each row carries. A usual map then takes about 11 rows, and the largest about 60."""
    return 4 * d + 16


def flatten(transport: TransportMap) -> np.ndarray:
    parts = (
        transport.centre,
        transport.basis,
        transport.box,
        transport.knots,
        transport.slopes,
        transport.ends,
    )
    return np.concatenate(
        [*parts, *(transport.terms[name] for name in ("left", "right", "coefficient"))], axis=None
    )


def map_of(saved: Saved) -> TransportMap | None:
    content = saved.annexes["map"].content
    return None if content is None or saved.modes > 1 else unflatten(content, saved.header.layout.d)


def unflatten(vector: np.ndarray, d: int) -> TransportMap:
    sizes = d, d * d, 2 * d, KNOTS * d, 2 * d, 2 * d + 1
    centre, basis, box, knots, slopes, ends, rest = np.split(vector, np.cumsum(sizes))
    terms = np.zeros(int(ends[-1]), TERM)
    terms["left"], terms["right"], terms["coefficient"] = rest[: 3 * len(terms)].reshape(3, -1)
    return TransportMap.of(
        centre,
        basis.reshape(d, d),
        box.reshape(2, d),
        ends,
        terms,
        knots.reshape(d, -1),
        slopes.reshape(d, 2),
    )
