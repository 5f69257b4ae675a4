"""A Gibbs scan on emulators of a population's solver, corrected by true calls.

The surrogate pi* is the model with the emulators in place of the solver. Every move below keeps the true law
pi, however poor they are, and the moves of a draw depend on the count of draws alone.

    together   A run of the scan on pi* is reversible, since a coin decides whether it goes backward. So it is
               a proposal for delayed acceptance, which is judged by the errors of all subjects at once.
    apart      Given all else, pi and pi* are both products over the subjects. So each subject's run on pi* is
               judged by its own error.
    held       The blocks that leave the solver's inputs alone run on its true outputs, at no cost in calls.
    true       A block takes one step on pi itself, which reaches the places where pi* vanishes.

A subject's peaks may move with the other blocks. They are then placed anew for each darting move between
them, as a function of those blocks alone. So a dart is reversible, and so is a run that has one at each of
its ends.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._internals.numba.routines import Program
from . import darting, mixture
from .chain import Chain, Correction
from .darting import Peaks
from .metropolis import Metropolis, offer
from .scan import Share
from .surrogate import run_reversibly
from .target import UNDERVALUED, SurrogateFailure

Point = dict[str, np.ndarray]
SUBJECTS = 0
"""The index of the block whose groups are the subjects."""

# A proposal has the turns of this many draws. With only one draw's turns and rare interweaving, a chain could
# stay in the neck of a funnel for 100 draws.
_LONGER = 2
_DARTS = 4  # darting iterations in a row
_BETWEEN_DARTS = 3  # runs of one draw's turns in a proposal, with a row of darts before and after each


class Scan(Protocol):
    """What a `CorrectedScan` needs of a Gibbs scan over a population model.

    The solver's outputs come from the solver, the emulators or held values, as set by the latest call of
    `use_solver`, `emulating` or `hold`.
    """

    size: int  # the number of blocks

    @property
    def rng(self) -> np.random.Generator: ...

    def use_solver(self) -> None: ...

    def emulating(self, emulators: Any) -> AbstractContextManager[None]:
        """Use the emulators. Inside this context, an error of the model becomes a `SurrogateFailure`."""

    def hold(self, point: Point) -> None:
        """Fix the solver's outputs at their true values for this point, whatever its inputs become."""

    def is_held(self, point: Point) -> bool:
        """Whether this point gives the solver the same inputs as the point that was last held."""

    def log_densities(self, point: Point) -> np.ndarray:
        """The sum of the terms that read the solver, for each subject and lastly for no subject."""

    def sweep(
        self, point: Point, blocks: Sequence[int], is_backward: bool = False, at_least_once: bool = False
    ) -> Point:
        """Make one draw's turns of these blocks.

        With `at_least_once`, a block that has a turn only in some draws is given one.
        """

    def chain_of(self, block: int) -> Chain: ...

    def step(self, point: Point, block: int) -> Point:
        """Make one iteration of one block."""

    def subjects_at(self, point: Point) -> tuple[Chain, Metropolis]: ...

    def peaks_at(self, point: Point, peak_inputs: np.ndarray) -> Peaks:
        """The effects at which the solver gets the `peak_inputs`. The present effects are not read."""

    def end_turn(self, point: Point, is_true: bool) -> Point:
        """End the subjects' turn, and return the point with their chain's new values."""


class Rates(NamedTuple):
    """The number of moves of each kind in a draw. A fraction means one move in some draws."""

    together: float = 0.0
    single: float = 0.0  # `together` moves that run only one of the blocks that feed the solver
    apart: float = 0.0  # each is followed by a move on the held outputs
    true: float = 0.0


class Counts:
    """Diagnostics of the emulators, from the true calls that judged proposals. No move reads them."""

    def __init__(self, subjects: int) -> None:
        self.judged, self.invalid, self.strays = 0, np.zeros(subjects), np.zeros(subjects)
        self.corrections: list[Correction] = []  # since they were last read

    def add(self, alpha: float, errors: np.ndarray, emulated: np.ndarray, true: np.ndarray) -> None:
        """Record one judged proposal.

        The arrays are by subject: the `errors` where the chain stood, and the log densities at its proposal.
        """
        subjects, self.judged = len(self.strays), self.judged + 1
        self.strays += ~(errors[:subjects] < UNDERVALUED)
        self.invalid += ~(true[:subjects] < np.inf)
        total = float(true.sum())
        self.corrections.append(
            Correction(alpha, 0.0, float(emulated.sum()), total if total < np.inf else -np.inf)
        )


@dataclass(frozen=True, eq=False)
class CorrectedScan:
    """The frozen kernel of a population model. Each draw makes the module's four moves at fixed rates."""

    emulators: Any  # plain data. With None, the whole scan runs on the solver
    rates: Rates = Rates()
    free: tuple[int, ...] = ()  # the blocks that are thought to leave the solver's inputs alone
    # The solver's inputs with all subjects at their first peak, at their second, and so on. Empty unless the
    # peaks move with other blocks.
    peak_inputs: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # A stand-in for each subject's likelihood, by which an interweaving move carries the effects.
    stand_in: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def is_exact(self) -> bool:
        """False if no move calls the solver, so that the scan samples pi*. That needs `exact=False`."""
        return self.emulators is None or any(self.rates)

    def draw(self, scan: Scan, point: Point, draw: int, counts: Counts) -> Point:
        every = range(scan.size)
        if self.emulators is None:
            scan.use_solver()
            return dart(scan, scan.sweep(point, every), self.peak_inputs)
        if not self.is_exact:
            with suppress(SurrogateFailure), scan.emulating(self.emulators):
                return self._run(scan, point, every)
            return point
        feeding = [block for block in every if block != SUBJECTS and block not in self.free]
        together, single, apart, true = (_moves(rate, draw) for rate in self.rates)
        for _ in together:
            point = self.together(scan, point, every, counts)
        for n in single if feeding else ():
            point = self.together(scan, point, [feeding[n % len(feeding)]], counts)
        for n in true:
            scan.use_solver()
            scan.hold(
                point := scan.step(point, feeding[n // 2 % len(feeding)] if n % 2 and feeding else SUBJECTS)
            )
        for _ in apart:
            point = self.held(scan, self.apart(scan, point, counts))
        return point

    def together(self, scan: Scan, point: Point, blocks: Sequence[int], counts: Counts) -> Point:
        scan.hold(point)
        true = scan.log_densities(point)
        try:
            with scan.emulating(self.emulators):
                errors = true - scan.log_densities(point)
                proposal = self._run(scan, point, blocks) if np.isfinite(errors).all() else point
                emulated = scan.log_densities(proposal)
        except SurrogateFailure:  # the path is rejected, and so would its reverse be
            return point
        scan.use_solver()
        true = scan.log_densities(proposal)
        with np.errstate(invalid="ignore"):
            alpha = _alpha(float(np.sum(true - emulated - errors)))
        counts.add(alpha, errors, emulated, true)
        return proposal if scan.rng.random() < alpha else point

    def _run(self, scan: Scan, point: Point, blocks: Sequence[int]) -> Point:
        if not (len(self.peak_inputs) and SUBJECTS in blocks):
            return sweep_reversibly(scan, point, blocks)
        for _ in range(_BETWEEN_DARTS):
            point = sweep_reversibly(scan, dart(scan, point, self.peak_inputs), blocks, draws=1)
        return dart(scan, point, self.peak_inputs)

    def apart(self, scan: Scan, point: Point, counts: Counts) -> Point:
        scan.hold(point)
        try:
            with scan.emulating(self.emulators):
                chain, kernel = scan.subjects_at(point)
                x = chain.state.x.copy()
                peaks = scan.peaks_at(point, self.peak_inputs) if len(self.peak_inputs) else None
                _dart(chain, peaks)
                run_reversibly(chain, kernel)
                _dart(chain, peaks)
                # Both are read only now, since the run may have assigned more terms to subjects.
                before, after = scan.log_densities(point)[:-1], _log_densities(chain)
        except SurrogateFailure:
            return point
        may_move = np.isfinite(before)
        y = np.where(may_move[:, None], chain.state.x, x)
        scan.use_solver()
        chain, _ = scan.subjects_at(point)
        members, errors = chain.state.members, _log_densities(chain) - before
        with np.errstate(invalid="ignore"):
            offer(chain, y, np.where(may_move, before - after, -np.inf))
        counts.add(
            float(members["alpha"].mean()), errors, after, members["proposed_lp"] + members["proposed_huge"]
        )
        return scan.end_turn(point, is_true=True)

    def held(self, scan: Scan, point: Point) -> Point:
        """Move the free blocks on the held outputs, which give pi as long as the solver's inputs stay.

        The run is reversible, so it can be rejected if it has changed those inputs after all.
        """
        scan.hold(point)
        proposal = sweep_reversibly(scan, point, self.free)
        return proposal if scan.is_held(proposal) else point


def sweep_reversibly(scan: Scan, point: Point, blocks: Sequence[int], draws: int = _LONGER) -> Point:
    """Make so many draws' turns of these blocks, in a run that is reversible as a whole.

    Each turn is reversible once its block's cycle of moves begins at a random place, and a coin decides
    whether the turns go forward or backward. The run calls no solver, so it can afford more turns than tuning
    has measured.
    """
    for block in blocks:
        mixture.draw_phase(scan.rng, scan.chain_of(block).state)
    is_backward = scan.rng.random() < 0.5
    for _ in range(draws):
        point = scan.sweep(point, blocks, is_backward, at_least_once=True)
    return point


def dart(scan: Scan, point: Point, peak_inputs: np.ndarray) -> Point:
    if not len(peak_inputs):
        return point
    _dart(scan.subjects_at(point)[0], scan.peaks_at(point, peak_inputs))
    return scan.end_turn(point, is_true=False)


def _dart(chain: Chain, peaks: Peaks | None) -> None:
    """Make a row of darting moves between each subject's peaks.

    A subject tries each move with chance 1/2, or two peaks of equal weight would only alternate.
    """
    state = chain.state
    for _ in range(_DARTS if peaks else 0):
        state.y[:], state.members["correction"] = state.x, -np.inf
        Program([darting.propose.bind(chain.rng, state, peaks, 0.5)]).run(1, 0)
        offer(chain, state.y.copy(), state.members["correction"].copy())


def _moves(rate: float, draw: int) -> range:
    """The serial numbers of this draw's moves of one kind, counted over all draws."""
    return range(first := math.floor(draw * rate), first + Share(0, rate).turns_in(draw))


def _alpha(log_ratio: float) -> float:
    """The acceptance probability. A true log density that is NaN or +inf counts as -inf."""
    return math.exp(min(log_ratio, 0.0)) if log_ratio < np.inf else 0.0


def _log_densities(chain: Chain) -> np.ndarray:
    return np.asarray(chain.state.members["lp"] + chain.state.members["huge"])
