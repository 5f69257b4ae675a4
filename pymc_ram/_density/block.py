"""A block's log density, compiled and ready for the loop."""

import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.link.numba import NumbaLinker

from .._kernel.driver import Driver
from .._kernel.state import Target
from .blackbox import BlackBox, check_callable, wrap_black_boxes
from .bridge import NativeBridge, PythonBridge
from .context import Context, shared_inputs, split_off_context
from .layout import Layout
from .terms import Term, total

_log = logging.getLogger("pymc.ram")

_FALLBACK = "The sampler calls the log density through Python, which adds some microseconds to each call"


class BlockDensity:
    """The sum of a block's terms, as a function of the kernel's flat array.

    `others` maps the other blocks' value variables to the shared variables that stand for them.
    """

    _OUTPUT_SIZE = 1

    def __init__(
        self,
        model: Any,
        block: Sequence[Any],
        layout: Layout,
        terms: Sequence[Term],
        others: Mapping[Any, Any],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self.layout = layout
        self._x = x = pt.tensor("x", dtype="float64", shape=(layout.size,))
        stand_ins = {**dict(zip(block, layout.split(x), strict=True)), **others}
        self._replacements = {value: value.type.filter_variable(new) for value, new in stand_ins.items()}
        output = self._output(terms)
        self._generators = find_rng_nodes([output])

        watched = shared_inputs([output])
        if watched:
            # A stabilising rewrite, such as log(exp(a) + exp(x)), cannot see across the cut.
            output = rewrite_graph(output, include=("canonicalize", "stabilize"))
        (output,) = wrap_black_boxes([output])
        self.calls_python = self.is_random or any(
            isinstance(node.op, BlackBox) for node in toposort([output])
        )
        output, inputs, cut = split_off_context(x, output) if watched else (output, [], [])

        options = {"mode": "NUMBA", "on_unused_input": "ignore", "trust_input": True, **compile_kwargs}
        self._options = options
        with model:  # PyMC reads `check_bounds` from the model in context
            self._compile([x, *inputs], output)
            self.context = Context(cut, watched, partial(compile_graph, **options))
        self.context.update()
        self._bind(self._OUTPUT_SIZE)

    def _output(self, terms: Sequence[Term]) -> Any:
        """The vector that the loop receives."""
        return self._in_terms_of_x(total(terms)[None])

    def _in_terms_of_x(self, graph: Any) -> Any:
        return clone_replace(graph, self._replacements, rebuild_strict=False)

    def _compile(self, inputs: list[Any], output: Any) -> None:
        mode = self._options["mode"]
        if not isinstance(get_mode(mode).linker, NumbaLinker):
            warnings.warn(f"{_FALLBACK}: compile_kwargs asks for mode {mode}.", stacklevel=2)
        elif self._generators:
            _log.info(f"{_FALLBACK}: the log density draws random numbers.")
        else:
            try:
                check_callable(output)
                self._link(compile_graph(inputs, [output], **self._options), NativeBridge)
                return
            except Exception as error:  # anything that PyTensor or Numba may raise
                reason = f"{type(error).__name__}: {str(error).strip()[:300]}"
                warnings.warn(
                    f"{_FALLBACK}: it could not be compiled into the loop ({reason}).", stacklevel=2
                )
                self._options["mode"] = Mode(linker="cvm", optimizer="fast_run")
        self._link(compile_graph(inputs, [output], **self._options), PythonBridge)

    def _link(self, function: Any, kind: Callable[[Any], NativeBridge | PythonBridge]) -> None:
        self.function, self._kind, self._bridge = function, kind, kind(function)

    def _bind(self, out_size: int) -> None:
        table = self._bridge.bind(self.layout.size, out_size, self.context.values)
        self.target = Target(self._bridge.callback, table, np.zeros(out_size))

    def __getstate__(self) -> dict[str, Any]:
        # Addresses mean nothing in another process.
        return {**self.__dict__, "_bridge": None, "target": len(self.target.terms)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.context.values = [np.array(value) for value in self.context.values]  # they may arrive read-only
        self._link(self.function, self._kind)
        self._bind(state["target"])

    @property
    def is_random(self) -> bool:
        return bool(self._generators)

    def update(self) -> int:
        """Catch up with the data and the other blocks. Return a number that changes when they do."""
        if self.context.update():
            self._bind(len(self.target.terms))
        return self.context.version

    def total(self, driver: Driver) -> float:
        """The sum of the terms at the chain's position."""
        return float(driver.kernel.walkers.lanes["lp"][0])

    def checkpoint(self, driver: Driver) -> float:
        """The value that a run stores at each draw."""
        return self.total(driver)

    def restore(self, driver: Driver, checkpoint: float) -> None:
        """Take up a stored value, if a fresh evaluation would not do."""

    def check_early(self, driver: Driver) -> None:
        """Raise at construction what would otherwise be raised at the first draw."""

    def start_chain(self, driver: Driver) -> None:
        """Evaluate the first point of a chain."""
        if self._generators:
            reseed_rngs(self._generators, int(driver.rng.integers(2**63)))
        driver.refresh()

    def follow_context(self, driver: Driver) -> None:
        """Correct the chain's log density after the data or another block has changed."""
        driver.refresh()

    def resolve(self, driver: Driver) -> None:
        """Mend whatever made the loop stop early."""
        raise NotImplementedError

    def end_draw(self, driver: Driver) -> None:
        """Check whatever the loop took on trust."""
