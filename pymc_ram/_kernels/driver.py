"""The Python side of the loop: one chain's arrays, joined to a log density and a generator."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from .._numba.jit import compiled_for
from .._numba.native import generator_addresses
from .._process.errors import blame_model
from . import loop
from .state import NO_MOMENTS, Jumps, Ladder, Moments, Ownership, Proposal, Rule, Target, Walkers
from .trace import Trail
from .transport import Curve


class LogDensity(Protocol):
    @property
    def target(self) -> Target: ...

    def catch_up(self, driver: "Driver") -> None: ...

    def resolve(self, driver: "Driver") -> None: ...


@dataclass
class Kernel:
    """All that the loop knows about one chain. It holds no addresses, so it can be copied and stored.

    The parts that are None when a driver is made must stay so: its loop is compiled without them.
    Only a curve can come and go, by `Driver.bend`.
    """

    rule: Rule
    walkers: Walkers
    proposal: Proposal
    ownership: Ownership | None = None
    jumps: Jumps | None = None
    curve: Curve | None = None
    trail: Trail | None = None
    ladder: Ladder | None = None
    means: np.ndarray | None = None  # of each lane's draws, for Shape.COVARIANCE
    matrices: np.ndarray | None = None  # scratch space for the eigenvalue bounds
    circles: np.ndarray | None = None  # the indices of the periodic coordinates

    @classmethod
    def at(cls, x: np.ndarray, S: np.ndarray, rule: Rule, extent: np.ndarray) -> "Kernel":
        kernel, d = cls(rule, Walkers.at(x, extent), Proposal.of(S)), x.shape[1]
        if rule.lowest > 0 or rule.highest < np.inf:
            kernel.matrices = np.zeros((2, d, d))
        if len(circles := np.flatnonzero(kernel.walkers.extent["is_periodic"][0])):
            kernel.circles = circles
        kernel.move_to(x)
        return kernel

    def move_to(self, x: np.ndarray) -> None:
        """Put the first lanes at a point that the loop did not choose."""
        own = self.walkers.x[: len(x)]
        own[:] = x
        if self.circles is not None:
            angles = own[:, self.circles]
            own[:, self.circles] = np.arctan2(np.sin(angles), np.cos(angles))
            if self.jumps is None:
                self.walkers.centre_charts()
            else:  # they need the chart that they were learned in
                chart = self.walkers.extent["chart"][: len(x), self.circles]
                own[:, self.circles] = chart + (own[:, self.circles] - chart + np.pi) % (2 * np.pi) - np.pi


@dataclass(slots=True)
class Tally:
    """What one draw has cost and achieved."""

    evaluations: int = 0
    invalid: int = 0
    walks: int = 0
    walk_alpha: float = 0.0
    jumps: int = 0
    jump_alpha: float = 0.0


class Driver:
    """Runs a kernel, and keeps the tally.

    Set `is_behind` when the data or other blocks may have changed. The driver then catches up before it next
    moves the chain, so that a run of probes can share one context, and no move ever has an old one.
    """

    def __init__(self, kernel: Kernel, density: LogDensity, rng: np.random.Generator) -> None:
        self.kernel, self.density, self.rng = kernel, density, rng
        self.tally, self.is_behind = Tally(), False
        self.context_version = -1  # the density's note of what the kernel's log densities were found under
        self._addresses = generator_addresses(rng)
        k, target = kernel, density.target
        self._compile()
        self._evaluate = compiled_for(loop.evaluate, target, k.ownership, k.ladder, k.walkers)
        self._mean_scale = compiled_for(loop.mean_scale, k.proposal, 1)

    def _compile(self) -> None:
        k = self.kernel
        self._run = compiled_for(
            loop.run, 0, False, k.rule, self.density.target, self._addresses, k.walkers, k.proposal,
            NO_MOMENTS, k.ownership, k.jumps, k.curve, k.trail, k.ladder, k.means, k.matrices, k.circles,
            announce=True,
        )  # fmt: skip

    def bend(self, curve: Curve | None) -> None:
        """Jump along this curve from now on. Only a chain that has one pays for compiling a loop with it."""
        had, self.kernel.curve = self.kernel.curve, curve
        if (had is None) != (curve is None):
            self._compile()

    @contextmanager
    def lent_to(self, kernel: Kernel) -> Iterator[Self]:
        """A driver for a copy of the kernel. Only its evaluations count in this one's tally."""
        other = copy.copy(self)
        other.kernel, other.tally, kernel.curve = kernel, Tally(), self.kernel.curve  # so one loop fits both
        yield other
        self.tally.evaluations += other.tally.evaluations
        self.tally.invalid += other.tally.invalid

    def _count(self, sweeps: int) -> None:
        self.tally.evaluations += sweeps * (len(self.kernel.ladder.levels) if self.kernel.ladder else 1)

    def forget_log_density(self) -> None:
        """Have the next catching up evaluate it, whether or not the context has changed."""
        self.context_version = -1

    def catch_up(self) -> None:
        if self.is_behind:
            self.is_behind = False
            self.density.catch_up(self)

    def iterate(
        self, iterations: int, rule: Rule, proposal: Proposal | None = None, moments: Moments = NO_MOMENTS
    ) -> None:
        """Advance the chain, with its own proposal unless another is given."""
        self.catch_up()
        self._iterate(iterations, False, rule, proposal, moments)

    def offer(self, y: np.ndarray, correction: float) -> float:
        """Judge a move of the only lane that was proposed elsewhere, and return its alpha.

        `correction` is the log ratio of its proposal densities.
        """
        self.catch_up()
        walkers, tally = self.kernel.walkers, self.tally
        walkers.y[:], walkers.lanes["correction"], walkers.lanes["is_jump"] = y, correction, 1.0
        jumps, alpha, tally.jump_alpha = tally.jumps, tally.jump_alpha, 0.0
        self._iterate(1, True, self.kernel.rule.frozen()._replace(is_trial=True), None, NO_MOMENTS)
        tally.jumps, tally.jump_alpha, alpha = jumps, alpha, tally.jump_alpha
        return alpha

    def _iterate(
        self, iterations: int, is_proposed: bool, rule: Rule, proposal: Proposal | None, moments: Moments
    ) -> None:
        k, tally = self.kernel, self.tally
        while True:
            try:
                done, invalid, walks, walk_alpha, jumps, jump_alpha = self._run(
                    iterations, is_proposed, rule, self.density.target, self._addresses, k.walkers,
                    proposal or k.proposal, moments, k.ownership, k.jumps, k.curve, k.trail, k.ladder,
                    k.means, k.matrices, k.circles,
                )  # fmt: skip
            except Exception as error:  # in the loop, only the log density can raise
                blame_model(error)
                raise
            self._count(done)
            tally.invalid += invalid
            tally.walks += walks
            tally.walk_alpha += walk_alpha
            tally.jumps += jumps
            tally.jump_alpha += jump_alpha
            if done == iterations:
                return
            self._resolve()
            iterations, is_proposed = iterations - done, True

    def _resolve(self) -> None:
        self._count(1)  # the evaluation that failed
        self.density.resolve(self)

    def _evaluate_at(self, points: np.ndarray) -> np.ndarray:
        kernel = self.kernel
        kernel.walkers.y[:], kernel.walkers.lanes["correction"] = points, 0.0
        while not self._has_evaluated():
            self._resolve()
        self._count(1)
        return kernel.walkers.lanes

    def _has_evaluated(self) -> bool:
        k = self.kernel
        try:
            return bool(self._evaluate(self.density.target, k.ownership, k.ladder, k.walkers))
        except Exception as error:
            blame_model(error)
            raise

    def total_at(self, point: np.ndarray) -> float:
        """The only lane's log density at a point, or -inf if it is invalid."""
        lanes = self._evaluate_at(point)
        total = lanes["proposed_lp"].item() + lanes["proposed_huge"].item()
        return float(total if total < np.inf else -np.inf)

    def probe(self, points: np.ndarray) -> np.ndarray:
        """Return how far each lane's log density at its point is above its present one, without moving."""
        lanes = self._evaluate_at(points)
        with np.errstate(invalid="ignore"):
            ordinary, huge = lanes["proposed_lp"] - lanes["lp"], lanes["proposed_huge"] - lanes["huge"]
            return np.asarray(ordinary + huge + lanes["correction"])

    def refresh(self) -> None:
        """Evaluate the log density at the current point."""
        self.catch_up()
        lanes = self._evaluate_at(self.kernel.walkers.x)
        for name in ("lp", "huge", "excess"):
            lanes[name] = lanes[f"proposed_{name}"]

    def mean_scale(self, lanes: int) -> float:
        return float(self._mean_scale(self.kernel.proposal, lanes))
