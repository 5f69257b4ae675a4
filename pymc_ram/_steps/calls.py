"""Counting, checking and reporting a chain's calls of the user's Python functions."""

import math
from collections.abc import Sequence

import numpy as np

from .._adaptation.report import Phase, Report
from .._blackbox import handover
from .._blackbox.ledger import Failures
from .._blackbox.repeats import Repeats
from .._diagnostics import solvers
from .._diagnostics.monitor import Monitor
from .._kernels.chain import Chain
from .._model.block import BlockDensity

_GAP = 200  # the most draws between two repeated calls in a short run, which adds 0.5% to the calls
_SHARE = 0.125  # the gap between repeated calls in a long run, as a share of the draws so far
_ENOUGH_TUNING = 32  # tuning draws after which the repeats may stop. Five repeats fall within them
_DRAWN_SEED = 2**96  # a larger seed is taken to be NumPy's own 128 bits, since hardly anyone types so many
PURPOSES = {
    Phase.SEARCH: "search_calls",
    Phase.TRAINING: "training_calls",
    Phase.CHECKING: "check_calls",  # includes the repeated calls
    Phase.TUNING: "tuning_calls",
    Phase.DRAWING: "draw_calls",
}
_TOLD: set[int] = set()  # the seeds already warned of, so that only one of a run's blocks warns


class CallAccount:
    """One chain's counts of solver calls, by purpose, and its record of the calls that failed.

    It also repeats a call now and then, to check that the same inputs give the same outputs.
    """

    def __init__(self, monitor: Monitor) -> None:
        self.repeats, self.failures, self.calls = Repeats(), Failures(), 0
        self._monitor, self._evaluations, self._draws, self._due = monitor, 0, 0, 2.0
        self._calls_each = 1
        self.by_purpose = dict.fromkeys(PURPOSES.values(), 0)
        # `has_room`: each batch leaves a worker free, so a repeat can wait to go along with the next batch.
        self.has_room = self._has_waited = False
        self._invalid = 0.0  # the first member's count of invalid proposals, when it was last read

    @property
    def asked(self) -> int:
        """The calls that the chain's evaluations needed, whether they were made or replayed from a cache."""
        return self._evaluations * self._calls_each

    def check_seed(self, density: BlockDensity, rng: np.random.Generator) -> None:
        """Warn, once in a run, if a black box has a cache but no `random_seed` was given to replay it."""
        seeds = rng.bit_generator.seed_seq
        seed, branch = getattr(seeds, "entropy", None), getattr(seeds, "spawn_key", ())
        is_first_chain, is_drawn = not (branch and branch[0]), isinstance(seed, int) and seed > _DRAWN_SEED
        if is_first_chain and is_drawn and seed not in _TOLD and density.gate.ledger.is_cached:
            _TOLD.add(seed or 0)
            self._monitor.note([solvers.UNSEEDED])

    def stop_repeating(self, at_once: bool = False) -> None:
        """Make no more repeated calls, if tuning has made enough of them or `at_once` is set.

        A kept draw has only one call to spare. A block with groups uses that call, and so does a block that
        must evaluate its point again after other blocks have moved.
        """
        if at_once or self._draws >= _ENOUGH_TUNING:
            self._due = math.inf

    def start_afresh(self) -> None:
        """Zero the counts in a copy of a chain, since the calls so far belong to the original."""
        self.calls = self._evaluations = 0
        self.by_purpose = dict.fromkeys(self.by_purpose, 0)

    def after_draw(self, chain: Chain, density: BlockDensity, sender: str, phase: Phase) -> dict[str, int]:
        """Count a draw's calls, make any repeat that is due, and return the running totals."""
        self.count(density, phase)
        self._calls_each = chain.calls_each
        self._repeat(chain, density)
        self.count(density, Phase.CHECKING)
        # The subjects' block counts the evaluations of their solver for all blocks.
        totals = {"total_evals": 0} if density.feeders.has_subjects else {}
        if density.feeders.has_boxes:
            known = self._for_deterministics(chain, density)
            totals["total_evals"] = self.hand_over(chain.evaluations, sender, known)
        self.count(density, phase)
        self.collect_failures(chain, density, phase != Phase.DRAWING)
        return {**totals, "total_calls": self.calls}

    def count(self, density: BlockDensity, phase: Phase) -> None:
        """Book the calls made since the last count under this phase."""
        self.add(density.gate.made, phase)
        density.gate.made = 0

    def add(self, calls: int, phase: Phase) -> None:
        self.by_purpose[PURPOSES[phase]] += calls
        self.calls += calls

    def _repeat(self, chain: Chain, density: BlockDensity) -> None:
        """Repeat an earlier call after draws 2, 4, 8... and then regularly, as a solver may change late."""
        self._draws, repeats = self._draws + 1, self.repeats
        if self._draws < self._due or repeats.findings:
            return
        if self.has_room and (repeats.awaits_batch or not self._has_waited):
            repeats.awaits_batch = self._has_waited = True
            return
        repeats.awaits_batch = self._has_waited = False
        # A repeat that the cache has skipped counts too, so that a replay has the first run's statistics.
        if density.gate.repeat() or repeats.has_skipped:
            chain.evaluations += density.feeders.has_boxes
            self._due = self._draws + min(self._draws, max(_GAP, _SHARE * self._draws))
            repeats.has_skipped = False

    def tell_of_noise(
        self, report: Report | None, density: BlockDensity, rng: np.random.Generator, is_tuning: bool
    ) -> None:
        """Report a function that gave two results for one input, or the noise of a random log density.

        A block that samples the whole model keeps the estimate at its current point. It is then a valid
        pseudo-marginal chain, however the function gets its random numbers.
        """
        differences, noise = (
            self.repeats.findings.values(),
            report.noise if report and report.is_estimate else None,
        )
        will_know = noise is not None or (is_tuning and report and report.is_estimate)
        if differences and not (density.is_alone and (density.is_noisy or will_know)):
            self._monitor.note([solvers.two_results(differences)])
        elif noise is not None and (differences or density.is_noisy):
            seeds, undeclared = rng.bit_generator.seed_seq, () if density.is_noisy else differences
            speaker = (density.token, str(getattr(seeds, "entropy", None))), getattr(seeds, "spawn_key", ())
            self._monitor.speak_for_all(solvers.noise(noise, undeclared), bool(undeclared), speaker)

    def hand_over(self, evaluations: int, sender: str, calls: Sequence[handover.Known]) -> int:
        """Add to the total of evaluations and return it. The total carries the outputs of `calls` to PyMC."""
        self._evaluations += evaluations
        return handover.TotalWithCalls(self._evaluations, sender, calls) if calls else self._evaluations

    @staticmethod
    def _for_deterministics(chain: Chain, density: BlockDensity) -> Sequence[handover.Known]:
        """Return the calls at the chain's point that PyMC would otherwise make again, to record the draw."""
        if not density.gate.ledger.recorded or density.is_random:
            return ()
        if (noted := chain.here.notes) is not None:
            density.gate.log.clear()
            return list(noted)
        with density.recalling(chain) as entries:
            chain.gains(chain.state.x[None])
        known = density.gate.handed(entries)
        if chain.notes and density.is_alone:  # the chain may stay at this point through many segments
            chain.annotate(known)
        return known

    def collect_failures(self, chain: Chain, density: BlockDensity, is_tuning: bool) -> None:
        if not (ledger := density.gate.ledger).failures.calls:
            return
        recent, ledger.failures = ledger.failures, Failures()
        self.failures.absorb(recent)
        before, self._invalid = self._invalid, chain.state.members["invalid"][0]
        is_cold = not chain.ladder or self._invalid != before  # the hot levels roam the whole prior
        if recent.count and not is_tuning:
            timeouts = [solvers.TIMEOUTS] if recent.timeouts and is_cold else []
            self._monitor.note([*timeouts, *solvers.caught(self.failures)])
