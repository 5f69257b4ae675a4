"""The state of one chain, and what one stored draw does to it."""

from dataclasses import dataclass

import numpy as np

from .._kernel.driver import Driver, Kernel
from .._kernel.state import OFF, Rule
from .._warmup.fast_start import FastStart
from .._warmup.jumps import JumpTuner
from .._warmup.ladder import LadderTuner
from .._warmup.noise import lower_target
from .trouble import Monitor


@dataclass
class Chain:
    """Everything that differs between chains, but for the random generator."""

    kernel: Kernel
    iterations: int  # per draw
    fast_start: FastStart | None
    monitor: Monitor
    noisy_target: float | None  # the target acceptance rate before noise lowers it, if lp is random
    context_version: int
    adapting: bool
    successor: Rule | None = None  # a comparator's rule, which takes over once the fast start has settled
    jump_tuner: JumpTuner | None = None
    ladder_tuner: LadderTuner | None = None
    keeps_iterations: bool = False  # the user chose them
    tuning: bool = True
    draws: int = 0
    acceptance: float = 0.0  # of the latest draw that proposed anything
    scale: float = 0.0  # det(S)^(1/d); 0 until it is next computed
    is_restored: bool = False
    tape: np.ndarray | None = None  # the state that is being written out, and the draw at which it was taken
    tape_taken: int = 0

    @property
    def needs_fixed_context(self) -> bool:
        return self.fast_start is not None and self.fast_start.needs_fixed_context

    def draw(self, driver: Driver, repeat: int = 1) -> None:
        budget = self.iterations * repeat
        if self.noisy_target and self.adapting:
            budget = max(1, budget - lower_target(driver, self.noisy_target, budget))
        if self.fast_start:
            self.fast_start.advance(driver, budget)
            if self.successor and self.fast_start.has_settled:
                self.end_fast_start()
        else:
            driver.iterate(budget, self.kernel.rule)
        self.draws += 1
        calm = self.fast_start.calm if self.fast_start else None
        if self.jump_tuner and self.jump_tuner.after_draw(self.kernel, self.iterations, calm):
            self._follow(self.jump_tuner)
        if driver.proposals:
            self.acceptance = driver.alpha / driver.proposals

    def _follow(self, tuner: JumpTuner) -> None:
        if not self.keeps_iterations:
            self.iterations = tuner.iterations(self.kernel)
        tuner.set_stride(self.kernel, self.iterations)

    def end_tuning(self, keep_adapting: bool) -> None:
        self.end_fast_start()
        if self.jump_tuner:
            self.jump_tuner.finish(self.kernel)
            self._follow(self.jump_tuner)
            self.jump_tuner = None
        self.tuning, self.scale = False, 0.0
        if not keep_adapting:
            self.adapting = False
            self.kernel.rule = self.kernel.rule.frozen()

    def end_fast_start(self) -> None:
        if self.fast_start:
            self.fast_start.finish(self.kernel)
            self.kernel.proposal.gains["scale_n"] = OFF
            self.fast_start = None
            if self.successor:
                self.kernel.start_rule(self.successor, n=max(self.draws * self.iterations, 1))
