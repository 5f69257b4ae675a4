"""The gradient of a block's log density with respect to its point and its solver's outputs.

The outputs are treated as free variables. With a surrogate's gradient, the chain rule then gives the force
for Hamiltonian moves on an emulator. The draws are exact with any force, so a model that PyTensor cannot
differentiate simply goes without one.
"""

import logging
from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable, clone_replace
from pytensor.graph.traversal import toposort

from .._blackbox.gate import Gated, is_gated
from .._blackbox.tape import Entry, Tape
from .._graphs import inner_outputs, rebuilt
from .._kernels.target import Target
from .._surrogate.emulator import UNTEMPERED
from . import replay
from .bridge import NativeBridge
from .compiling import Compiler
from .context import Context


class Gradient:
    """The gradient of a block's tempered log density. It is compiled on first use, as most runs need none."""

    def __init__(
        self, x: Variable, context: Sequence[Variable], terms: Variable, is_prior: np.ndarray
    ) -> None:
        self._x, self._context, self._terms, self._is_prior = x, list(context), terms, is_prior
        self._bridge: NativeBridge | None = None
        self._is_tried = False
        self._bound: tuple[Target, Target] | None = None  # the density's own target, and the gradient's

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_bound": None}

    def target(self, own: Target, tape: Tape, context: Context) -> Target | None:
        """Return a callback that computes the gradient, or None if that cannot be compiled.

        The callback takes one vector of the point, the solver's outputs and the tempering. The `tape` must be
        loaded with the script of the calls, and `own` is the target of the density itself.
        """
        size = self._x.type.shape[0] + len(tape.values)
        if not self._is_tried:
            self._is_tried = True
            try:
                self._bridge = self._compile(own, tape, context, size)
            except Exception as error:  # anything that PyTensor or Numba may raise
                logging.getLogger("pymc.ram").info(
                    "The emulator is explored without a gradient, which takes longer in many dimensions "
                    f"({type(error).__name__}: {str(error).strip()[:200]})."
                )
        if self._bridge and not (self._bound and self._bound[0] is own):
            link = self._bridge.bind(size + len(UNTEMPERED), size, context.values, np.zeros(1, np.intp))
            self._bound = own, Target(*link, np.zeros(size))
        return self._bound and self._bound[1]

    def _compile(self, own: Target, tape: Tape, context: Context, size: int) -> NativeBridge:
        if any(is_gated(inner_outputs(node)) for node in toposort([self._terms])):
            raise NotImplementedError("a black box is called inside a loop")
        d, given = self._x.type.shape[0], pt.tensor("given", dtype="float64", shape=(size + len(UNTEMPERED),))
        somewhere = np.random.default_rng(0).uniform(0.1, 0.9, size + len(UNTEMPERED))
        calls = replay.calls(own, tape, somewhere[:d], somewhere[d:size])
        ends = d + np.cumsum([0, *(sum(map(np.size, call.outputs)) for call in calls)])

        def is_same(node: Apply, call: Entry) -> bool:
            inputs = pytensor.function(
                [given, *self._context], node.inputs, mode="FAST_COMPILE", on_unused_input="ignore"
            )(somewhere, *context.values)
            return all(
                a.shape == b.shape and np.allclose(a, b) for a, b in zip(inputs, call.arrays, strict=True)
            )

        def free_outputs(node: Apply) -> list[Variable] | None:
            """Replace the outputs of a black box by slices of `given`.

            The tape lists the calls in the compiled function's order, which may not be the graph's. So a node
            finds its call by its Op and, if that is ambiguous, by its inputs.
            """
            if not isinstance(node.op, Gated):
                return None
            alike = [i for i, call in enumerate(calls) if call.op == node.op]
            index = alike[0] if len(alike) == 1 else next(i for i in alike if is_same(node, calls[i]))
            at, found = int(ends[index]), []
            for variable, value in zip(node.outputs, calls[index].outputs, strict=True):
                part, at = given[at : at + value.size].reshape(value.shape), at + value.size
                found.append(variable.type.filter_variable(part.astype(variable.dtype)))
            return found

        point = self._x.type.filter_variable(pt.specify_shape(given[:d], d))
        (terms,) = rebuilt([clone_replace(self._terms, {self._x: point})], free_outputs)
        prior, likelihood = (terms[np.flatnonzero(rows)].sum() for rows in (self._is_prior, ~self._is_prior))
        total = given[size] * prior + given[size + 1] * likelihood
        total -= pt.softplus(given[size + 1] * likelihood - given[size + 2])
        return Compiler(None, {}).native([given, *self._context], pytensor.grad(total, given)[:size])
