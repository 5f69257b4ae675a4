"""The base class of the fast start's phases, and the state and the helpers that they share."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from ..._algebra import algebra
from ..chain import TuningChain
from . import suggestions

RESCALE_FROM = 4.0
"""The value of the counter `scale_n` that starts a quick search for the scale, with a gain of a third."""


def delayed_counter(tuning: TuningChain) -> float:
    """What to add to `RESCALE_FROM` when proposals are made in batches.

    A whole batch is proposed at the old scale, so the usual gain would overshoot.
    """
    return (tuning.batch / 3) ** 1.5 if tuning.chain.walkers else 0.0


def trusting_counter(d: int) -> float:
    """The rule's counter for an S that is already good.

    With the gain of fewer than d^3 iterations, or some hundreds per dimension, the rule would only spoil it.
    """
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
        """Make a candidate of a `relative` covariance (see `suggestions`).

        It is for those `members` where it is within the rule's limit, and either is sure or differs from S.
        """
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
    earned: np.ndarray  # the growth in each member's log scale that is due to better shapes
    length: int  # iterations in the rule's next phase
    cycles: int = 0
    is_sure: np.ndarray | bool = False  # by member: its shape is trusted, since two curvatures have agreed
    candidates: list[Candidate] = field(default_factory=list)  # for the trial; the last is trusted most


class StartPhase:
    """One part of a cycle. It can pause after any evaluation, so no draw takes longer for it."""

    only_iterates = False  # True if the phase reads no result before `end`, so that its runs can be deferred

    def __init__(self, tuning: TuningChain, progress: Progress) -> None:
        self.tuning, self.progress = tuning, progress

    def begin(self) -> int:
        """Return how many evaluations the phase needs in this cycle. With 0 it sits the cycle out."""
        raise NotImplementedError

    def run(self, done: int, budget: int) -> int:
        """Spend up to `budget` evaluations, after `done` in this cycle. Return how many were spent."""
        raise NotImplementedError

    def end(self) -> None:
        """Act on what the phase has found."""
        raise NotImplementedError


def adopt(tuning: TuningChain, S: np.ndarray) -> None:
    """Give the working kernel this S, within the rule's bounds on the eigenvalues."""
    tuning.set_factor(suggestions.clip_eigenvalues(S, tuning.rule.lowest, tuning.rule.highest))


def adopt_covariance(tuning: TuningChain, root: np.ndarray) -> np.ndarray:
    """Set S for a Gaussian whose covariance is root^T root, and return the Cholesky factor of that."""
    with algebra():
        lower = suggestions.cholesky_of_root(root.T[None])[0]
        adopt(tuning, tuning.rule.spread * lower[None])
    return np.asarray(lower)
