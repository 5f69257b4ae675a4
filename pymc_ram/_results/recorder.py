"""Writes a chain's state out, one row to a draw, in the format of `record`."""

from collections.abc import Mapping

import numpy as np

from . import record


class Recorder:
    def __init__(self, header: record.Header) -> None:
        self.header = header
        self.resumed: record.Saved | None = None  # what this chain has no use for is stored again as it was
        self._pieces: np.ndarray | None = None
        self._blank, self._annexes = np.zeros(header.piece_length), header.annex_rows({})
        self._taken = 0  # the draw at which the pieces' state was taken

    def wants_state(self, is_adapting: bool, draws: int) -> bool:
        """Whether it has none, or has written all of one that is out of date."""
        return self._pieces is None or (is_adapting and (draws - self._taken) % self.header.pieces == 0)

    def take(self, arrays: Mapping[str, np.ndarray], draws: int) -> None:
        if self.resumed:
            old = {name: a.content for name, a in self.resumed.annexes.items() if a.content is not None}
            arrays = {**self.resumed.arrays, **old, **arrays}
        self._pieces, self._taken = self.header.pieces_of(arrays), draws
        self._annexes = self.header.annex_rows(arrays)

    def row(
        self, x: np.ndarray, draws: int, figures: tuple[float, ...], passing: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """`figures` end the prefix. `passing` has the annexes that change with every draw."""
        header, index, piece = self.header, record.NO_PIECE, self._blank
        if self._pieces is not None:
            index = (draws - self._taken) % header.pieces
            piece = self._pieces[index]
        prefix = header.version, header.layout.size, header.pieces, index, self._taken, draws, *figures
        annexes = [rows[draws % len(rows)] for rows in self._annexes]
        for name, content in passing.items():
            at = record.ANNEXES.index(name)
            annexes[at] = record.whole_annex(content, header.annexes[at])
        return np.concatenate(
            (np.array(prefix, np.float64), x[: header.layout.members].ravel(), *annexes, piece)
        )
