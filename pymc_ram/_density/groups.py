"""A log density that splits into one part per group, all from one vectorised evaluation."""

import zlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt

from .._kernel.density import NO_GROUP
from .._kernel.driver import Driver
from .._kernel.state import Ownership
from .block import BlockDensity
from .layout import Layout
from .ownership import COUPLED, distance, find_owners, tolerance
from .separate import check_elementwise, unsum
from .terms import Term

_PROBE_LENGTHS = (0.3, 1e-2, 1e-4, 1e-7)


class GroupDensity(BlockDensity):
    """Its output is every element of every term, followed by the terms' sizes.

    Which group owns which element is found by probing, and never taken on trust:

    - an element without an owner is watched at every evaluation, and gets one before it can sway a decision;
    - a change of any index that the terms read starts a new search;
    - after each draw's last sweep, the elements that the groups kept must equal a fresh evaluation.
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
        if random := [term.name for term in terms if term.is_random]:
            raise ValueError(
                f"`groups` cannot be used with {random[0]}: its log density is a random estimate, so "
                "the independence of the groups cannot be checked. Leave `groups` out."
            )
        self._check_bounds = model.check_bounds
        parts = [term._replace(value=part) for term in terms for part in unsum(term.value, set(block))]
        self._names = [part.name for part in parts]
        super().__init__(model, block, layout, parts, others, compile_kwargs)

    def _output(self, terms: Sequence[Term]) -> Any:
        values = [term.value.ravel().astype("float64") for term in terms]
        sizes = pt.stack([value.shape[0] for value in values]).astype("float64")
        output = self._in_terms_of_x(pt.concatenate([*values, sizes]))
        return check_elementwise(output, self._x) if self._check_bounds else output

    def _elements(self, driver: Driver, x: np.ndarray) -> np.ndarray:
        driver.evaluations += 1
        return np.array(self.function(x.ravel().copy(), *self.context.values)[0])

    def _structure(self) -> int:
        """A checksum of the shapes and the indices in the context."""
        checksum = 0
        for value in self.context.values:
            checksum = zlib.crc32(repr(value.shape).encode(), checksum)
            if value.dtype.kind != "f":
                checksum = zlib.crc32(value.tobytes(), checksum)
        return checksum

    def _refuse(self, elements: np.ndarray, culprits: np.ndarray) -> NoReturn:
        ends = np.cumsum(elements[-len(self._names) :])
        terms = np.searchsorted(ends, np.flatnonzero(culprits), side="right").clip(max=len(ends) - 1)
        names = ", ".join(dict.fromkeys(self._names[term] for term in terms))
        raise ValueError(
            f"The groups along {self.layout.groups!r} are not conditionally independent: an element of "
            f"the log density of {names} depends on more than one of them. Sample these variables without "
            "`groups`, or move what they share to another block. If the term is a black box, it must "
            "return separate values for each group, and a solver that they share needs tighter tolerances."
        )

    def _hold(self, driver: Driver, owner: np.ndarray, elements: np.ndarray, structure: int) -> None:
        """Make these the chain's elements, and add them up by group."""
        driver.kernel.ownership = Ownership(owner, elements, structure)
        sums = np.bincount(owner - NO_GROUP, elements, minlength=self.layout.lanes + 1)
        driver.kernel.walkers.lanes["lp"] = sums[1:]
        if len(self.target.terms) != len(elements):
            self._bind(len(elements))

    def _search(self, driver: Driver, elements: np.ndarray) -> np.ndarray:
        x = driver.kernel.walkers.x
        direction = np.random.default_rng(0).uniform(0.5, 1.0, x.shape) * (1 + 1e-3 * np.abs(x))
        for i, length in enumerate(_PROBE_LENGTHS):
            y = x + (-1) ** i * length * direction
            owner, response = find_owners(partial(self._elements, driver), x, elements, y)
            coupled = owner == COUPLED
            if not coupled.any():
                return owner
            # A solver that fails for one group may return NaN for all. That calls for a shorter probe.
            if np.isfinite(response[coupled]).any():
                break
        return self._refuse(elements, coupled)

    def check_early(self, driver: Driver) -> None:
        self.start_chain(driver)

    def start_chain(self, driver: Driver) -> None:
        elements = self._elements(driver, driver.kernel.walkers.x)
        if np.isfinite(elements).all():
            self._hold(driver, self._search(driver, elements), elements, self._structure())
        else:
            driver.kernel.walkers.lanes["lp"] = np.nan

    def follow_context(self, driver: Driver) -> None:
        ownership, structure = driver.kernel.ownership, self._structure()
        elements = self._elements(driver, driver.kernel.walkers.x)
        owner = ownership.owner if structure == ownership.structure else self._search(driver, elements)
        self._hold(driver, owner, elements, structure)

    def resolve(self, driver: Driver) -> None:
        """Find owners for the elements that have just responded for the first time."""
        walkers, (owner, held, structure) = driver.kernel.walkers, driver.kernel.ownership
        responded = (owner == NO_GROUP) & (distance(self.target.terms, held) > tolerance(held))
        found, _ = find_owners(partial(self._elements, driver), walkers.x, held, walkers.y)
        if (unowned := responded & (found < 0)).any():
            if (
                np.isfinite(self.target.terms[unowned]).any()
                or np.isfinite(self.target.terms[owner >= 0]).any()
            ):
                self._refuse(held, unowned)
            found[unowned] = 0  # every group is void and will be rejected, so any owner will do
        self._hold(driver, np.where((owner == NO_GROUP) & (found >= 0), found, owner), held, structure)

    def end_draw(self, driver: Driver) -> None:
        held = driver.kernel.ownership.held
        fresh = self._elements(driver, driver.kernel.walkers.x)
        if not np.array_equal(fresh, held) and (wrong := distance(fresh, held) > 3 * tolerance(held)).any():
            self._refuse(fresh, wrong)

    def total(self, driver: Driver) -> float:
        held = driver.kernel.ownership.held
        return float(held[: -len(self._names)].sum()) if len(held) else np.nan
