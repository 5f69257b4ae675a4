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
from .._kernels.necks import PAIR, Frames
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
    """Yield the block's effects, each after all that it depends on."""
    variables = [model.values_to_rvs[value] for value in values]
    depths = [len(set(variables).intersection(ancestors(each.owner.inputs))) for each in variables]
    for index in sorted(np.flatnonzero(depths).tolist(), key=depths.__getitem__):
        variable = variables[index]
        if not (prior := following_prior(model, values[index])):
            continue
        location, scale = prior.frame
        if (family_of(variable) or "").startswith("multivariate"):
            scale = pt.sqrt((scale**2).sum(axis=-1))
        for_location, for_scale = (set(ancestors([part])) for part in (location, scale))
        parents = [(i, False) for i, each in enumerate(values) if each in for_location]
        # A scale's parents are listed twice, so that moves pick them more often.
        parents += 2 * [(i, True) for i, each in enumerate(values) if each in for_scale]
        if any(is_scale for _, is_scale in parents) and not nodes_that_run(is_users, prior.frame):
            yield _Effect(index, location, scale, parents)


class PriorFrames:
    """Compiles a block's `Frames`, and keeps them up to date with the data and the other blocks."""

    def __init__(self, bridge: Bridge, context: Context, pairs: np.ndarray, d: int) -> None:
        self._bridge, self.context, self._pairs, self._d = bridge, context, pairs, d

    @classmethod
    def of(
        cls, model: Model, values: Sequence[TensorVariable], layout: Layout,
        x: Variable, prepared: Callable[[TensorVariable], TensorVariable], compiler: Compiler,
        kind: type[Bridge],
    ) -> Self | None:  # fmt: skip
        """Return None if the block has no effects.

        `prepared` turns a graph of the model into one of `x`, and `kind` is how the density itself is called.
        """
        slots, pairs = layout.slots, list[tuple[int, ...]]()
        starts = np.cumsum([0, *(slot.size for slot in slots)])
        locations, scales = ([pt.zeros(slot.size) for slot in slots] for _ in range(2))
        try:
            for i, location, scale, parents in _effects(model, values):
                scale = pt.switch(resolves(abs(scale), location, slots[i].dtype), abs(scale), np.nan)
                locations[i], scales[i] = (
                    pt.broadcast_to(v, slots[i].shape).ravel() for v in (location, scale)
                )
                pairs += [(starts[i], slots[i].size, starts[k], slots[k].size, flag) for k, flag in parents]
            if not (pairs := [pair for pair in pairs if pair[1] and pair[3]]):
                return None
            output = prepared(pt.concatenate([*locations, *scales]).astype("float64"))
            below, inputs, cut = split_off_context(x, output)
            context = Context(cut, shared_inputs([output]), compiler)
            bridge = kind(compiler.function([x, *inputs], [below]))
        except Exception as error:  # anything that PyTensor or Numba may raise
            reason = f"{type(error).__name__}: {str(error).strip()[:200]}"
            logging.getLogger("pymc.ram").info(f"The chain makes no moves that follow the priors ({reason}).")
            return None
        return cls(bridge, context, np.array(pairs, PAIR), layout.size)

    def bind(self) -> Frames:
        """Return the frames, which are valid until the next call, or until the context replaces an array."""
        self.context.values = [np.array(value) for value in self.context.values]  # a copy's may be read-only
        link = self._bridge.bind(self._d, 2 * self._d, self.context.values, np.zeros(1, np.intp))
        return Frames(Target(*link, np.zeros(2 * self._d)), self._pairs)
