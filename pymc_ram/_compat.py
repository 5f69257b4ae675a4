"""Where PyMC 5 and 6, and ArviZ 0 and 1, differ, and what neither offers."""

import inspect
from typing import Any

from pymc.step_methods.compound import CompoundStep, flatten_steps


class ChainHook:
    """Calls `_begin_chain` before each chain, in the parent and in workers."""

    def _begin_chain(self, rng: Any) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        """PyMC 5's hook."""
        self._begin_chain(rng)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6's hook. The lengths are ignored, so that tuning is the same in both versions."""
        self._begin_chain(rng)


def steps_beside(step: Any) -> list[Any]:
    """The steps of the compound step that is calling `step`, in order. PyMC tells a step nothing of them."""
    frame, steps = inspect.currentframe(), [step]
    while frame is not None:
        if frame.f_code is CompoundStep.step.__code__:
            steps = flatten_steps(frame.f_locals["self"])
        frame = frame.f_back
    return steps
