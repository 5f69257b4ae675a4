"""A reachable target acceptance rate for a random log density."""

from .._chain.learner import Host, Learner
from .._chain.monitor import ENOUGH
from .._kernels.state import Law

_MEASURING_SHARE = 0.25
_HOPELESS = 0.02  # an acceptance rate


class NoiseLearner(Learner):
    """Scales the target by the acceptance rate of steps of length zero.

    Noise alone rejects proposals. If it left less than the target, the rule would shrink S to nothing.
    """

    def __init__(self, target_accept: float | None) -> None:
        """`target_accept` is the rate to scale, or None to keep the user's own."""
        self._target = target_accept

    def spend(self, chain: Host, budget: int) -> int:
        kernel, tally = chain.kernel, chain.driver.tally
        if self._target is None or not kernel.rule.adapts:
            return budget
        count, before = max(1, int(_MEASURING_SHARE * budget)), (tally.walks, tally.walk_alpha)
        chain.driver.iterate(count, kernel.rule._replace(law=Law.STAY.value))
        kernel.rule = kernel.rule._replace(
            target_accept=self._target * (tally.walk_alpha - before[1]) / count
        )
        tally.walks, tally.walk_alpha = before
        return max(1, budget - count)

    def freeze(self, chain: Host) -> None:
        walks, alpha = (chain.monitor.recent(chain.kernel, name)[0] for name in ("walks", "alpha"))
        if walks >= ENOUGH and alpha < _HOPELESS * walks:
            chain.monitor.note(
                "acceptance",
                f"The log density is so noisy that {alpha / walks:.1%} of proposals are accepted. "
                "Raise the Simulator's `epsilon`, or use summary statistics that vary less.",
            )
