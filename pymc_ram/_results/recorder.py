"""Writing a chain's rows, in the format that `record.py` defines."""

from collections.abc import Mapping

import numpy as np

from . import codec, record
from .codec import Tree

_POSITION = len(record.PREFIX)


class Recorder:
    """Builds the row that one block of one chain stores with each draw."""

    def __init__(self, header: record.Header) -> None:
        self.header, self._blank = header, np.zeros(header.width)  # `_blank` is a row with empty annexes
        self._taken = 0  # the draw at which the kernel was last taken
        self._cycles: dict[str, np.ndarray] = {}  # by part of a row: the pieces that it cycles through
        self._widths = dict(zip(record.ANNEXES, header.annexes, strict=True))
        for name, width in self._widths.items() if header.is_spread else ():
            # Replicas are one piece.
            self._blank[header.places[name]][:2] = width, name == "replicas" and width > 0

    def wants_kernel(self, is_adapting: bool, draws: int) -> bool:
        """Whether `take` is due.

        It is if the kernel is spread, and either none has been taken or an adapting one has been written in
        full.
        """
        if not self.header.is_spread:
            return False
        return not self._cycles or (is_adapting and (draws - self._taken) % self.header.pieces == 0)

    def take(self, arrays: Mapping[str, np.ndarray], annexes: Mapping[str, Tree], draws: int) -> None:
        """Encode the kernel as it is now, and cut it into the pieces that the following rows carry."""
        header, self._taken = self.header, draws
        state, place = codec.encode(header.state(arrays)), header.places["state"]
        pieces = np.pad(state, (0, header.pieces * (place.stop - place.start) - len(state)))
        self._cycles = {"state": np.roll(pieces.reshape(header.pieces, -1), draws, axis=0)}
        for name, width in self._widths.items():
            if width and name in annexes:
                self._cycles[name] = record.annex_rows(annexes[name], width)

    def rows(
        self, x: np.ndarray, draws: np.ndarray | int, figures: tuple[np.ndarray | float, ...], is_kept: bool,
        replicas: np.ndarray | None = None,
    ) -> np.ndarray:  # fmt: skip
        """Return the row of one draw, or the rows of an array of draws.

        `figures` are the last columns of the prefix: the log density, acceptance rate, its target and the
        scale.
        """
        header, size = self.header, self.header.layout.size
        rows = self._blank.copy() if isinstance(draws, int) else np.tile(self._blank, (len(draws), 1))
        index = (draws - self._taken) % (header.pieces or 1) if is_kept else record.NO_PIECE
        columns, prefix = rows.T, (record.VERSION, size, header.pieces, index, self._taken, draws, *figures)
        columns[:_POSITION] = prefix if isinstance(draws, int) else np.broadcast_arrays(*prefix)
        rows[..., _POSITION : _POSITION + size] = x.reshape(*rows.shape[:-1], -1)[..., :size]
        for name, cycle in self._cycles.items():
            rows[..., header.places[name]] = cycle[draws % len(cycle)]
        if replicas is not None:
            rows[header.places["replicas"]][-self._widths["replicas"] :][: len(replicas)] = replicas
        return rows
