"""How a block reads and writes the point of a Gibbs scan, in compiled code."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from pytensor.compile import Function, SharedVariable
from pytensor.graph import Variable

from .._internals.numba.routines import Bound, Program
from .._internals.pytensor import stored
from .._kernels import groups, scan
from .._kernels.chain import Chain
from .block import BlockDensity
from .bridge import NativeFunction
from .context import Watch
from .layout import Point


class FlatPoint:
    """The values of several variables, stored end to end in one vector that compiled code can address."""

    def __init__(self, point: Point) -> None:
        ends = np.cumsum([0, *map(np.size, point.values())]).tolist()
        self.vector, self.starts = np.zeros(ends[-1]), dict(zip(point, ends, strict=False))
        self._parts = {
            name: (slice(start, stop), np.shape(value))
            for (name, value), start, stop in zip(point.items(), ends, ends[1:], strict=False)
        }
        self.views = self._cut(self.vector)

    def _cut(self, vector: np.ndarray) -> Point:
        return {name: vector[part].reshape(shape) for name, (part, shape) in self._parts.items()}

    def take(self, point: Point) -> None:
        for name, view in self.views.items():
            view[...] = point[name]

    def values(self) -> Point:
        return self._cut(self.vector.copy())

    def columns(self, vectors: np.ndarray) -> Point:
        """Split a matrix with one flat point in each row into variables, keeping the rows as axis 0."""
        return {name: vectors[:, part].reshape(-1, *shape) for name, (part, shape) in self._parts.items()}


class Programs(NamedTuple):
    """The compiled programs that run before and after a block's own iterations, in its turn of a scan."""

    enter: Program  # loads the chain from the scan's point, and updates its context and log density
    check: Program  # compares the groups' kept elements with fresh ones, to check their independence
    leave: Program  # writes the block, and the variables that it carries, back to the scan's point


class Link(NamedTuple):
    """The native functions with which a block takes its turn in a Gibbs scan without returning to Python."""

    density: BlockDensity
    names: Mapping[SharedVariable, str]  # the name of the value variable that each shared variable holds
    context: NativeFunction | None
    carry: NativeFunction | None

    @classmethod
    def of(cls, density: BlockDensity, others: Mapping[str, SharedVariable]) -> Self | None:
        """Return None if a turn needs Python, as it does to round variables or to wrap circular ones."""
        if not density.is_native or density.layout.is_rounded or density.extent.is_periodic.any():
            return None
        try:
            functions = map(_native, (density.context.function, density.carry))
            return cls(density, {shared: name for name, shared in others.items()}, *functions)
        except (AttributeError, TypeError):  # a function is not Numba's, or has a variable that is no array
            return None

    def compile_early(self, chain: Chain, point: Point) -> None:
        density = self.density
        density.read_context()
        moved = [*(slot.name for slot in density.layout.slots), *density.carried_names]
        Port(self, FlatPoint({name: point[name] for name in moved})).programs(chain)


def _native(function: Function | None) -> NativeFunction | None:
    return function and NativeFunction(function)


class Port:
    """A `Link` attached to one scan's point.

    It keeps copies of everything else that the block reads: the data, and the values of other steps.
    """

    def __init__(self, link: Link, point: FlatPoint) -> None:
        self._link, self._point = link, point
        self._views = {v: point.views[name] for v, name in link.names.items() if name in point.views}
        read = [*link.density.context.watch.variables, *(link.carry.inputs[1:] if link.carry else ())]
        self._outside = Watch([v for v in dict.fromkeys(read) if v not in self._views])
        self._copies: dict[Variable, np.ndarray] = {}
        self.reads_other_steps = not link.names.keys().isdisjoint(self._outside.variables)
        self.generation = 0  # counts the copies' reallocations, which invalidate the programs
        self.update()

    def update(self) -> bool:
        """Bring the copies up to date. Return whether they were stale."""
        if not self._outside.variables or (found := self._outside.look()) is None:
            return False
        for variable in self._outside.variables:
            value, old = stored(variable), self._copies.get(variable)
            if old is not None and old.shape == np.shape(value):
                old[...] = value
            else:
                self._copies[variable] = np.array(value, variable.dtype, order="C")
                self.generation += 1
        self._outside.accept(found)
        return True

    def programs(self, chain: Chain) -> Programs:
        """Build the programs, which are valid until `generation` or the chain's target or owners change."""
        density, point, state = self._link.density, self._point, chain.state
        given = state, density.layout.places(point.starts), point.vector, chain.origin
        carry = self._carrying(chain)
        enter = [scan.load.bind(*given), *self._context(), chain.refreshing()]
        check = [groups.compare_held.bind(state, density.target, chain.ownership)] if chain.ownership else []
        address = (carry.address, carry.table) if carry else (0, 0)
        leave = Program([scan.store.bind(*given, chain.travel, address)], kept=carry)
        return Programs(Program(enter), Program(check), leave)

    def _arguments(self, variables: list[Variable]) -> tuple[np.ndarray, ...]:
        return tuple(self._views[v] if v in self._views else self._copies[v] for v in variables)

    def _context(self) -> list[Bound]:
        context, function = self._link.density.context, self._link.context
        values = list(zip(context.cut, context.values, strict=True))
        stages = [
            scan.transfer.bind(self._views[v].ravel(), own.ravel()) for v, own in values if v in self._views
        ]
        if function and not self._views.keys().isdisjoint(function.inputs):
            computed, has_groups = (
                tuple(own for v, own in values if v.owner),
                self._link.density.layout.groups,
            )
            stages.append(function.assigning(self._arguments(function.inputs), computed, bool(has_groups)))
        return stages

    def _carrying(self, chain: Chain) -> Bound | None:
        if not (function := self._link.carry):
            return None
        carried = tuple(self._point.views[name] for name in self._link.density.carried_names)
        return function.assigning((chain.state.x.ravel(), *self._arguments(function.inputs[1:])), carried)
