"""The bookkeeping of a chain that calls black boxes."""

import numpy as np

from .._chain.learner import Host, Learner
from .._density import handover
from .._density.block import BlockDensity
from .._density.ledger import Failures, Ledger

UNSEEDED = (
    "A black box has a `cache`, but there is no `random_seed`, so running this again cannot replay its "
    "calls. Pass an integer."
)
_DRAWN_SEED = 2**96  # NumPy draws 128 bits for a seed that is not given, and hardly anyone types so many
_TOLD: set[int] = set()  # seeds, so that only one of a run's blocks speaks


def _ledger(chain: Host) -> Ledger:
    assert isinstance(chain.driver.density, BlockDensity)
    return chain.driver.density.gate.ledger


class CallCounter(Learner):
    """The running total of evaluations, which is what a black box costs. It also hands over the outputs."""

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
        self._failures.absorb(ledger.failures)
        ledger.failures = Failures()
        return {}

    def check(self, chain: Host) -> None:
        self.report(chain)
        if self._failures.count:
            chain.monitor.note(
                "caught",
                f"{self._failures} Those points were rejected, which cuts them out of the posterior.",
                explains=("invalid",),
            )
