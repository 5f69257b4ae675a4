"""The Python side of the loop: one chain's arrays, joined to a log density and a generator."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from . import loop
from .native import generator_addresses
from .state import Moments, Ownership, Proposal, Rule, Target, Walkers

_NO_MOMENTS = Moments.about(np.zeros((0, 0)))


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

    def start_rule(self, rule: Rule, n: float) -> None:
        """Adapt by `rule` from here on, as if the present S rested on `n` iterations."""
        self.rule = rule
        self.proposal.gains["n"] = self.proposal.gains["scale_n"] = n
        self.proposal.axes[:] = self.walkers.x


class Driver:
    """Runs a kernel, and counts what the current draw has cost."""

    def __init__(self, kernel: Kernel, density: LogDensity, rng: np.random.Generator) -> None:
        self.kernel, self.density, self.rng = kernel, density, rng
        self._addresses = generator_addresses(rng)
        self.start_draw()

    def start_draw(self) -> None:
        self.evaluations = self.proposals = self.invalid = 0
        self.alpha = 0.0

    def iterate(
        self, iterations: int, rule: Rule, proposal: Proposal | None = None, moments: Moments = _NO_MOMENTS
    ) -> None:
        """Advance the chain, with its own proposal unless another is given."""
        kernel, is_proposed = self.kernel, False
        while True:
            done, proposals, alpha, invalid = loop.run(
                iterations, is_proposed, rule, self.density.target, kernel.ownership, self._addresses,
                kernel.walkers, proposal or kernel.proposal, moments,
            )  # fmt: skip
            self.evaluations += done
            self.proposals += proposals
            self.alpha += alpha
            self.invalid += invalid
            if done == iterations:
                return
            self._resolve()
            iterations, is_proposed = iterations - done, True

    def _resolve(self) -> None:
        self.evaluations += 1  # the one that failed
        self.density.resolve(self)

    def probe(self, points: np.ndarray) -> np.ndarray:
        """Return each lane's log density at its point, without moving."""
        walkers = self.kernel.walkers
        walkers.y[:] = points
        while not loop.evaluate(self.density.target, self.kernel.ownership, walkers):
            self._resolve()
        self.evaluations += 1
        return walkers.lanes["proposed_lp"].copy()

    def refresh(self) -> None:
        """Evaluate the log density at the current point."""
        walkers = self.kernel.walkers
        walkers.lanes["lp"] = self.probe(walkers.x)

    def compile(self) -> None:
        """Compile the loop without evaluating anything, so that forked workers inherit it."""
        self.iterate(0, self.kernel.rule)
        loop.mean_scale(self.kernel.proposal, 1)
        arguments = self.density.target, self.kernel.ownership, self.kernel.walkers
        loop.evaluate.compile(tuple(map(loop.evaluate.typeof_pyval, arguments)))
