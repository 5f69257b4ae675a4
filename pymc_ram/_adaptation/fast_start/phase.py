"""What a phase is, and the little that phases share."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from ..._kernels.driver import Driver, Kernel
from . import suggestions

RESCALE_FROM = 4.0
"""The counter at which a quick search for the scale starts: its first gain is a third."""


def trusting_counter(d: int) -> float:
    """Before d^3 iterations, or some hundreds for each dimension, the rule would only spoil a good S."""
    return max(d**3.0, 500.0 * d)


class Offer(NamedTuple):
    """A shape that some lanes should try in place of S. It has the volume of S."""

    S: np.ndarray
    lanes: np.ndarray

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        relative: np.ndarray,
        lanes: np.ndarray | bool = True,
        is_sure: np.ndarray | bool = False,
    ) -> Self:
        """Offer a suggestion to those of the lanes where it is usable, and is sure or differs from S."""
        current, limit = kernel.proposal.S, kernel.rule.limit
        factor, differs = suggestions.factor_of(relative)
        S = current @ factor / np.exp(suggestions.log_volume(factor))[:, None, None]
        fits = (np.abs(S).max(axis=(1, 2)) < limit) & (S.diagonal(0, 1, 2).min(axis=1) > 1 / limit)
        wanted = lanes & (differs | is_sure) & fits
        return cls(np.where(wanted[:, None, None], S, current), wanted)


@dataclass
class Progress:
    """How far the lanes have come. A window writes most of it, and the other phases read it."""

    calm: np.ndarray  # rounds since each lane last climbed
    earned: np.ndarray  # the growth in each lane's log scale that better shapes have brought
    length: int  # of the next window
    rounds: int = 0
    is_sure: np.ndarray | bool = False  # of each lane's shape, since its curvature was the same twice
    offers: list[Offer] = field(default_factory=list)  # for this round's trial; the later, the more trusted


class Phase:
    """One step of a round. It can pause after any evaluation, so no draw takes longer for it."""

    def begin(self, kernel: Kernel, progress: Progress) -> int:
        """Return how many evaluations it needs in this round. With 0 it sits the round out."""
        raise NotImplementedError

    def run(self, driver: Driver, done: int, budget: int) -> int:
        """Spend some of the budget, after `done` evaluations in this round. Return how much."""
        raise NotImplementedError

    def end(self, kernel: Kernel, progress: Progress) -> None:
        """Act on what it found."""
        raise NotImplementedError


def adopt(kernel: Kernel, S: np.ndarray) -> None:
    kernel.proposal.set_factor(suggestions.clip_eigenvalues(S, kernel.rule.lowest, kernel.rule.highest))
