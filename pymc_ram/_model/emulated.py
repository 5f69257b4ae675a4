"""A block's log density with an emulator in place of its black boxes."""

from typing import Protocol

import numpy as np

from .._blackbox.gate import Gate
from .._blackbox.tape import CURSOR
from .._internals.numba.routines import Bound, Program
from .._kernels.chain import Chain, Density, Evaluation
from .._kernels.necks import Frames
from .._kernels.target import SurrogateFailure, Target
from .._surrogate import emulator
from .._surrogate.emulator import UNTEMPERED, Emulator, Terms
from .._surrogate.protocol import Slots
from . import replay
from .context import Context
from .extent import Extent
from .feeders import Feeders
from .gradient import Gradient


class TrueDensity(Protocol):
    """The attributes of a `BlockDensity` that an `EmulatedDensity` uses."""

    target: Target
    frames: Frames | None
    gate: Gate
    context: Context
    extent: Extent
    feeders: Feeders
    gradient: Gradient
    is_prior: np.ndarray


class EmulatedDensity(Density):
    """Runs the true density's compiled function, with each black-box call answered by the emulator.

    The predicted outputs reach the function through the gate's tape. This density is never stored.
    """

    def __init__(self, true: TrueDensity, emulator: Emulator, tempering: np.ndarray | None = None) -> None:
        """`tempering` is laid out as `UNTEMPERED` is. The caller may later change it in place."""
        self._true, self._emulator, self._tape = true, emulator, true.gate.tape
        self._tempering = np.array(UNTEMPERED) if tempering is None else tempering
        self._bind()

    def _bind(self) -> None:
        true, tape, circles = self._true, self._tape, np.flatnonzero(self._true.extent.is_periodic)
        tape.load(self._emulator.script)
        self._slots = Slots(circles, true.feeders.values(), tape.values, np.zeros_like(tape.values))
        self._terms = Terms(true.target, tape.values, tape.head[CURSOR:], true.is_prior, self._tempering)
        self._bound, self._kept = emulator.bind(self._emulator, self._terms, self._slots)
        self.target = Target(self._bound.address, self._bound.table, np.zeros(len(true.target.terms) + 1))
        self.frames = true.frames
        self._force: tuple[Bound, object] | None = None

    def force(self) -> Target | None:
        true, parts = self._true, self._emulator.parts
        if not self._force and len(parts) == 1 and (callbacks := parts[0].bind(self._slots)).pull_back:
            gradient = true.gradient.target(true.target, self._tape, true.context)
            self._force = gradient and (
                emulator.bind_force(self._emulator, callbacks, gradient, self._tempering, self._slots),
                callbacks,
            )
        if not self._force:
            return None
        return Target(self._force[0].address, self._force[0].table, np.zeros(len(true.extent.is_log)))

    def catch_up(self, chain: Chain) -> None:
        """Evaluate the chain's point again if the context has changed. The true density has updated it."""
        true, seen, chain.density_version = self._true, chain.density_version, self._true.context.version
        if self._terms.target is not true.target or self._terms.outputs is not self._tape.values:
            self._bind()
        if seen != chain.density_version:
            self._slots.others[:] = true.feeders.values()
            chain.refresh()

    def evaluate(self, chain: Chain, points: np.ndarray) -> list[Evaluation]:
        """Evaluate the points. If a Deterministic reads a black box, attach the emulated calls as notes."""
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
        """Run the program. No black box is called, so any error in the model is blamed on the emulator."""
        try:
            with self._tape.playing():
                program.run(iterations, first)
        except Exception as error:
            raise SurrogateFailure(
                f"its outputs made the model raise {type(error).__name__} ({error})"
            ) from error
