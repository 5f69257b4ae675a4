"""Writes a chain's state out, one row to a draw, in the format of `_record`."""

from collections.abc import Mapping

import numpy as np

from .. import _record
from .._kernel.driver import Kernel


class Recorder:
    def __init__(self, header: _record.Header, has_target: bool) -> None:
        self.header, self._has_target = header, has_target
        self._tape: np.ndarray | None = None
        self._taken = 0  # the draw at which the tape's state was taken

    def wants_state(self, kernel: Kernel, draws: int) -> bool:
        """Whether it has none, or has written all of one that is out of date."""
        return self._tape is None or (kernel.rule.adapts and (draws - self._taken) % self.header.pieces == 0)

    def take(self, arrays: Mapping[str, np.ndarray], draws: int) -> None:
        self._tape, self._taken = self.header.tape(arrays), draws

    def row(self, kernel: Kernel, draws: int, lp: float, statistics: Mapping[str, float]) -> np.ndarray:
        header, piece = self.header, _record.NO_PIECE
        row, start = np.zeros(header.width), len(_record.PREFIX) + header.layout.size
        if self._tape is not None:
            piece = (draws - self._taken) % header.pieces
            row[start:] = self._tape[piece]
        target = kernel.rule.target_accept if self._has_target else np.nan
        row[: len(_record.PREFIX)] = (
            _record.VERSION, header.layout.size, header.pieces, piece, self._taken, draws,
            lp, statistics["acceptance_rate"], target, statistics["proposal_scale"],
        )  # fmt: skip
        row[len(_record.PREFIX) : start] = kernel.walkers.x[: header.layout.lanes].ravel()
        return row
