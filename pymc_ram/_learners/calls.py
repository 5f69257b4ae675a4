"""The bookkeeping of a chain that calls black boxes."""

import math

import numpy as np

from .._blackbox import handover
from .._blackbox.gate import Gate
from .._blackbox.ledger import ON_TIMEOUTS, Failures, Ledger
from .._blackbox.repeats import complaint
from .._chain.learner import Host, Learner
from .._model.block import BlockDensity

UNSEEDED = (
    "A black box has a `cache`, but there is no `random_seed`, so running this again cannot replay its "
    "calls. Pass an integer."
)
_TUNING_GROWTH, _KEPT_GROWTH = 2, 4  # of the draws between repeats: about ten fall in the usual tuning
_ENOUGH_TUNING = 32  # draws, which hold five repeats
_DRAWN_SEED = 2**96  # NumPy draws 128 bits for a seed that is not given, and hardly anyone types so many
_TOLD: set[int] = set()  # seeds, so that only one of a run's blocks speaks


def _gate(chain: Host) -> Gate:
    assert isinstance(chain.driver.density, BlockDensity)
    return chain.driver.density.gate


def _ledger(chain: Host) -> Ledger:
    return _gate(chain).ledger


class RepeatCheck(Learner):
    """Repeats an earlier call after draws 2, 4, 8..., so also while other chains are calling."""

    def __init__(self, is_evaluation: bool, is_alone: bool) -> None:
        """The repeats count as one evaluation, unless only other blocks feed the functions."""
        self._is_evaluation, self._is_alone = is_evaluation, is_alone
        self._draws, self._due = 0, 2.0

    def freeze(self, chain: Host) -> None:
        """A kept draw has one call to spare. Catching up with other blocks takes it, and so do groups."""
        if not self._is_alone and self._draws >= _ENOUGH_TUNING:
            self._due = math.inf

    def report(self, chain: Host) -> dict[str, float]:
        self._draws, repeats = self._draws + 1, chain.monitor.repeats
        if self._draws < self._due or repeats.findings:
            return {}
        if _gate(chain).repeat() or repeats.has_skipped:  # so a replay has the first run's statistics
            chain.driver.tally.evaluations += self._is_evaluation
            self._due = self._draws * (_TUNING_GROWTH if chain.is_tuning else _KEPT_GROWTH)
            repeats.has_skipped = False
        if repeats.findings:
            chain.monitor.note("repeats", complaint(repeats.findings.values()), explains=("emulator",))
            chain.monitor.is_urgent = True
        return {}


class CallCounter(Learner):
    """The running total of true calls. List it after all learners that call in their `report`."""

    statistics = {"total_calls": np.int64}

    def __init__(self) -> None:
        self.total = 0

    def report(self, chain: Host) -> dict[str, float]:
        gate = _gate(chain)
        self.total, gate.made = self.total + gate.made, 0
        return {"total_calls": self.total}


class EvaluationCounter(Learner):
    """The running total of evaluations. It also hands over the outputs."""

    statistics = {"total_evals": np.int64}

    def __init__(self, may_recall: bool) -> None:
        self._total, self._may_recall = 0, may_recall

    def report(self, chain: Host) -> dict[str, float]:
        ledger, tally = _ledger(chain), chain.driver.tally
        if not (ledger.recorded and self._may_recall):
            self._total += tally.evaluations
            return {"total_evals": self._total}
        evaluations, calls = tally.evaluations, ledger.failures.calls
        with ledger.recalling() as known:
            chain.driver.probe(chain.kernel.walkers.x)
        if ledger.failures.calls == calls:
            tally.evaluations = evaluations
        self._total += tally.evaluations
        return {"total_evals": handover.Courier(self._total, chain.recorder.header.name, known)}


class BoxWatch(Learner):
    """Tells of the failures that `black_box` has caught, and of a cache that cannot be replayed."""

    def __init__(self) -> None:
        self._failures = Failures()

    def start(self, chain: Host) -> None:
        seeds = chain.driver.rng.bit_generator.seed_seq
        seed, branch = getattr(seeds, "entropy", None), getattr(seeds, "spawn_key", ())
        is_first_chain = not (branch and branch[0])
        is_cached = any(op.is_cached for op in _ledger(chain).ops)
        if (
            is_cached
            and is_first_chain
            and isinstance(seed, int)
            and seed > _DRAWN_SEED
            and seed not in _TOLD
        ):
            _TOLD.add(seed)
            chain.monitor.note("unseeded", UNSEEDED)

    def report(self, chain: Host) -> dict[str, float]:
        ledger = _ledger(chain)
        recent, ledger.failures = ledger.failures, Failures()
        self._failures.absorb(recent)
        if recent.timeouts and not chain.is_tuning:
            chain.monitor.note(
                "timeouts",
                "A call timed out after tuning, so timeouts fell inside the posterior or at its edge. "
                + ON_TIMEOUTS,
            )
        if recent.count and not chain.is_tuning:
            self._tell(chain)
        return {}

    def check(self, chain: Host) -> None:
        self.report(chain)
        if self._failures.count:
            self._tell(chain)

    def _tell(self, chain: Host) -> None:
        chain.monitor.note(
            "caught",
            f"{self._failures} Those points were rejected, which cuts them out of the posterior.",
            explains=("invalid",),
        )
