"""A chain's life: start, draw while tuning, freeze, draw and save; or restore, and draw."""

from collections.abc import Sequence

import numpy as np
from pymc.exceptions import SamplingError

from .._kernels.driver import Driver, Kernel, Tally
from .._model.density import Density
from .._results.record import Saved
from .learner import Learner
from .monitor import Monitor
from .recorder import Recorder

Statistics = dict[str, object]


class Chain:
    """All that differs between chains, but for the random generator. A copy must be connected again."""

    def __init__(
        self,
        kernel: Kernel,
        learners: Sequence[Learner],
        iterations: int,
        monitor: Monitor,
        recorder: Recorder,
    ) -> None:
        self.kernel, self.learners, self.iterations = kernel, learners, iterations
        self.monitor, self.recorder = monitor, recorder
        self.draws, self.is_tuning = 0, True
        for learner in learners:
            learner.equip(kernel)

    def connect(self, density: Density, rng: np.random.Generator) -> None:
        self.density, self.driver = density, Driver(self.kernel, density, rng)
        density.report_to(self.monitor.repeats)

    def is_connected(self, rng: np.random.Generator) -> bool:
        return "driver" in vars(self) and self.driver.rng is rng

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("density", "driver")}

    def start(self) -> None:
        self._evaluate_first_point()
        for learner in self.learners:
            learner.start(self)

    def restore(self, saved: Saved) -> None:
        self.take_up(saved)
        self.recorder.resumed = saved
        self.kernel.move_to(saved.x)
        self._evaluate_first_point()
        self.density.restore(self.driver, saved.lp)

    def take_up(self, saved: Saved) -> None:
        """Restore what was learned."""
        for learner in self.learners:
            learner.restore(self, saved)
        self.draws, self.is_tuning = saved.draw, False

    def _evaluate_first_point(self) -> None:
        self.density.start(self.driver)
        if not np.isfinite(self.kernel.walkers.lanes["lp"]).all():
            raise SamplingError(
                f"{self.monitor.naming.title}: the log density at the starting point is not finite. "
                "Pass other `initvals`; `model.debug()` shows which term is to blame."
                + self.density.failure()
            )

    def relocate(self, x: np.ndarray) -> None:
        """Go on from a point at which something else has put the chain."""
        self.kernel.move_to(x)
        self.density.relocate(self.driver)

    def move_to_mode(self, other: Kernel) -> None:
        """While tuning: take the place and the proposal of a kernel that has found a far better mode."""
        self.kernel.walkers, self.kernel.proposal = other.walkers, other.proposal
        self.driver.refresh()
        self.monitor.restart(self.kernel)
        for learner in self.learners:
            learner.forget(self)

    def freeze(self) -> None:
        for learner in self.learners:
            learner.freeze(self)
        self.is_tuning = False

    def draw(self) -> Statistics:
        """Make one stored draw."""
        self.advance()
        return self.report(self.density.end_draw(self.driver, is_kept=not self.is_tuning))

    def advance(self) -> None:
        self.move(self.iterations)
        self.count_draw()

    def move(self, budget: int) -> None:
        """Spend iterations, under the present values of the data and the other blocks."""
        self.driver.is_behind = True
        for learner in self.learners:
            budget = learner.spend(self, budget)
        if budget:
            self.driver.iterate(budget, self.kernel.rule)

    def count_draw(self) -> None:
        """Learn from the moves since the last draw, or check them."""
        self.draws += 1
        if self.is_tuning:
            self.monitor.after_tuning_draw(self.kernel, self.draws)
            for learner in self.learners:
                learner.tune(self)
        elif self.monitor.is_check_due():
            self.check()

    def check(self) -> None:
        """Look for trouble in the kept draws. It makes no call, and changes no draw."""
        driver, self.monitor.doubts = self.driver, set()
        self.monitor.check(self.kernel, self.density.total(driver), self.density.nearby_terms(driver))
        for learner in self.learners:
            learner.check(self)

    def learned(self) -> dict[str, float]:
        return {name: value for learner in self.learners for name, value in learner.report(self).items()}

    def report(self, stored_lp: float) -> Statistics:
        driver, learned = self.driver, self.learned()
        tally, driver.tally = driver.tally, Tally()
        recorder = self.recorder
        if not self.is_tuning and recorder.wants_state(self.kernel, self.draws):
            recorder.take(self.save(), self.draws)
        passing = {name: v for learner in self.learners for name, v in learner.passing(self).items()}
        may_wait = self.is_tuning and self.draws > 1 and not self.monitor.is_urgent
        return {
            **learned,
            "n_evals": tally.evaluations,
            "n_invalid": tally.invalid,
            "warning": None if may_wait else self.monitor.report(),
            recorder.header.name: recorder.row(self.kernel, self.draws, stored_lp, learned, passing),
        }

    def save(self) -> dict[str, np.ndarray]:
        return {name: value for learner in self.learners for name, value in learner.save(self).items()}
