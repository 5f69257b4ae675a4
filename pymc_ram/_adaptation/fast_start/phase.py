"""What a phase is, and the little that phases share."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from ..._algebra import algebra
from ..chain import TuningChain
from . import suggestions

RESCALE_FROM = 4.0
"""The counter at which a quick search for the scale starts: its first gain is a third."""


def delayed_counter(tuning: TuningChain) -> float:
    """The same in batches. All of one is proposed at the old scale, so the usual gain would overshoot."""
    return (tuning.batch / 3) ** 1.5 if tuning.chain.walkers else 0.0


def trusting_counter(d: int) -> float:
    """Before d^3 iterations, or some hundreds for each dimension, the rule would only spoil a good S."""
    return max(d**3.0, 500.0 * d)


class Candidate(NamedTuple):
    """A shape that some members should try in place of S. It has the volume of S."""

    S: np.ndarray
    members: np.ndarray

    @classmethod
    def of(
        cls,
        tuning: TuningChain,
        relative: np.ndarray,
        members: np.ndarray | bool,
        is_sure: np.ndarray | bool = False,
    ) -> Self:
        """From a suggestion, for those of the members where it is usable, and is sure or differs from S."""
        current, limit = tuning.S, tuning.rule.limit
        factor, differs = suggestions.factor_of(relative)
        S = current @ factor / np.exp(suggestions.log_volume(factor))[:, None, None]
        fits = (np.abs(S).max(axis=(1, 2)) < limit) & (S.diagonal(0, 1, 2).min(axis=1) > 1 / limit)
        wanted = members & (differs | is_sure) & fits
        return cls(np.where(wanted[:, None, None], S, current), wanted)


@dataclass
class Progress:
    """How far the members have come. The rule's phase writes most of it, and the others read it."""

    stationary: np.ndarray  # cycles since each member last climbed
    earned: np.ndarray  # the growth in each member's log scale that better shapes have brought
    length: int  # of the rule's next phase
    cycles: int = 0
    is_sure: np.ndarray | bool = False  # of each member's shape, since its curvature was the same twice
    candidates: list[Candidate] = field(default_factory=list)  # for the trial; the last is trusted most


class StartPhase:
    """One part of a cycle. It can pause after any evaluation, so no draw takes longer for it."""

    only_iterates = False  # until its end. So its runs can be deferred

    def __init__(self, tuning: TuningChain, progress: Progress) -> None:
        self.tuning, self.progress = tuning, progress

    def begin(self) -> int:
        """Return how many evaluations it needs in this cycle. With 0 it sits the cycle out."""
        raise NotImplementedError

    def run(self, done: int, budget: int) -> int:
        """Spend some of the budget, after `done` evaluations in this cycle. Return how much."""
        raise NotImplementedError

    def end(self) -> None:
        """Act on what it found."""
        raise NotImplementedError


def adopt(tuning: TuningChain, S: np.ndarray) -> None:
    tuning.set_factor(suggestions.clip_eigenvalues(S, tuning.rule.lowest, tuning.rule.highest))


def adopt_covariance(tuning: TuningChain, root: np.ndarray) -> np.ndarray:
    """Set S for a Gaussian whose covariance is root^T root, and return the Cholesky factor of that."""
    with algebra():
        lower = suggestions.cholesky_of_root(root.T[None])[0]
        adopt(tuning, tuning.rule.spread * lower[None])
    return np.asarray(lower)
