"""The compiled log density of a block, which is the set of variables that one step updates together."""

import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.compile import SharedVariable
from pytensor.graph import Op, clone_replace, rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .. import _compat
from .._blackbox.gate import Gate, is_gated
from .._blackbox.ledger import Answer, Ledger, own_ops
from .._blackbox.tape import Entry, Recording
from .._graphs import every_node, is_mixture, lowered
from .._internals.numba.routines import Program
from .._kernels.chain import Chain, Density, Evaluation
from .._kernels.groups import Unowned
from .._kernels.target import Target
from .._kernels.tempering import Ladder
from .._process.deadlocks import FORKS_LOSE_THREADS
from .._process.dispatch import Lost
from .._process.errors import blame_model
from .._surrogate.emulator import Emulator
from .bridge import NativeBridge
from .compiling import Compiler, unsafe_rewrites
from .context import Context, shared_inputs, split_off_context
from .emulated import EmulatedDensity
from .extent import Extent
from .feeders import Feeders
from .frames import PriorFrames
from .gradient import Gradient
from .hoisting import with_work_hoisted
from .indexing import with_index_checks
from .interweaving.partial import StandIn
from .layout import Layout, Point
from .observations import observations
from .population.socket import Socket
from .terms import Term, sums

_KNOWN = "pytensor", "pymc", "pymc_ram"  # packages whose Ops, other than Scan, are trusted not to hang


@dataclass(frozen=True)
class BlockGraph:
    """The symbolic terms, variables and options from which a `BlockDensity` is compiled."""

    model: Model
    values: Sequence[TensorVariable]  # the block's value variables
    layout: Layout
    terms: Sequence[Term]
    others: Mapping[TensorVariable, SharedVariable]  # holds the value of each variable outside the block
    compile_kwargs: Mapping[str, Any]
    carried: Mapping[str, TensorVariable]  # new values of the variables that interweaving moves, by name
    socket: Socket | None = None  # set if the terms read the outputs of a population's solver
    stand_in: StandIn | None = None  # set if the block moves a population's effects by partial non-centring
    follows_priors: bool = False  # whether the kept draws may make moves into necks


def _may_hang(op: Op) -> bool:
    """Whether the Op may loop for as long as its inputs ask, as a Scan or another package's Op may."""
    op = getattr(op, "core_op", op)
    return type(op).__name__ == "Scan" or type(op).__module__.partition(".")[0] not in _KNOWN


class BlockDensity(Density):
    """The sum of a block's terms, as a function of the kernel's flat array.

    One density serves all of a step's chains in turn. What differs between them is in the chain.
    """

    ladder: Ladder | None = None  # the temperature ladder that a new chain begins with

    def __init__(self, block: BlockGraph) -> None:
        self.layout, self.gate, self.is_alone = block.layout, Gate(), not block.others
        self.socket, self.extent = block.socket, Extent.of(block.model, block.values, block.layout)
        self.stand_in = block.stand_in
        self.token = uuid.uuid4().hex  # identifies this density and all copies of it
        self._x = x = pt.tensor("x", dtype="float64", shape=(block.layout.size,))
        stand_ins = {**dict(zip(block.values, block.layout.split(x), strict=True)), **block.others}
        self._replacements = {value: value.type.filter_variable(new) for value, new in stand_ins.items()}
        self._random_terms = [term.name for term in block.terms if term.is_random]

        recorded = [] if block.carried else own_ops(block.model.deterministics)
        self.gate.ledger = Ledger(own_ops([t.value for t in block.terms]), recorded)
        self._may_fail = any(op.may_fail for op in self.gate.ledger.ops)
        output = self._prepared(self._output(block))
        self._generators = find_rng_nodes([output])
        self.calls_python = self.is_random or is_gated([output])
        self.may_hang = self.calls_python or any(_may_hang(node.op) for node in every_node([output]))
        self.is_mixture = is_mixture(output, x)
        self.feeders = Feeders(x, output, block.others.values())
        self.gate.log.is_on = bool(self.gate.ledger.recorded or (self.feeders.has_boxes and block.others))
        self.observations = observations(block.model) if self.feeders.has_boxes else []
        self._has_gate = bool(self.gate.ops)
        self.is_prior = np.array([term.prior_of in set(block.values) for term in block.terms])
        inputs: list[TensorVariable] = []
        cut: list[TensorVariable] = []
        if watched := shared_inputs([output]):
            # A stabilising rewrite, such as log(exp(a) + exp(x)), cannot see across the cut.
            unwanted = (*unsafe_rewrites([output]), *_compat.NEED_SHAPES)
            output = rewrite_graph(output, include=("canonicalize", "stabilize"), exclude=unwanted)
            output, inputs, cut = split_off_context(x, with_work_hoisted(output))

        compiler = Compiler(block.model, block.compile_kwargs)
        self._bridge = compiler.bridge([x, *inputs], output)
        self.context = Context(cut, watched, compiler)
        self.gradient = Gradient(x, inputs, output, self.is_prior)
        given = block.model, block.values, block.layout, x, self._prepared, compiler
        self.priors = (
            PriorFrames.of(*given, type(self._bridge))
            if block.follows_priors and not self.is_random
            else None
        )
        self._bind(len(block.terms))
        self._constant_size = max(np.size(getattr(v, "data", 0)) for v in ancestors([output]))
        self.carried_names, carried = list(block.carried), list(map(self._prepared, block.carried.values()))
        self.carry = compiler.function([x], carried) if carried else None

    def _output(self, block: BlockGraph) -> TensorVariable:
        """Return the graph of the vector that the kernel receives, which here holds each term's sum."""
        return sums(block.terms)

    def _prepared(self, graph: TensorVariable) -> TensorVariable:
        """A copy of the graph that reads `x`, calls Python through the gate, and checks its indices."""
        graph = clone_replace(graph, self._replacements, rebuild_strict=False)
        (graph,) = self.gate.install([graph])
        return with_index_checks([lowered(graph)])[0]

    def _bind(self, out_size: int) -> None:
        link = self._bridge.bind(self.layout.size, out_size, self.context.values, self.gate.ledger.has_failed)
        self.target = Target(*link, np.zeros(out_size))
        self.frames = self.priors.bind() if self.priors else None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the addresses, which are invalid in a copy."""
        return {**self.__dict__, "target": len(self.target.terms), "frames": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.context.values = [np.array(value) for value in self.context.values]  # they may arrive read-only
        self.gate.ledger.has_failed = np.zeros(1, np.intp)
        self._bind(state["target"])

    @property
    def is_random(self) -> bool:
        """Whether the graph draws random numbers, as the log density of a `pm.Simulator` does."""
        return bool(self._generators)

    @property
    def is_noisy(self) -> bool:
        """Whether the density calls a black box that was declared random.

        Unlike a `pm.Simulator`, such a black box gives the same outputs whenever it gets the same inputs.
        """
        return any(op.is_noisy for op in self.gate.ledger.ops)

    @property
    def is_native(self) -> bool:
        """Whether the density is called as native code, and neither it nor its context calls a black box."""
        return isinstance(self._bridge, NativeBridge) and not self._has_gate

    @property
    def size(self) -> int:
        """The size of the largest array that an evaluation reads, as a measure of its cost."""
        return max(self.layout.size, self._constant_size, *(value.size for value in self.context.values))

    def carried(self, x: np.ndarray) -> Point:
        """Return the carried variables' values after a move to `x` from where the block's turn began."""
        values = self.carry(x.ravel()) if self.carry else ()
        return dict(zip(self.carried_names, map(np.array, values), strict=True))

    def read_context(self) -> None:
        """Bring the context up to date with the data and the other blocks' values."""
        is_replaced = self._update_insisting() if self._may_fail else self.context.update()
        if (self.priors and self.priors.context.update()) or is_replaced:
            self._bind(len(self.target.terms))

    def _update_insisting(self) -> bool:
        """Update the context, retrying calls that time out. Return whether an array was replaced."""
        ledger = self.gate.ledger
        ledger.has_failed[0] = 0
        with ledger.insisting():
            is_replaced = self.context.update()
        # After a failure all blocks may be stuck, and then no change would ever prompt another update.
        if ledger.has_failed[0]:
            self.context.forget()
        return is_replaced

    def run(self, chain: Chain, program: Program, iterations: int, first: int) -> None:
        try:
            if chain.notes is None or self.gate.tape.is_on:
                program.run(iterations, first)
            else:
                assert iterations == 1, "a recording holds one evaluation"
                with self.gate.tape.listening() as chain.notes.latest:
                    program.run(1, 0)
        except Unowned:
            raise
        except Exception as error:  # of the compiled stages, only the log density can raise
            blame_model(error)
            raise

    @contextmanager
    def recalling(self, chain: Chain) -> Iterator[list[Entry]]:
        """A context in which to evaluate the chain's own point again, with the calls that are in the log.

        If the log has them all, no evaluation is counted.
        """
        evaluations, calls = chain.evaluations, self.gate.calls
        with self.gate.log.recalling() as found:
            yield found
        if found and self.gate.calls == calls:
            chain.evaluations = evaluations

    def evaluate(self, chain: Chain, points: np.ndarray) -> list[Evaluation]:
        notes, chain.notes = chain.notes, chain.notes or Recording()  # Deterministics reuse the calls
        try:
            with self.fetching(chain, points):
                return [self.fetched(chain, x) or Evaluation(x.copy(), -np.inf) for x in points]
        finally:
            chain.notes = notes

    def fetching(self, chain: Chain, points: np.ndarray) -> AbstractContextManager[None]:
        """Make the black-box calls that these points need as one batch, if that is possible."""

        def evaluate(x: np.ndarray) -> None:
            evaluations = chain.evaluations
            chain.log_density(x)
            chain.evaluations = evaluations

        return self.gate.fetching(evaluate, points)

    def fetched(self, chain: Chain, x: np.ndarray) -> Evaluation | None:
        """Evaluate `x`. If a call killed every worker that it went to, count a failure and return None."""
        try:
            found = chain.evaluated(x)
        except Lost as error:
            self.gate.ledger.failures.add("a call", Answer([], f"ChildProcessError: {error}"))
            chain.evaluations += 1
            return None
        return found._replace(notes=self.gate.handed(chain.notes.latest) if chain.notes else None)

    def approximated_by(self, surrogate: Emulator, chain: Chain) -> Density:
        """Return this density with the surrogate in place of its black boxes. The chain records its calls."""
        chain.notes = chain.notes or Recording()
        return EmulatedDensity(self, surrogate)

    def catch_up(self, chain: Chain) -> None:
        """A move of another block costs no call, unless it has changed the inputs of a black box."""
        if self._has_changed(chain):
            with self.recalling(chain):
                self._evaluate(chain, is_new_point=False)

    def _evaluate(self, chain: Chain, is_new_point: bool) -> None:
        calls = self.gate.calls
        with self.gate.ledger.insisting() if self._may_fail else nullcontext():
            chain.refresh()
        chain.calls_each = max(chain.calls_each, self.gate.calls - calls)
        if self.is_alone:
            chain.checksum = self.context.watch.checksum()

    def failure(self) -> str:
        """Describe the first failed call, for the end of an error message. Return "" if none failed."""
        failures = self.gate.ledger.failures
        late = f" If it is not that slow: {FORKS_LOSE_THREADS}" * bool(failures.timeouts)
        return f" There, {failures.first.rstrip('.')}.{late}" if failures.count else ""

    def _has_changed(self, chain: Chain) -> bool:
        """Read the data and the other blocks. Return whether they differ from what the chain last saw."""
        self.read_context()
        seen, chain.density_version = chain.density_version, self.context.version
        return seen != chain.density_version or (self._may_fail and math.isnan(self.total(chain)))

    def start(self, chain: Chain) -> None:
        """Evaluate the first point of a chain."""
        self._reseed(chain)
        self._has_changed(chain)
        self._evaluate(chain, is_new_point=True)

    def check_early(self, chain: Chain) -> None:
        """Raise at construction what would otherwise be raised at the first draw."""

    def _reseed(self, chain: Chain) -> None:
        if self._generators:
            reseed_rngs(self._generators, int(chain.rng.integers(2**63)))

    def take_over(self, chain: Chain) -> None:
        """Continue a chain that may have run on another copy of this density.

        If there are no other blocks and no groups, and the data are the same, the chain's log density is
        trusted and no call is made.
        """
        self._reseed(chain)
        self.gate.ledger.forget_calls()
        self.gate.log.clear()
        if self.is_alone and not self.layout.groups and chain.checksum == self.context.watch.checksum():
            self._has_changed(chain)

    def relocate(self, chain: Chain) -> None:
        """Evaluate the chain's point after something other than its own kernel has moved it."""
        if self.is_random:
            raise ValueError(
                f"Another step has moved {self.layout.summary}, on which {self._random_terms[0]} depends. "
                "Its log density is a random estimate that two steps cannot share, so the posterior would be "
                "wrong. Give these variables to one step alone."
            )
        self.start(chain)

    def end_draw(self, chain: Chain, is_kept: bool) -> float:
        """Check any assumption that the kernel relied on. Return the log density to store with the draw."""
        return self.total(chain)

    def restore(self, chain: Chain, stored: float) -> None:
        """Resume from the value that `end_draw` returned, where a fresh evaluation could not replace it."""

    def nearby_terms(self, chain: Chain) -> np.ndarray:
        """The terms at the chain's position or at its last proposal, whichever is at hand."""
        return self.target.terms

    def summands(self, chain: Chain) -> np.ndarray | None:
        """The array that `total` adds up, unless that is the chain's log density."""
        return None

    def total(self, chain: Chain) -> float:
        """The sum of the terms at the chain's position."""
        return chain.state.lp
