"""A log density with a random term, such as `pm.Simulator`'s: the pseudo-marginal method."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc.pytensorf import compile as compile_graph

from .._kernel.driver import Driver
from .blackbox import wrap_black_boxes
from .block import BlockDensity
from .layout import Layout
from .terms import Term, total


class NoisyDensity(BlockDensity):
    """Keeps the current estimate of the random terms until a proposal is accepted.

    Drawing it again would sample another distribution. When other blocks move, only the exact terms
    that read them are evaluated again.
    """

    def __init__(
        self,
        model: Any,
        block: Sequence[Any],
        layout: Layout,
        terms: Sequence[Term],
        others: Mapping[Any, Any],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        for term in terms:
            if term.is_random and (outside := sorted(v.name for v in term.roots if v in others)):
                raise ValueError(
                    f"The log density of {term.name} is a random estimate, and depends on "
                    f"{', '.join(outside)} outside this step. Two steps cannot share one estimate, so "
                    "the posterior would be wrong. Put all that it depends on in one step."
                )
        super().__init__(model, block, layout, terms, others, compile_kwargs)
        exact = [term for term in terms if not term.roots.isdisjoint(others)]
        self._exact = None
        if exact:
            with model:
                graph = wrap_black_boxes([self._in_terms_of_x(total(exact))])[0]
                self._exact = compile_graph([self._x], graph, **self._options)

    def _exact_part(self, driver: Driver) -> float:
        return float(self._exact(driver.kernel.walkers.x[0])) if self._exact else 0.0

    def follow_context(self, driver: Driver) -> None:
        if self._exact is None:  # then it is the data that changed
            driver.refresh()
        else:
            lanes = driver.kernel.walkers.lanes
            lanes["lp"] = lanes["estimate"] + self._exact_part(driver)

    def end_draw(self, driver: Driver) -> None:
        lanes = driver.kernel.walkers.lanes
        lanes["estimate"] = lanes["lp"] - self._exact_part(driver)

    def checkpoint(self, driver: Driver) -> float:
        return float(driver.kernel.walkers.lanes["estimate"][0])

    def restore(self, driver: Driver, checkpoint: float) -> None:
        driver.kernel.walkers.lanes["lp"] = checkpoint + self._exact_part(driver)
