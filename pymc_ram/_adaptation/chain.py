"""A chain while it tunes: a working kernel that changes in place, and the stages that tuning adds to it."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from .._kernels.chain import Chain, Evaluation, Stages
from .._kernels.metropolis import Metropolis
from .._kernels.state import HUGE, State
from .._surrogate.oracle import Call
from .options import TuningOptions
from .report import Walks
from .restraint import Restraint
from .rules import Rule, RuleState, ShapeRule

# The ratio of the draws at successive snapshots. `recent` then covers the last quarter to half of tuning,
# however long that is.
_SNAPSHOT_GROWTH = 1.35


class Addition(Protocol):
    """Compiled stages that tuning adds to a kernel's iteration.

    The stages are bound to their arrays once, so those arrays must be changed in place.
    """

    def add_to(self, stages: Stages, chain: Chain, kernel: Metropolis) -> None: ...

    def __hash__(self) -> int: ...


def stages_with(additions: Sequence[Addition], chain: Chain, kernel: Metropolis) -> Stages:
    stages = kernel.stages(chain)
    for addition in additions:
        addition.add_to(stages, chain, kernel)
    return stages


def iterate(chain: Chain, kernel: Metropolis, iterations: int, *additions: Addition) -> None:
    chain.iterate((kernel, additions), lambda _: stages_with(additions, chain, kernel), iterations)


class TuningChain:
    """A chain, its working kernel and the state of its rule, which all parts of a tuner share and change."""

    _snapshots: list[tuple[np.ndarray, np.ndarray]]

    def __init__(self, chain: Chain, kernel: Metropolis, options: TuningOptions) -> None:
        x = chain.state.x
        self.chain, self.kernel = chain, copy.deepcopy(kernel)
        self.iterations, self.turns, self.draws = options.iterations, 1.0, 0
        self.stored = len(x)  # the number of members whose draws are kept: all but a ladder's hot levels
        means = x.copy() if options.rule.shape == ShapeRule.COVARIANCE else None
        self.rule_state = RuleState(options.start_rule, len(x), means)
        self.restraint = Restraint(np.full(x.shape, np.inf), np.full(x.shape, -np.inf), options.is_log)
        self.additions: tuple[Addition, ...] = ()  # stages that run with the working kernel, beside the rule
        self.aimed = 0, 0.0  # iterations under the rule, and the sum of their target acceptance rates
        self.batch = options.economy.batch
        self.ease = np.ones(1)  # a factor on the usual target acceptance rates
        self._next_snapshot = 8
        self.forget_counts()

    @property
    def state(self) -> State:
        return self.chain.state

    @property
    def rule(self) -> Rule:
        return self.rule_state.rule

    @property
    def S(self) -> np.ndarray:
        return self.kernel.walk.S

    def set_factor(self, S: np.ndarray, members: np.ndarray | slice = slice(None)) -> None:
        self.kernel.walk.columns[members], self.kernel.walk.scale[members] = S[members].swapaxes(1, 2), 1.0

    def go_to(self, call: Call, is_known: bool = False) -> None:
        """Move the chain to the call's point. If `is_known`, the call's log density is still valid."""
        x = self.kernel.domain.wrapped(call.x[None])
        if is_known and abs(call.lp) < HUGE:  # an `Evaluation` would not keep huge terms apart from the rest
            self.chain.take(Evaluation(x[0], call.lp))
        else:
            self.state.x[:] = x
            self.chain.refresh()

    def change(self, **parts: Any) -> None:
        self.kernel = replace(self.kernel, **parts)

    def iterate(self, iterations: int, *additions: Addition) -> None:
        """Run the working kernel under the rule."""
        self.aimed = self.aimed[0] + iterations, self.aimed[1] + iterations * self.rule.target_accept
        iterate(self.chain, self.kernel, iterations, self.rule_state, *self.additions, *additions)

    # Counts

    def count_draw(self) -> None:
        self.draws += 1
        if self.draws >= self._next_snapshot:
            self._snapshots = [self._snapshots[1], self.snapshot()]
            self._next_snapshot = int(_SNAPSHOT_GROWTH * self.draws) + 1

    def forget_counts(self) -> None:
        self._snapshots = [self.snapshot()] * 2

    def snapshot(self) -> tuple[np.ndarray, np.ndarray]:
        """Copy the members' counts and `aimed`, so that `walks_since` can measure from this moment."""
        return self.state.members.copy(), np.array(self.aimed)

    @property
    def recent(self) -> tuple[np.ndarray, np.ndarray]:
        """The snapshot at which the last part of tuning began."""
        return self._snapshots[0]

    def walks_since(self, snapshot: tuple[np.ndarray, np.ndarray]) -> Walks:
        count, alpha = (self.state.members[name] - snapshot[0][name] for name in ("walks", "walk_alpha"))
        iterations, targets = np.array(self.aimed) - snapshot[1]
        target = targets / iterations if iterations else self.rule.target_accept
        return Walks(count, alpha / np.maximum(count, 1), float(target))
