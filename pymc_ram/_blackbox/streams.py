"""The random numbers of a `black_box(random=True)`.

A call's generator is seeded by its inputs. So the estimate at a point is the same whoever asks for it, and
those at different points are independent. That is what the pseudo-marginal method needs (Andrieu and Roberts,
2009): a chain keeps the estimate at its own point, and gets a new one at each proposal. It holds under any
step, on any worker and from a cache, as long as no proposal has the inputs of an earlier one.
"""

import hashlib
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from pymc import Model
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.random.op import RNGConsumerOp

from .solver import Solver

_IGNORED = 16  # the last bits of an input, which two compiled graphs may round differently
_FLAT = "Floor", "Ceil", "Round", "Trunc", "Clip", "Maximum", "Minimum", "Switch", "Sign"  # scalar Ops
_NUMBERS: WeakKeyDictionary[Model, dict[str, int]] = WeakKeyDictionary()


def generator(stream: int, inputs: Sequence[np.ndarray]) -> np.random.Generator:
    bits = np.concatenate(inputs, axis=None, dtype="<f8").view("<i8")
    digest = hashlib.blake2b(((bits + 2 ** (_IGNORED - 1)) >> _IGNORED).tobytes(), digest_size=16).digest()
    return np.random.default_rng([stream, int.from_bytes(digest, "little")])


def number_of(solver: Solver, identity: bytes) -> int:
    """Estimates that a model multiplies must be independent. So each function has a stream for each set of
    fixed arguments, in the order in which the model uses them.
    """
    model = Model.get_context(error_if_none=False)
    numbers = _NUMBERS.setdefault(model.root, {}) if model else solver.streams
    return numbers.setdefault(solver.token + identity.hex(), len(numbers))


def check_inputs(solver: Solver, variables: Sequence[Variable]) -> None:
    """Inputs that take some values again and again would keep one estimate for each of those."""

    def is_source(variable: Variable) -> bool:
        if variable.owner:
            return isinstance(variable.owner.op, RNGConsumerOp)
        return not isinstance(variable, Constant | SharedVariable)

    def are_real(variables: Sequence[Variable]) -> list[Variable]:
        return [v for v in variables if getattr(v, "dtype", "").startswith("float")]

    def causes(variable: Variable) -> list[Variable]:
        if not variable.owner or is_source(variable):
            return []
        op = getattr(variable.owner.op, "scalar_op", None)
        is_flat = isinstance(op, scalar.ScalarOp) and any(name in type(op).__name__ for name in _FLAT)
        return [] if is_flat else are_real(variable.owner.inputs)

    if not any(map(is_source, walk(are_real(variables), causes))):
        raise ValueError(
            f"{solver.name}() has random=True, so one of its arguments must vary continuously with the "
            "model's variables. Pass a continuous variable as it is, and round or clip it in the function."
        )
