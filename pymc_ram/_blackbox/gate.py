"""The gate through which a log density makes every call into the user's Python.

It copies the inputs, checks the outputs, and counts the calls, wherever in the graph the Op is. PyTensor's
own route from Numba instead pickles an Op, and trusts it to return exactly the declared array type and to
neither keep nor change its inputs.
"""

import copy
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from pymc.distributions.simulator import SimulatorRV
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Apply, Op, Variable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

from .._graphs import copy_of, every_node, inner_outputs, rebuilt
from .._process import calling
from .batch import Batch, Callee
from .handover import Known
from .ledger import Answer, Ledger, OwnOp
from .log import CallLog
from .performer import Performer, defines, name_of
from .python_call import PythonCall
from .repeats import Repeats
from .tape import Entry, Tape, comparable, key_of

_WRAP_USERS_CODE = ("pymc.distributions.simulator", "pymc.ode")  # modules whose Ops run the user's code


class Gate:
    """Makes, counts and checks all of one log density's calls into the user's Python."""

    def __init__(self) -> None:
        self.tape, self.ledger, self.log = Tape(), Ledger(), CallLog()
        self.calls = 0  # calls that evaluations and checks have asked for
        self.made = 0  # calls of the functions themselves, with all checks but without remembered answers
        self.ops: list[Gated] = []  # the stand-ins for the user's Ops, indexed by `Gated.number`
        self.repeats: Repeats | None = None  # the repeatability check of the current chain
        self.compiled: list[object] = []  # keeps alive the objects that compiled code refers to by address
        self._batch: Batch | None = None
        self._repeated: dict[int, Answer] = {}  # by Op number: repeats that a batch has already made

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "compiled": [], "repeats": None}

    def install(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Return the graph with a `Gated` node in place of each node that runs the user's Python."""
        return rebuilt(outputs, self._stand_in)

    def _stand_in(self, node: Apply) -> list[Variable] | None:
        if is_users(node.op):
            if (op := Gated(self, node)) not in self.ops:
                self.ops.append(op)
            op.number = self.ops.index(op)
            return list(op.make_node(*node.inputs).outputs)
        # Numba would run these Ops by PyTensor's own route, which would pickle the gate inside them.
        if (isinstance(node.op, Blockwise) or not _has_numba(node.op)) and is_gated(inner_outputs(node)):
            return list(Gated(self, node, is_wrapper=True).make_node(*node.inputs).outputs)
        return None

    def call(self, op: "Gated", inputs: Sequence[Any]) -> list[Any]:
        """Run `op`, or let the tape answer for it. `inputs` must be copies that `op` may keep or change."""
        if self.tape.is_on:
            return self.tape.intercept(op, inputs, lambda: self._run(op, inputs))
        return self._run(op, inputs)

    def _run(self, op: "Gated", inputs: Sequence[Any]) -> list[Any]:
        if op.is_wrapper:
            return op.performer(inputs).outputs
        if self._batch and self._batch.is_collecting:
            answer = self._batch.collect(op.callee, list(inputs))
            self.ledger.has_failed[0] |= answer.failure is not None
            return [output.copy() for output in answer.outputs]
        if not self.log.is_on or op.is_random:
            return self._counted(op, inputs).outputs
        if not (entry := self.log.recall(op, given := comparable(inputs))):
            if (answer := self._counted(op, inputs)).failure is not None:  # a timeout must be tried again
                return answer.outputs
            self.log.add(entry := Entry(op, given, answer.outputs))
        return [output.copy() if op.key else copy.deepcopy(output) for output in entry.outputs]

    def _counted(self, op: "Gated", inputs: Sequence[Any]) -> Answer:
        """Make a call, count it, and show it to the check of repeatability."""
        self.calls += 1
        repeats = None if op.is_random else self.repeats
        given = copy.deepcopy(list(inputs)) if repeats and repeats.wants(op.number) else None
        before = calling.calls_made()
        try:
            answer = self._answer(op, list(inputs))
        finally:
            self.made += calling.calls_made() - before
        if repeats and answer.is_replayed:
            repeats.has_skipped = True
        elif repeats and answer.failure is None:
            repeats.latest[op.number] = answer.outputs
            if given is not None:
                repeats.hear(op.number, given, copy.deepcopy(answer.outputs))
        return answer

    def _answer(self, op: "Gated", inputs: list[Any]) -> Answer:
        if isinstance(op.node.op, OwnOp):  # a `black_box` copies and checks for itself
            answer = self.ledger.call(op.node.op, inputs, self._fetched(op, inputs))
            return answer._replace(outputs=[output.copy() for output in answer.outputs])
        try:
            if fetched := self._fetched(op, inputs):
                return copy.deepcopy(fetched)
            return cast(Answer, calling.call(op.performer.request(inputs)))
        except Exception as error:
            with np.printoptions(threshold=20):
                error.add_note(f"This was call {self.calls:,} of {op}, with: {', '.join(map(str, inputs))}")
            raise

    def _fetched(self, op: "Gated", inputs: list[Any]) -> Answer | None:
        return self._batch.answer(op.callee, inputs) if self._batch else None

    @contextmanager
    def fetching(self, evaluate: Callable[[np.ndarray], object], points: np.ndarray) -> Iterator[None]:
        """If calls go to workers, make all the calls for `points` now, in parallel.

        Evaluations within the context then find their answers ready.
        """
        self._batch = Batch() if calling.are_sent() else None
        try:
            if self._batch:
                self._fetch(self._batch, evaluate, points)
            yield
        finally:
            self._batch = None

    def _fetch(self, batch: Batch, evaluate: Callable[[np.ndarray], object], points: np.ndarray) -> None:
        before, due = calling.calls_made(), {}
        if self.repeats and self.repeats.awaits_batch:
            self.repeats.awaits_batch, due = False, copy.deepcopy(self.repeats.ready)
        again = [self.ops[number].callee.request(inputs) for number, inputs in due.items()]
        for i, outcome in batch.fetch(evaluate, list(points), again).items():
            if not outcome.exception():
                self._repeated[list(due)[i]], before = outcome.result(), before + 1  # `_rerun` counts it
        self.made += calling.calls_made() - before

    def serve(self, repeats: Repeats) -> None:
        """Switch to another chain: take its repeatability check, and reset the count `made`."""
        self.repeats, self.made, self._repeated = repeats, 0, {}

    def handed(self, entries: Sequence[Entry]) -> list[Known]:
        """Select the calls of the black boxes that the model's Deterministics also call."""
        own = ((entry.op.node.op, entry) for entry in entries if isinstance(entry.op.node.op, OwnOp))
        return [Known(op.token, e.arrays, e.outputs) for op, e in own if op.token in self.ledger.recorded]

    def repeat(self) -> bool:
        """Make the calls that `repeats` holds again. Return whether there were any."""
        assert self.repeats
        return self.repeats.run(self._rerun, lambda number: self.ops[number].name)

    def _rerun(self, number: int, inputs: list[Any]) -> list[Any] | None:
        op, self.calls, self.made = self.ops[number], self.calls + 1, self.made + 1
        answer = self._repeated.pop(number, None)
        if not isinstance(op.node.op, OwnOp):
            return (answer or self._answer(op, copy.deepcopy(inputs))).outputs
        answer = answer or op.node.op.fresh_answer(inputs)
        return None if answer.is_timeout else answer.outputs


def _copied(value: Any, variable: Variable) -> Any:
    if isinstance(variable.type, DenseTensorType):
        return np.array(value)
    return value if isinstance(variable.type, RandomType) else copy.deepcopy(value)


class Gated(RNGConsumerOp):
    """An Op that stands in for one node of a graph, and runs that node through a `Gate`.

    A *wrapper* stands in for a node that is not the user's but contains the user's Ops, such as a
    `Blockwise`.
    """

    def __init__(self, gate: Gate, node: Apply, is_wrapper: bool = False) -> None:
        self.gate, self.is_wrapper = gate, is_wrapper
        self.name, self.number = name_of(node.op), -1
        self.node = copy_of(node, inputs=[v.type() for v in node.inputs])
        self.output_types = [v.type for v in node.outputs]
        self.performer = Performer(self.node)
        self.key = key_of(self.output_types)
        self.is_random = isinstance(node.op, RNGConsumerOp)
        # Terms that share a solver's output can reach here as equal nodes, which PyTensor must still merge.
        self._key = (gate, node.op, *(v.type for v in node.inputs + node.outputs))

    def __setstate__(self, state: dict[str, Any]) -> None:
        register_with_numba()  # a new process must learn how to compile this Op
        self.__dict__.update(state)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Gated) and self._key == other._key

    def __hash__(self) -> int:
        return hash(Gated)  # constant, since unpickling hashes an inner graph before this Op has its state

    def __str__(self) -> str:
        return self.name

    @property
    def callee(self) -> Callee:
        return self.node.op if isinstance(self.node.op, OwnOp) else self.performer

    def make_node(self, *inputs: Variable) -> Apply:
        return copy_of(self.node, self, inputs)

    def update(self, node: Apply) -> dict[Variable, Variable]:
        generators = (
            [v for v in side if isinstance(v.type, RandomType)] for side in (node.inputs, node.outputs)
        )
        return dict(zip(*generators, strict=False))

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Sequence[list[Any]]) -> None:
        results = self.gate.call(self, list(map(_copied, inputs, self.node.inputs)))
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result


def is_gated(outputs: Sequence[Variable]) -> bool:
    return any(isinstance(node.op, Gated) for node in every_node(outputs))


# Which Ops are the user's


def _has_numba(op: object) -> bool:
    return any(table.dispatch(type(op)) is not table.dispatch(object) for table in register_with_numba())


def is_users(op: Op) -> bool:
    """Whether the Op runs the user's Python, and so must be called through the gate."""
    if isinstance(op, FromFunctionOp | SimulatorRV | OwnOp):
        return True
    if isinstance(op, Elemwise):  # Numba accepts every scalar Op, if only by calling its `impl`
        scalar = op.scalar_op
        return defines(scalar, "impl") and not getattr(scalar, "nfunc_spec", None) and _is_third_party(scalar)
    is_runnable = any(defines(op, method) for method in ("perform", "make_thunk", "c_code"))
    return is_runnable and _is_third_party(op) and not _has_numba(op)


def _is_third_party(op: Op) -> bool:
    module = type(op).__module__
    return module.partition(".")[0] not in ("pytensor", "pymc") or module.startswith(_WRAP_USERS_CODE)


# Calling the gate from compiled code

_BY_ID: "weakref.WeakValueDictionary[int, Gated]" = weakref.WeakValueDictionary()


def _perform_by_id(key: int, *arguments: Any) -> None:
    _BY_ID[key].perform(*arguments)


def _funcify(op: Gated, node: Apply, **_: object) -> Callable[..., Any]:
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl

    if all(isinstance(v.type, DenseTensorType) for v in node.inputs + node.outputs):
        call = PythonCall(lambda inputs: op.gate.call(op, inputs), node.inputs, node.outputs, op.gate.tape)
        op.gate.compiled.append(call)
        return call.function
    # Generators and sparse matrices need Numba's object mode, which pickles what it is given.
    key = id(op)
    _BY_ID[key] = op
    op.gate.compiled.append(op)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(
            SimpleNamespace(perform=lambda *given: _perform_by_id(key, *given)), node
        )


def _funcify_own(op: OwnOp, node: Apply, **_: object) -> Callable[..., Any]:
    """Compile a black box that no gate stands in for, as under PyMC's own samplers.

    PyTensor's own route would warn, and call a pickled copy of the function.
    """
    op.begin_use()
    op.compiled += [tape := Tape(), call := PythonCall(op.outputs, node.inputs, node.outputs, tape)]
    return call.function


@cache
def register_with_numba() -> list[Any]:
    """Register this package's Ops with PyTensor's Numba backend, and return the backend's dispatch tables.

    The backend is slow to import, so that is put off until it is needed.
    """
    from pytensor.link.numba.dispatch import basic

    basic.numba_funcify.register(Gated, _funcify)
    basic.numba_funcify.register(OwnOp, _funcify_own)
    return [basic.numba_funcify, basic.numba_funcify_and_cache_key, basic.numba_funcify_default_op_cache_key]
