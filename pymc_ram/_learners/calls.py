"""The running total of a chain's evaluations, which is what a black box costs."""

import numpy as np

from .._chain.learner import Host, Learner


class CallCounter(Learner):
    statistics = {"total_evals": np.int64}

    def __init__(self) -> None:
        self._total = 0

    def report(self, chain: Host) -> dict[str, float]:
        self._total += chain.driver.tally.evaluations
        return {"total_evals": self._total}
