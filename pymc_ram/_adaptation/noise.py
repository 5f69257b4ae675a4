"""A reachable target acceptance rate for a random log density."""

from .._kernels.chain import Chain
from .._kernels.metropolis import offer
from .rules import RuleState

_MEASURING_SHARE = 0.25


def scale_target(chain: Chain, rule_state: RuleState, target: float, budget: int) -> int:
    """Scale the target by the acceptance rate of steps of length zero. Return the iterations that are left.

    Noise alone rejects proposals. If it left less than the target, the rule would shrink S to nothing.
    """
    if not rule_state.rule.adapts:
        return budget
    count = max(1, int(_MEASURING_SHARE * budget))
    alpha = sum(offer(chain, chain.state.x, 0.0) for _ in range(count))
    rule_state.rule = rule_state.rule._replace(target_accept=target * alpha / count)
    return max(1, budget - count)
