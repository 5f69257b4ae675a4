"""What a chain asks of its log density, in the order of its life."""

import numpy as np

from .._blackbox.repeats import Repeats
from .._kernels.driver import Driver, Kernel
from .._kernels.state import Target


class Density:
    target: Target

    def _has_changed(self, driver: Driver) -> bool:
        """Read the data and the other blocks. Return whether they differ from what the chain last saw."""
        raise NotImplementedError

    def equip(self, kernel: Kernel) -> None:
        """Add what the loop needs for this kind of density."""

    def report_to(self, repeats: Repeats) -> None:
        """Let this chain's check hear the calls of the user's functions."""

    def check_early(self, driver: Driver) -> None:
        """Raise at construction what would otherwise be raised at the first draw."""

    def start(self, driver: Driver) -> None:
        """Evaluate the first point of a chain."""
        self._has_changed(driver)
        self._evaluate(driver, is_new_point=True)

    def relocate(self, driver: Driver) -> None:
        """Evaluate a point at which something else has put the chain."""
        self.start(driver)

    def catch_up(self, driver: Driver) -> None:
        """Correct the chain's log density if the data or another block has changed."""
        if self._has_changed(driver):
            self._evaluate(driver, is_new_point=False)

    def _evaluate(self, driver: Driver, is_new_point: bool) -> None:
        driver.refresh()

    def failure(self) -> str:
        """Sentences to append to an error, on a solver that has failed."""
        return ""

    def resolve(self, driver: Driver) -> None:
        """Mend whatever made the loop stop early."""
        raise NotImplementedError

    def end_draw(self, driver: Driver, is_kept: bool) -> float:
        """Check whatever the loop took on trust. Return the value that a run stores with the draw."""
        return self.total(driver)

    def nearby_terms(self, driver: Driver) -> np.ndarray:
        """The terms at the chain's position or at its last proposal, whichever is at hand."""
        return self.target.terms

    def total(self, driver: Driver) -> float:
        """The sum of the terms at the chain's position."""
        return driver.kernel.walkers.first_total

    def restore(self, driver: Driver, stored: float) -> None:
        """Take up what `end_draw` returned, if a fresh evaluation would not do."""
