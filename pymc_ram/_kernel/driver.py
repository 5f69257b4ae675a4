"""The Python side of the loop: one chain's arrays, joined to a log density and a generator."""

from dataclasses import dataclass
from typing import Any, Protocol

import numba
import numpy as np

from . import loop
from .native import generator_addresses
from .state import NO_MOMENTS, Jumps, Ladder, Moments, Ownership, Proposal, Rule, Target, Walkers


class LogDensity(Protocol):
    @property
    def target(self) -> Target: ...

    def resolve(self, driver: "Driver") -> None: ...


@dataclass
class Kernel:
    """All that the loop knows about one chain. It holds no addresses, so it can be copied and stored."""

    rule: Rule
    walkers: Walkers
    proposal: Proposal
    ownership: Ownership = Ownership()
    jumps: Jumps = Jumps.unused(0, 0)
    ladder: Ladder = Ladder.at(np.zeros(0), np.zeros(0), np.zeros(0))

    def start_rule(self, rule: Rule, n: float) -> None:
        """Adapt by `rule` from here on, as if the present S rested on `n` iterations."""
        self.rule = rule._replace(jumping=self.rule.jumping, jump_stride=self.rule.jump_stride)
        self.proposal.gains["n"] = self.proposal.gains["scale_n"] = n
        self.proposal.axes[:] = self.walkers.x


class Driver:
    """Runs a kernel, and counts what the current draw has cost."""

    def __init__(self, kernel: Kernel, density: LogDensity, rng: np.random.Generator) -> None:
        self.kernel, self.density, self.rng = kernel, density, rng
        self._addresses = generator_addresses(rng)
        k, target = kernel, density.target
        self._run = _compiled(
            loop.run, 0, False, k.rule, target, k.ownership, self._addresses,
            k.walkers, k.proposal, NO_MOMENTS, k.jumps, k.ladder,
        )  # fmt: skip
        self._evaluate = _compiled(loop.evaluate, target, k.ownership, k.ladder, k.walkers)
        self._mean_scale = _compiled(loop.mean_scale, k.proposal, 1)
        self.start_draw()

    def start_draw(self) -> None:
        self.evaluations = self.invalid = self.proposals = self.jumps = 0
        self.alpha = self.jump_alpha = 0.0

    def _count(self, sweeps: int) -> None:
        self.evaluations += sweeps * (len(self.kernel.ladder.levels) or 1)

    def iterate(
        self, iterations: int, rule: Rule, proposal: Proposal | None = None, moments: Moments = NO_MOMENTS
    ) -> None:
        """Advance the chain, with its own proposal unless another is given."""
        kernel, is_proposed = self.kernel, False
        while True:
            done, invalid, proposals, alpha, jumps, jump_alpha = self._run(
                iterations, is_proposed, rule, self.density.target, kernel.ownership, self._addresses,
                kernel.walkers, proposal or kernel.proposal, moments, kernel.jumps, kernel.ladder,
            )  # fmt: skip
            self._count(done)
            self.invalid += invalid
            self.proposals += proposals
            self.alpha += alpha
            self.jumps += jumps
            self.jump_alpha += jump_alpha
            if done == iterations:
                return
            self._resolve()
            iterations, is_proposed = iterations - done, True

    def _resolve(self) -> None:
        self._count(1)  # the evaluation that failed
        self.density.resolve(self)

    def probe(self, points: np.ndarray) -> np.ndarray:
        """Return each lane's log density at its point, without moving."""
        kernel = self.kernel
        kernel.walkers.y[:] = points
        while not self._evaluate(self.density.target, kernel.ownership, kernel.ladder, kernel.walkers):
            self._resolve()
        self._count(1)
        return kernel.walkers.lanes["proposed_lp"].copy()

    def refresh(self) -> None:
        """Evaluate the log density at the current point."""
        lanes = self.kernel.walkers.lanes
        lanes["lp"] = self.probe(self.kernel.walkers.x)
        lanes["excess"] = lanes["proposed_excess"]

    def mean_scale(self, lanes: int) -> float:
        return float(self._mean_scale(self.kernel.proposal, lanes))


def _compiled(function: Any, *examples: Any) -> Any:
    """Compile for arguments like these, and return a way in that skips Numba's slow check of their types.

    That is safe because every array of the kernel is made in `state`, always with one dtype and layout.
    """
    return function.compile(tuple(map(numba.typeof, examples)))
