"""The random numbers of a `black_box(random=True)`.

A call's generator is seeded by its inputs. So the estimate at a point is the same whoever asks for it, and
those at different points are independent. That is what the pseudo-marginal method needs (Andrieu and Roberts,
2009): a chain keeps the estimate at its own point, and gets a new one at each proposal. It holds under any
step, on any worker and from a cache, as long as no proposal has the inputs of an earlier one.
"""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from weakref import WeakKeyDictionary

import numpy as np
from pymc import Model
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.random.op import RNGConsumerOp

_IGNORED = 16  # the last bits of an input, which two compiled graphs may round differently
# Scalar Ops that can be locally constant.
_FLAT = "Floor", "Ceil", "Round", "Trunc", "Clip", "Maximum", "Minimum", "Switch", "Sign"
_KEEPING = "Add", "Sub", "MakeVector", "Join"  # Ops whose result varies whenever one operand does
_COUNTS: WeakKeyDictionary[Model, Iterator[int]] = WeakKeyDictionary()


def generator(stream: int, inputs: Sequence[np.ndarray]) -> np.random.Generator:
    bits = np.concatenate(inputs, axis=None, dtype="<f8").view("<i8")
    digest = hashlib.blake2b(((bits + 2 ** (_IGNORED - 1)) >> _IGNORED).tobytes(), digest_size=16).digest()
    return np.random.default_rng([stream, int.from_bytes(digest, "little")])


def new_stream(name: str, variables: Sequence[Variable]) -> int:
    """Return the next stream number of the model in context, for one call of a random function.

    Estimates that a model multiplies must be independent even if their arguments are equal, so each call in
    the model has its own stream. Raise if the call cannot get fresh random numbers at each proposal.
    """
    model, graph = Model.get_context(error_if_none=False), list(walk(variables, _operands))
    if not model or any(not (v.owner or isinstance(v, Constant | SharedVariable)) for v in graph):
        raise ValueError(
            f"{name}() has random=True, so each call needs random numbers of its own. Call it in the model's "
            "context, as in pm.Potential, and not in `scan`, `vectorize` or a CustomDist's `logp`."
        )
    if not any(map(_is_drawn, walk(_reals(variables), _varying_operands))):
        raise ValueError(
            f"{name}() has random=True, so one of its arguments must always vary continuously with the "
            "model's variables. Pass a continuous variable as it is. Round it, clip it or switch it off in "
            "the function."
        )
    return next(_COUNTS.setdefault(model.root, itertools.count()))


def _is_drawn(variable: Variable) -> bool:
    return bool(variable.owner) and isinstance(variable.owner.op, RNGConsumerOp)


def _reals(variables: Sequence[Variable]) -> list[Variable]:
    return [v for v in variables if getattr(v, "dtype", "").startswith("float")]


def _operands(variable: Variable) -> list[Variable]:
    return variable.owner.inputs if variable.owner and not _is_drawn(variable) else []


def _op_name(variable: Variable) -> str:
    return type(getattr(op := variable.owner and variable.owner.op, "scalar_op", op)).__name__


def _has_steps(variable: Variable) -> bool:
    """Whether the variable depends on random variables, but is discrete or can be locally constant."""
    is_flat = not _reals([variable]) or any(name in _op_name(variable) for name in _FLAT)
    is_shape = "Shape" in _op_name(variable)
    return is_flat and not is_shape and any(map(_is_drawn, walk([variable], _values)))


def _values(variable: Variable) -> list[Variable]:
    """Return the operands whose values affect the variable, which leaves out those read for their shape."""
    return [] if "Shape" in _op_name(variable) else _operands(variable)


def _varying_operands(variable: Variable) -> list[Variable]:
    """Return the real operands with which the variable is sure to vary.

    A product, for example, does not vary with one factor while the other is 0.
    """
    is_sure = _op_name(variable) in _KEEPING or not any(map(_has_steps, walk([variable], _values)))
    return _reals(_operands(variable)) if is_sure else []
