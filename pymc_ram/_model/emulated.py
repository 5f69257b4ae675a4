"""A block's log density with an emulator in place of its black boxes."""

from typing import Protocol

import numpy as np

from .._blackbox.gate import Gate
from .._blackbox.tape import CURSOR
from .._kernels.chain import Chain, Density, Evaluation
from .._kernels.target import SurrogateFailure, Target
from .._numba.routines import Program
from .._surrogate import emulator
from .._surrogate.emulator import Surrogate
from . import replay
from .context import Context
from .extent import Extent
from .feeders import Feeders


class TrueDensity(Protocol):
    target: Target
    gate: Gate
    context: Context
    extent: Extent
    feeders: Feeders


class EmulatedDensity(Density):
    """Runs the true density's own function while its tape plays. It is never stored."""

    def __init__(self, true: TrueDensity, surrogate: Surrogate) -> None:
        self._true, self._surrogate, self._tape = true, surrogate, true.gate.tape
        self._bind()

    def _bind(self) -> None:
        true, tape, circles = self._true, self._tape, np.flatnonzero(self._true.extent.is_periodic)
        tape.load(self._surrogate.script)
        self._read, self._others = (true.target, tape.values), true.feeders.values()
        cursor = tape.head[CURSOR : CURSOR + 1]
        self._bound, self._kept = emulator.bind(self._surrogate, circles, *self._read, cursor, self._others)
        self.target = Target(self._bound.address, self._bound.table, np.zeros(len(true.target.terms) + 1))

    def catch_up(self, chain: Chain) -> None:
        """The true density has read the context already."""
        true, seen, chain.density_version = self._true, chain.density_version, self._true.context.version
        if self._read[0] is not true.target or self._read[1] is not self._tape.values:
            self._bind()
        if seen != chain.density_version:
            self._others[:] = true.feeders.values()
            chain.refresh()

    def evaluate(self, chain: Chain, points: np.ndarray) -> list[Evaluation]:
        """With the calls that the emulator stands in for, if a Deterministic will ask for them."""
        gate, found = self._true.gate, []
        for x in points:
            lp = chain.log_density(x)
            heard = (
                replay.calls(self._true.target, self._tape, x, self._tape.values)
                if gate.ledger.recorded
                else []
            )
            found.append(Evaluation(x.copy(), lp, gate.handed(heard)))
        return found

    def run(self, chain: Chain, program: Program, iterations: int, first: int) -> None:
        """No black box is called here, so an error of the model is the emulator's doing."""
        try:
            with self._tape.playing():
                program.run(iterations, first)
        except Exception as error:
            raise SurrogateFailure(
                f"its outputs made the model raise {type(error).__name__} ({error})"
            ) from error
