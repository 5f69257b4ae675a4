"""Writes a chain's state out, one row to a draw, in the format of `_record`."""

from collections.abc import Mapping

import numpy as np

from .._kernels.driver import Kernel
from .._results import record as _record


class Recorder:
    def __init__(self, header: _record.Header, has_target: bool) -> None:
        self.header, self._has_target = header, has_target
        self.resumed: _record.Saved | None = None  # what this chain has no use for is stored again as it was
        self._tape: np.ndarray | None = None
        self._blank, self._annexes = np.zeros(header.piece_length), header.annex_rows({})
        self._taken = 0  # the draw at which the tape's state was taken

    def wants_state(self, kernel: Kernel, draws: int) -> bool:
        """Whether it has none, or has written all of one that is out of date."""
        return self._tape is None or (kernel.rule.adapts and (draws - self._taken) % self.header.pieces == 0)

    def take(self, arrays: Mapping[str, np.ndarray], draws: int) -> None:
        if self.resumed:
            old = {name: a.content for name, a in self.resumed.annexes.items() if a.content is not None}
            arrays = {**self.resumed.arrays, **old, **arrays}
        self._tape, self._taken = self.header.tape(arrays), draws
        self._annexes = self.header.annex_rows(arrays)

    def row(
        self,
        kernel: Kernel,
        draws: int,
        lp: float,
        statistics: Mapping[str, float],
        passing: Mapping[str, np.ndarray],
    ) -> np.ndarray:
        header, piece, tape = self.header, _record.NO_PIECE, self._blank
        if self._tape is not None:
            piece = (draws - self._taken) % header.pieces
            tape = self._tape[piece]
        target = kernel.rule.target_accept if self._has_target else np.nan
        prefix = (
            header.version, header.layout.size, header.pieces, piece, self._taken, draws,
            lp, statistics["acceptance_rate"], target, statistics["proposal_scale"],
        )  # fmt: skip
        x = kernel.walkers.x[: header.layout.lanes].ravel()
        annexes = [rows[draws % len(rows)] for rows in self._annexes]
        for name, content in passing.items():
            at = _record.ANNEXES.index(name)
            annexes[at] = _record.whole_annex(content, header.annexes[at])
        return np.concatenate((np.array(prefix, np.float64), x, *annexes, tape))
