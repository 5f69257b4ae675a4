"""Compiling graphs with Numba, or with PyTensor's virtual machine where Numba would fail or be wrong."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

from pymc import Model
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes
from pytensor import config
from pytensor.compile import Function
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import Op, Variable
from pytensor.link.numba import NumbaLinker

from .._blackbox.gate import Gated, is_users
from .._graphs import conditional_nodes, every_node, inner_outputs, nodes_that_run
from .._internals.numba.jit import IS_INTERPRETED
from .bridge import Bridge, NativeBridge, PythonBridge
from .indexing import IN_RANGE
from .terms import graphs_with_calls

_log = logging.getLogger("pymc.ram")

_FALLBACK = "The sampler calls the log density through Python, which adds some microseconds to each call"


def unsafe_rewrites(outputs: Sequence[Variable]) -> tuple[str, ...]:
    """Return the tags of the rewrites to exclude: those that would trust a solver's unknown output shape."""
    results = (v for node in every_node(outputs) if isinstance(node.op, Gated) for v in node.outputs)
    return ("shape_unsafe",) if any(None in getattr(v.type, "shape", ()) for v in results) else ()


def _may_raise(op: Op) -> bool:
    return isinstance(op, Gated) or op == IN_RANGE


def _must_be_lazy(outputs: Sequence[Variable]) -> bool:
    """Whether an `ifelse` guards a solver or an index. Numba's code can run a branch that is not taken."""
    graphs = [outputs, *(inner_outputs(node) for node in every_node(outputs))]
    return any(conditional_nodes(graph).intersection(nodes_that_run(_may_raise, graph)) for graph in graphs)


class _RepeatableLinker(NumbaLinker):
    """A Numba linker without fast math, which rounds differently once PyTensor loads the code from its cache.

    A run that replays a solver's calls must round as the first run did. A worker that unpickles a function
    links it again, so the setting has to travel in the linker.
    """

    def make_all(self, *args: Any, **kwargs: Any) -> Any:
        with config.change_flags(numba__fastmath=False):
            return super().make_all(*args, **kwargs)


class Compiler:
    """Compiles with Numba where that works, and otherwise with PyTensor's virtual machine."""

    def __init__(self, model: Model | None, compile_kwargs: Mapping[str, Any]) -> None:
        """`model` may be None for graphs that call none of the user's functions."""
        self._model = model
        self._options = {"on_unused_input": "ignore", "trust_input": True, **compile_kwargs}
        self._mode = self._options.pop("mode", "NUMBA")
        self._wants_numba = isinstance(get_mode(self._mode).linker, NumbaLinker)
        self._is_repeatable = not model or bool(nodes_that_run(is_users, graphs_with_calls(model)))

    def _compile(self, inputs: Sequence[Variable], outputs: Sequence[Variable], numba: bool) -> Function:
        mode = (
            get_mode(self._mode) if numba == self._wants_numba else Mode(linker="cvm", optimizer="fast_run")
        )
        if numba and self._is_repeatable:
            mode = Mode(linker=_RepeatableLinker(), optimizer=mode.provided_optimizer)
        unwanted = unsafe_rewrites(outputs)
        if _must_be_lazy(outputs):  # fusing a branch's work with the condition's would run it either way
            unwanted += ("fusion",)
        with self._model or nullcontext():  # PyMC reads `check_bounds` from the model in context
            return compile_graph(inputs, outputs, mode=mode.excluding(*unwanted), **self._options)

    def _why_not_numba(self, outputs: Sequence[Variable]) -> str | None:
        if IS_INTERPRETED:
            return "NUMBA_DISABLE_JIT is set"
        return "an `ifelse` guards a black box or an index" if _must_be_lazy(outputs) else None

    def function(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
        """Compile a function for Python to call."""
        return self._compile(inputs, outputs, self._wants_numba and not self._why_not_numba(outputs))

    def native(self, inputs: Sequence[Variable], output: Variable) -> NativeBridge:
        """Compile a function that the compiled loop calls directly. Raise if that is impossible."""
        return NativeBridge(self._compile(inputs, [output], numba=True))

    def bridge(self, inputs: Sequence[Variable], output: Variable) -> Bridge:
        """Compile a function for the compiled loop to call: directly if possible, or else through Python."""
        if not self._wants_numba:
            warnings.warn(f"{_FALLBACK}: compile_kwargs asks for mode {self._mode}.", stacklevel=2)
        elif reason := self._why_not_numba([output]):
            _log.info(f"{_FALLBACK}: {reason}.")
        elif find_rng_nodes([output]):
            _log.info(f"{_FALLBACK}: the log density draws random numbers.")
        else:
            try:
                return self.native(inputs, output)
            except Exception as error:  # anything that PyTensor or Numba may raise
                reason = f"{type(error).__name__}: {str(error).strip()[:300]}"
                warnings.warn(
                    f"{_FALLBACK}: it could not be compiled into the loop ({reason}).", stacklevel=2
                )
                return PythonBridge(self._compile(inputs, [output], numba=False))
        return PythonBridge(self.function(inputs, [output]))
