"""A map in an annex of a stored row. See docs/development/formats.md."""

from .._kernels.transport import TransportMap
from .record import Saved


def width(d: int) -> int:
    """The numbers that each row carries. A usual map then takes about 11 rows, and the largest about 60."""
    return 4 * d + 16


def map_of(saved: Saved) -> TransportMap | None:
    content = saved.annexes["map"].content
    return (
        None if content is None or saved.modes > 1 else TransportMap.unflatten(content, saved.header.layout.d)
    )
