"""Writes a chain's state out, one row to a draw, in the format of `record`."""

from collections.abc import Mapping

import numpy as np

from . import record

_POSITION = len(record.PREFIX)


class Recorder:
    def __init__(self, header: record.Header) -> None:
        self.header = header
        self.resumed: record.Saved | None = None  # what this chain has no use for is stored again as it was
        self._pieces: np.ndarray | None = None
        self._taken = 0  # the draw at which the pieces' state was taken
        edges = np.cumsum([_POSITION + header.layout.size, *(2 + width for width in header.annexes)]).tolist()
        self._places = dict(zip(record.ANNEXES, map(slice, edges, edges[1:]), strict=False))
        self._blank = np.zeros(header.width)  # a row whose annexes are empty
        self._blank[edges[:-1]] = header.annexes
        self._annexes: list[tuple[slice, np.ndarray]] = []  # that are not

    @property
    def fewest_draws(self) -> int:
        """That hold all of its annexes."""
        return max((len(rows) for _, rows in self._annexes), default=1)

    def wants_state(self, is_adapting: bool, draws: int) -> bool:
        """Whether it has none, or has written all of one that is out of date."""
        return self._pieces is None or (is_adapting and (draws - self._taken) % self.header.pieces == 0)

    def take(self, arrays: Mapping[str, np.ndarray], draws: int) -> None:
        if self.resumed:
            old = {name: a.content for name, a in self.resumed.annexes.items() if a.content is not None}
            arrays = {**self.resumed.arrays, **arrays, **old}  # an annex keeps the layout of its format
        self._pieces, self._taken = self.header.pieces_of(arrays), draws
        self._annexes = [
            (self._places[name], record.annex_rows(arrays[name], width))
            for name, width in zip(record.ANNEXES, self.header.annexes, strict=False)
            if width and name in arrays
        ]

    def row(
        self, x: np.ndarray, draws: int, figures: tuple[float, ...], passing: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """`figures` end the prefix. `passing` has the annexes that change with every draw, in one piece."""
        header, size, index, row = self.header, self.header.layout.size, record.NO_PIECE, self._blank.copy()
        if self._pieces is not None:
            index = (draws - self._taken) % header.pieces
            row[header.state_start :] = self._pieces[index]
        row[:_POSITION] = header.version, size, header.pieces, index, self._taken, draws, *figures
        row[_POSITION : _POSITION + size] = x.ravel()[:size]
        for place, rows in self._annexes:
            row[place] = rows[draws % len(rows)]
        for name, content in passing.items():
            annex = row[self._places[name]]
            annex[1], annex[2:], annex[2 : 2 + len(content)] = 1, 0.0, content
        return row

    def rows(self, x: np.ndarray, draws: np.ndarray, figures: tuple[np.ndarray | float, ...]) -> np.ndarray:
        """The same for many draws, once it has taken a state."""
        assert self._pieces is not None
        header, size, rows = self.header, self.header.layout.size, np.tile(self._blank, (len(x), 1))
        index = (draws - self._taken) % header.pieces
        rows[:, header.state_start :] = self._pieces[index]
        for i, column in enumerate(
            (header.version, size, header.pieces, index, self._taken, draws, *figures)
        ):
            rows[:, i] = column
        rows[:, _POSITION : _POSITION + size] = x.reshape(len(x), size)
        for place, pieces in self._annexes:
            rows[:, place] = pieces[draws % len(pieces)]
        return rows
