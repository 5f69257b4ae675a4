"""The one gate for every call into the user's Python. It copies in, checks out, and counts.

PyTensor's own route pickles an Op, and trusts it to return exactly the declared array type and to
neither keep nor change its inputs. The gate asks none of that, wherever in the graph the Op is.
"""

import copy
import warnings
import weakref
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from pymc.distributions.simulator import SimulatorRV
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Apply, Op, Variable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

from .graphs import copy_of, every_node, inner_outputs, rebuilt
from .ledger import Ledger, OwnOp
from .python_call import PythonCall
from .tape import Tape, key_of

_WRAP_USERS_CODE = ("pymc.distributions.simulator", "pymc.ode")  # the modules of PyMC's Ops that do


class Gate:
    """One log density's way to the user's Python."""

    def __init__(self) -> None:
        self.calls, self.tape, self.ledger = 0, Tape(), Ledger()
        self.before_call: Callable[[], None] | None = None  # it may raise, to stop the chain
        self.compiled: list[object] = []  # what compiled code refers to by address

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "compiled": [], "before_call": None}

    def install(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Return the graph with a `Gated` node in place of each of the user's."""
        return rebuilt(outputs, self._stand_in)

    def _stand_in(self, node: Apply) -> list[Variable] | None:
        if is_users(node.op):
            return list(Gated(self, node).make_node(*node.inputs).outputs)
        # Numba would reach the gate inside these through PyTensor's own route.
        if (isinstance(node.op, Blockwise) or not _has_numba(node.op)) and is_gated(inner_outputs(node)):
            return list(Gated(self, node, is_wrapper=True).make_node(*node.inputs).outputs)
        return None

    def call(self, op: "Gated", inputs: Sequence[Any]) -> list[Any]:
        """Run `op` on inputs that are its to keep."""
        if self.tape.is_on:
            return self.tape.intercept(op, inputs, lambda: self._run(op, inputs))
        return self._run(op, inputs)

    def _run(self, op: "Gated", inputs: Sequence[Any]) -> list[Any]:
        if self.before_call:
            self.before_call()
        self.calls += not op.is_wrapper
        if isinstance(op.node.op, OwnOp):  # which does its own checks
            return [output.copy() for output in self.ledger.call(op.node.op, list(inputs))]
        try:
            values = op.run(inputs)
        except Exception as error:
            if not op.is_wrapper:
                with np.printoptions(threshold=20):
                    error.add_note(
                        f"This was call {self.calls:,} of {op}, with: {', '.join(map(str, inputs))}"
                    )
            raise
        return [_checked(op, value, kind) for value, kind in zip(values, op.output_types, strict=True)]


def _copied(value: Any, variable: Variable) -> Any:
    if isinstance(variable.type, DenseTensorType):
        return np.array(value)
    return value if isinstance(variable.type, RandomType) else copy.deepcopy(value)


def _checked(op: "Gated", value: Any, kind: Any) -> Any:
    """Return a result as its declared type has it. Arrays are copied, since later Ops may overwrite them."""
    if value is None:
        raise TypeError(f"{op} returned None instead of an array")
    if not isinstance(kind, DenseTensorType):
        return (
            value if isinstance(kind, RandomType) else kind.filter(copy.deepcopy(value), allow_downcast=True)
        )
    result = np.array(value, order="C")
    if result.dtype != kind.numpy_dtype:
        result = _converted(op, result, kind.numpy_dtype)
    if result.shape != kind.shape:
        # PyMC only guesses the lengths of a simulator's output.
        lengths = () if op.is_random else zip(kind.shape, result.shape, strict=False)
        if result.ndim != kind.ndim or any(n not in (None, m) for n, m in lengths):
            raise TypeError(f"{op} returned shape {result.shape}, but its output type has shape {kind.shape}")
    return result


def _converted(op: "Gated", result: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rounding a float is expected. Dropping a fraction or an imaginary part is not."""
    if result.dtype.kind == "O" and not any(element is None for element in result.flat):
        result = result.astype(np.float64)
    if result.dtype.kind in "biufc":
        with np.errstate(all="ignore"):
            converted = (result if dtype.kind == "c" else result.real).astype(dtype)
        if (dtype.kind == "f" and not result.imag.any()) or dtype.kind == "c" or (converted == result).all():
            return np.asarray(converted)
    raise TypeError(f"{op} returned {result!r}, which its output type {dtype} cannot hold")


def _by_output(op: "Gated", result: Any) -> list[Any]:
    """Read what a `wrap_py` function returns. A list can be its outputs, or the elements of its only one."""
    kinds, is_list = op.output_types, isinstance(result, list | tuple)
    if len(kinds) == 1:
        is_wrapped = is_list and len(result) == 1 and np.ndim(result[0]) == getattr(kinds[0], "ndim", 0)
        return [result[0] if is_wrapped else result]
    if not is_list or len(result) != len(kinds):
        raise TypeError(f"{op} must return a tuple of {len(kinds)} outputs, not {result!r}")
    return list(result)


class Gated(RNGConsumerOp):
    """Stands in for one node. A *wrapper* is not the user's, but has the user's inside it."""

    def __init__(self, gate: Gate, node: Apply, is_wrapper: bool = False) -> None:
        self.gate, self.is_wrapper = gate, is_wrapper
        self.node = copy_of(node, inputs=[v.type() for v in node.inputs])
        self.output_types = [v.type for v in node.outputs]
        self.key = key_of(self.output_types)
        self.is_random = isinstance(node.op, RNGConsumerOp)
        # Terms that share a solver's output can reach here as equal nodes, which PyTensor must still merge.
        self._key = (gate, node.op, *(v.type for v in node.inputs + node.outputs))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "run"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        register_with_numba()  # a new process must learn how to compile this Op
        self.__dict__.update(state)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Gated) and self._key == other._key

    def __hash__(self) -> int:
        return hash(Gated)  # an inner graph is hashed while it is unpickled, before this has its state

    def __str__(self) -> str:
        return str(self.node.op)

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

    @cached_property
    def run(self) -> Callable[[Sequence[Any]], list[Any]]:
        """The Op's `perform` if it has one, and otherwise its thunk, which may be C code."""
        node, op = self.node, self.node.op
        if function := type(op) is FromFunctionOp and getattr(op, "_FromFunctionOp__fn", None):
            return lambda inputs: _by_output(self, function(*inputs))
        if _defines(op, "perform") or isinstance(op, FromFunctionOp | Blockwise | Elemwise | SimulatorRV):
            op.prepare_node(node, None, None, "py")

            def by_perform(inputs: Sequence[Any]) -> list[Any]:
                cells: list[list[Any]] = [[None] for _ in node.outputs]
                op.perform(node, inputs, cells)
                return [cell[0] for cell in cells]

            return by_perform

        storage: dict[Variable, list[Any]] = {v: [None] for v in node.inputs + node.outputs}
        thunk = op.make_thunk(node, storage, {v: [v in node.inputs] for v in storage}, node.outputs)

        def by_thunk(inputs: Sequence[Any]) -> list[Any]:
            for cell, value in zip(storage.values(), [*inputs, *[None] * len(node.outputs)], strict=True):
                cell[0] = value
            thunk()
            return [storage[v][0] for v in node.outputs]

        return by_thunk


def is_gated(outputs: Sequence[Variable]) -> bool:
    return any(isinstance(node.op, Gated) for node in every_node(outputs))


# Which Ops are the user's


def _defines(op: Op, method: str) -> bool:
    """Whether the Op has this method from outside PyTensor."""
    found = getattr(type(op), method, None)
    return found is not None and not found.__module__.startswith("pytensor.")


def _has_numba(op: object) -> bool:
    return any(table.dispatch(type(op)) is not table.dispatch(object) for table in register_with_numba())


def is_users(op: Op) -> bool:
    if isinstance(op, FromFunctionOp | SimulatorRV | OwnOp):
        return True
    if isinstance(op, Elemwise):  # every scalar Op has a Numba implementation in name, by way of its `impl`
        scalar = op.scalar_op
        return (
            _defines(scalar, "impl") and not getattr(scalar, "nfunc_spec", None) and _is_third_party(scalar)
        )
    is_runnable = any(_defines(op, method) for method in ("perform", "make_thunk", "c_code"))
    return is_runnable and _is_third_party(op) and not _has_numba(op)


def _is_third_party(op: Op) -> bool:
    module = type(op).__module__
    return module.partition(".")[0] not in ("pytensor", "pymc") or module.startswith(_WRAP_USERS_CODE)


# The gate from compiled code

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
    """Outside our steps. PyTensor's own route would warn, and call a pickled copy of the function."""
    op.compiled += [tape := Tape(), call := PythonCall(op.outputs, node.inputs, node.outputs, tape)]
    return call.function


@cache
def register_with_numba() -> list[Any]:
    """Return PyTensor's tables of Numba implementations. They are slow to import, so this waits until now."""
    from pytensor.link.numba.dispatch import basic

    basic.numba_funcify.register(Gated, _funcify)
    basic.numba_funcify.register(OwnOp, _funcify_own)
    return [basic.numba_funcify, basic.numba_funcify_and_cache_key, basic.numba_funcify_default_op_cache_key]
