"""A log density with a random term, such as `pm.Simulator`'s: the pseudo-marginal method."""

import numpy as np

from .._kernels.driver import Driver
from .._kernels.state import HUGE
from .block import Block, BlockDensity
from .compiling import Compiler
from .context import Watch, shared_inputs
from .terms import sums


class NoisyDensity(BlockDensity):
    """Keeps the current estimate of the random terms until a proposal is accepted.

    Drawing it again would sample another distribution. When other blocks move, only the exact terms
    that read them are evaluated again.
    """

    def __init__(self, block: Block) -> None:
        for term in block.terms:
            if term.is_random and (outside := sorted(v.name for v in term.roots if v in block.others)):
                raise ValueError(
                    f"The log density of {term.name} is a random estimate, and depends on "
                    f"{', '.join(outside)} outside this step. Two steps cannot share one estimate, so "
                    "the posterior would be wrong. Put all that it depends on in one step."
                )
        super().__init__(block)
        exposed = [term for term in block.terms if not term.roots.isdisjoint(block.others)]
        own = [term.value for term in block.terms if term.roots.isdisjoint(block.others)]
        self._data = Watch(shared_inputs(own))
        self._exposed = None
        if exposed:
            compiler = Compiler(block.model, block.compile_kwargs)
            self._exposed = compiler.function([self._x], [self._prepared(sums(exposed))])

    def _exposed_part(self, driver: Driver) -> tuple[float, float]:
        """The sums of the ordinary and of the huge terms that read other blocks."""
        if self._exposed is None:
            return 0.0, 0.0
        (terms,) = self._exposed(driver.kernel.walkers.x[0].copy())
        is_huge = (np.abs(terms) >= HUGE) & np.isfinite(terms)
        return float(terms[~is_huge].sum()), float(terms[is_huge].sum())

    def _has_new_data(self) -> bool:
        if (data := self._data.look()) is not None:
            self._data.accept(data)
        return data is not None

    def take_over(self, driver: Driver, is_alone: bool) -> None:
        self._has_new_data()
        super().take_over(driver, is_alone)

    def _evaluate(self, driver: Driver, is_new_point: bool) -> None:
        if self._has_new_data() or is_new_point:
            driver.refresh()
            self._set_own_part(driver)
        else:
            lane, (ordinary, huge) = driver.kernel.walkers.lanes[0], self._exposed_part(driver)
            lane["lp"], lane["huge"] = lane["own_lp"] + ordinary, lane["own_huge"] + huge

    def end_draw(self, driver: Driver, is_kept: bool) -> float:
        return self._set_own_part(driver)

    def _set_own_part(self, driver: Driver) -> float:
        lane, (ordinary, huge) = driver.kernel.walkers.lanes[0], self._exposed_part(driver)
        lane["own_lp"], lane["own_huge"] = lane["lp"] - ordinary, lane["huge"] - huge
        return float(lane["own_lp"] + lane["own_huge"])

    def restore(self, driver: Driver, stored: float) -> None:
        lane = driver.kernel.walkers.lanes[0]
        lane["own_lp"], lane["own_huge"] = (stored, 0.0) if abs(stored) < HUGE else (0.0, stored)
        self._evaluate(driver, is_new_point=False)
