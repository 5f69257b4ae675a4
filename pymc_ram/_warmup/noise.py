"""A reachable target acceptance rate for a random log density."""

from .._kernel.driver import Driver
from .._kernel.state import Law


def lower_target(driver: Driver, target_accept: float, budget: int) -> int:
    """Scale the target by the acceptance rate of steps of length zero. Return the evaluations spent.

    Noise alone rejects proposals. If it left less than the target, the rule would shrink S to nothing.
    """
    kernel, count = driver.kernel, max(1, budget // 4)
    counted = driver.alpha, driver.proposals
    driver.iterate(count, kernel.rule._replace(law=Law.STAY.value))
    kernel.rule = kernel.rule._replace(target_accept=target_accept * (driver.alpha - counted[0]) / count)
    driver.alpha, driver.proposals = counted
    return count
