"""The protocol for all that a chain learns."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Protocol

import numpy as np

from .._kernels.driver import Driver, Kernel
from .._results.record import Saved
from .monitor import Monitor
from .recorder import Recorder


class Host(Protocol):
    """What a learner may use of its chain."""

    kernel: Kernel
    driver: Driver
    monitor: Monitor
    recorder: Recorder
    learners: Sequence["Learner"]  # one of them may set others aside, from the next hook on
    iterations: int  # per draw; a learner may change it while tuning, freezing or restoring
    draws: int
    is_tuning: bool

    def move_to_mode(self, other: Kernel) -> None: ...


class Learner:
    """One thing that a chain learns. Every hook is optional, and they are called in this order.

    A learner serves one chain, and is copied and pickled with it: it must not keep the driver.
    """

    statistics: ClassVar[Mapping[str, type]] = {}
    """The keys of `report`, with their types."""

    def fields(self, d: int) -> Mapping[str, int]:
        """The keys of `save`, with each array's length for one lane."""
        return {}

    def annexes(self, d: int) -> Mapping[str, int]:
        """The keys of `save` or `passing` that are among `_record.ANNEXES`, with each one's piece length."""
        return {}

    def equip(self, kernel: Kernel) -> None:
        """Add the arrays that the loop needs. It is then compiled for them."""

    def start(self, chain: Host) -> None:
        """Begin to learn. The first point has been evaluated."""

    def spend(self, chain: Host, budget: int) -> int:
        """Use some of a draw's iterations, and return the rest. What all leave goes to the kernel's rule."""
        return budget

    def tune(self, chain: Host) -> None:
        """Learn from the tuning draw that has just been made."""

    def forget(self, chain: Host) -> None:
        """Tuning has moved the chain to another mode, where what was learned does not hold."""

    def freeze(self, chain: Host) -> None:
        """Fix what was learned, and note in the monitor whatever fell short."""

    def check(self, chain: Host) -> None:
        """Look for trouble in the kept draws. This is called ever more seldom, and at the end of a round."""

    def report(self, chain: Host) -> dict[str, float]:
        """The statistics of the draw that has just been made."""
        return {}

    def save(self, chain: Host) -> dict[str, np.ndarray]:
        """What `restore` needs, by lane."""
        return {}

    def passing(self, chain: Host) -> dict[str, np.ndarray]:
        """The annexes that change with every draw, and so must each fit in its row."""
        return {}

    def restore(self, chain: Host, saved: Saved) -> None:
        """Take up a saved state, in place of all from `start` to `freeze`."""
