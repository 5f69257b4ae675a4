"""A block's log density with an emulator in place of its black boxes."""

import numpy as np

from .._blackbox.tape import CURSOR, Script
from .._kernels.driver import Driver
from .._kernels.state import Target
from .._surrogate import emulator as emulating
from .._surrogate.emulator import Emulator
from .block import BlockDensity
from .density import Density


class EmulatedDensity(Density):
    """Runs the true density's own function, so evaluate it only while that one's tape is playing.

    It holds addresses, so it is never stored.
    """

    def __init__(self, true: BlockDensity, script: Script, emulator: Emulator) -> None:
        self._true, self._script, self._version = true, script, 0
        self.use(emulator)

    def use(self, emulator: Emulator) -> None:
        true, tape = self._true, self._true.gate.tape
        tape.load(self._script)
        cursor, others = tape.head[CURSOR : CURSOR + 1], len(true.feeders.values())
        self._stand = emulating.stand_for(emulator, true.target, tape.values, cursor, others)
        self._table = emulating.table_of(self._stand)
        terms = np.zeros(len(true.target.terms) + 1)
        self.target = Target(emulating.callback(), self._table.ctypes.data, terms)
        self._version += 1

    def flatten_below(self, level: float) -> None:
        self._stand.level[0] = level

    def _has_changed(self, driver: Driver) -> bool:
        """The true density has read the context already."""
        true, stand = self._true, self._stand
        if stand.true is not true.target or stand.outputs is not true.gate.tape.values:
            self.use(stand.emulator)
        seen, driver.context_version = driver.context_version, self._version + true.context.version
        if seen != driver.context_version:
            self._stand.others[:] = true.feeders.values()
        return seen != driver.context_version
