"""Starting each chain of `pm.sample` from its own saved state.

PyMC does not tell a step which chain it runs, and takes `initvals` only on the constrained scale, where a
draw may have wrapped or rounded to a bound. So `initvals` only *marks* the chain, whose exact point is then
put in its place.
"""

from collections.abc import Callable, Sequence

import numpy as np
from pymc import Model
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods.compound import CompoundStep

from .._chain.chain import Statistics
from .._model.layout import Point
from .._results.record import Saved
from .._steps.base import AdaptiveStep

# Tried in turn, for a log or a logit that rounds to its bound:
_PULLED_IN = (np.inf, 32.0, 16.0, 8.0, 4.0, 2.0, 1.0)


def constrainer(model: Model) -> Callable[[Point], Point]:
    """From an unconstrained point to the free variables' values. It computes no Deterministic."""
    values = model.replace_rvs_by_values(model.free_RVs)
    function = model.compile_fn(
        values, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    return lambda point: dict(zip((rv.name for rv in model.free_RVs), function(point), strict=True))


class Resuming(CompoundStep):
    """The steps in turn, restored at each chain's first draw. `states` is by step, and then by chain."""

    def __init__(
        self,
        steps: Sequence[AdaptiveStep],
        states: Sequence[Sequence[Saved]],
        ends: Sequence[Point],
        model: Model,
    ) -> None:
        super().__init__(steps)
        self._states, self._ends = states, ends
        self._marks: list[Point] = []
        self.initvals: list[Point] = []
        constrain = constrainer(model)
        for end in ends:
            with np.errstate(all="ignore"):
                self._mark(end, model, constrain)

    def _mark(self, end: Point, model: Model, constrain: Callable[[Point], Point]) -> None:
        """Find `initvals` near `end` that PyMC turns into a finite point, unlike any other chain's."""
        lossy: set[str] = set()
        own_share = 1 - len(self._marks) / (2 * len(self._ends))
        others = [mark for mark, other in zip(self._marks, self._ends, strict=False) if _gap(other, end) > 0]
        for limit in _PULLED_IN:
            bound = limit * own_share
            point = {name: np.clip(v, -bound, bound) if name in lossy else v for name, v in end.items()}
            initvals = constrain(point)
            mark = make_initial_point_fn(model=model, overrides=initvals, return_transformed=True)(0)
            if np.isfinite(_gap(mark, end)) and all(_gap(mark, other) > 0 for other in others):
                break
            lossy |= {name for name, value in point.items() if not np.allclose(mark[name], value)}
        self._marks.append(mark)
        self.initvals.append(initvals)

    def step(self, point: Point) -> tuple[Point, list[Statistics]]:
        if self.methods[0]._chain is None:
            chain = int(np.argmin([_gap(mark, point) for mark in self._marks]))
            point = {**point, **self._ends[chain]}
            for step, states in zip(self.methods, self._states, strict=True):
                step._restore(states[chain], point)
        return super().step(point)


def _gap(first: Point, second: Point) -> float:
    return float(sum(np.abs(value - second[name]).sum() for name, value in first.items()))
