"""The locations and scales of a block's priors, as a function of its point, for the moves into necks."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._blackbox.gate import is_users
from .._graphs import nodes_that_run
from .._kernels.necks import LINK, Frames
from .._kernels.target import Target
from .bridge import Bridge
from .compiling import Compiler
from .context import Context, shared_inputs, split_off_context
from .interweaving.maps import resolves
from .interweaving.priors import family_of, following_prior
from .layout import Layout


class _Effect(NamedTuple):
    """A variable whose prior's scale depends on others in the block. Variables are given by their indices."""

    slot: int
    location: TensorVariable
    scale: TensorVariable
    parents: list[tuple[int, bool]]  # each with whether the scale reads it


def _effects(model: Model, values: Sequence[TensorVariable]) -> Iterator[_Effect]:
    variables = {model.values_to_rvs[value] for value in values}
    for index, value in enumerate(values):
        variable = model.values_to_rvs[value]
        if variables.isdisjoint(ancestors(variable.owner.inputs)) or not (
            prior := following_prior(model, value)
        ):
            continue
        location, scale = prior.frame
        if (family_of(variable) or "").startswith("multivariate"):
            scale = pt.sqrt((scale**2).sum(axis=-1))
        reads = [(set(ancestors([part])), part is scale) for part in (location, scale, scale)]  # scales twice
        parents = [(i, is_scale) for read, is_scale in reads for i, each in enumerate(values) if each in read]
        if any(is_scale for _, is_scale in parents) and not nodes_that_run(is_users, prior.frame):
            yield _Effect(index, location, scale, parents)


class PriorFrames:
    """Compiles a block's `Frames`, and keeps them up to date with the data and the other blocks."""

    def __init__(self, bridge: Bridge, context: Context, links: np.ndarray, layout: Layout) -> None:
        self._bridge, self.context, self._links, self._d = bridge, context, links, layout.size
        starts = np.cumsum([0, *(slot.size for slot in layout.slots)])
        scales = links["parent"][links["is_scale"] > 0]
        self.scales = {
            slot.name for slot, start in zip(layout.slots, starts, strict=False) if start in scales
        }
        """The variables that the effects' scales read."""

    @classmethod
    def of(
        cls, model: Model, values: Sequence[TensorVariable], layout: Layout, x: Variable,
        prepared: Callable[[TensorVariable], TensorVariable], compiler: Compiler, like: Bridge,
    ) -> Self | None:  # fmt: skip
        """Return None if the block has no effects. `prepared` turns a graph of the model into one of `x`."""
        slots, links = layout.slots, list[tuple[int, ...]]()
        starts = np.cumsum([0, *(slot.size for slot in slots)])
        locations, scales = ([pt.zeros(slot.size) for slot in slots] for _ in range(2))
        try:
            for i, location, scale, parents in _effects(model, values):
                scale = pt.switch(resolves(abs(scale), location, slots[i].dtype), abs(scale), np.nan)
                locations[i], scales[i] = (
                    pt.broadcast_to(v, slots[i].shape).ravel() for v in (location, scale)
                )
                links += [(starts[i], slots[i].size, starts[k], slots[k].size, kind) for k, kind in parents]
            if not (links := [link for link in links if link[1] and link[3]]):
                return None
            output = prepared(pt.concatenate([*locations, *scales]).astype("float64"))
            below, inputs, cut = split_off_context(x, output)
            context = Context(cut, shared_inputs([output]), compiler)
            bridge = type(like)(compiler.function([x, *inputs], [below]))
        except Exception as error:  # anything that PyTensor or Numba may raise
            reason = f"{type(error).__name__}: {str(error).strip()[:200]}"
            logging.getLogger("pymc.ram").info(f"The chain makes no moves that follow the priors ({reason}).")
            return None
        return cls(bridge, context, np.array(links, LINK), layout)

    def bind(self) -> Frames:
        """Return the callback, which is valid until the next call, or until the context replaces an array."""
        self.context.values = [np.array(value) for value in self.context.values]  # a copy's may be read-only
        link = self._bridge.bind(self._d, 2 * self._d, self.context.values, np.zeros(1, np.intp))
        return Frames(Target(*link, np.zeros(2 * self._d)), self._links)
