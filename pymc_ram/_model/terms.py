"""The terms of a model's log density that a block of variables affects."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, Self

import pytensor.tensor as pt
from pymc import Model
from pymc.data import MinibatchOp
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.random.type import RandomType

from .. import _compat
from .._graphs import as_tensor, every_node


class Term(NamedTuple):
    """The elementwise log density of one variable or potential, Jacobian included."""

    name: str
    value: TensorVariable
    roots: frozenset[Variable]  # the value variables, data and generators that it reads
    prior_of: TensorVariable | None = None  # the value variable, if the term is a free variable's prior

    @classmethod
    def of(cls, name: str, value: TensorVariable, prior_of: TensorVariable | None = None) -> Self:
        roots = frozenset(v for v in ancestors([value]) if v.owner is None and not isinstance(v, Constant))
        return cls(name, value, roots, prior_of)

    @property
    def variables(self) -> list[Variable]:
        """The value variables that the term reads."""
        return [root for root in self.roots if not isinstance(root, SharedVariable)]

    @property
    def is_random(self) -> bool:
        return any(is_generator(root) for root in self.roots)


def is_generator(variable: Variable) -> bool:
    return isinstance(variable.type, RandomType)


def sums(terms: Sequence[Term]) -> TensorVariable:
    """Return each term's own sum in float64, so that a huge term cannot round away changes in others."""
    return pt.stack([term.value.astype("float64").sum() for term in terms])


_SHARED: ContextVar[tuple[Model, list[Term]] | None] = ContextVar("terms", default=None)


@contextmanager
def sharing_terms(model: Model) -> Iterator[None]:
    """Derive the model's terms once, for all blocks built inside. The model must not change meanwhile."""
    token = _SHARED.set((model, model_terms(model)))
    try:
        yield
    finally:
        _SHARED.reset(token)


def model_terms(model: Model) -> list[Term]:
    if (shared := _SHARED.get()) and shared[0] is model:
        return list(shared[1])
    model = _compat.mended(model)
    sources, inputs, terms = model.free_RVs + model.observed_RVs + model.potentials, set(model.value_vars), []
    for source, logp in zip(sources, model.logp(sum=False), strict=True):
        value, graph = model.rvs_to_values.get(source), as_tensor(logp)
        terms.append(Term.of(str(source.name), graph, value if value in inputs else None))
    return terms


def graphs_with_calls(model: Model) -> list[Variable]:
    """Return graphs that contain every call of the user's Python in the log density.

    The terms are slow to derive. So they are included only if a custom `logp` may hide calls in them.
    """
    graphs = model.basic_RVs + model.potentials
    has_own_logp = any(
        isinstance(node.op, CustomDistRV | CustomSymbolicDistRV)
        or (
            isinstance(node.op, RNGConsumerOp)
            and not type(node.op).__module__.startswith(("pymc.", "pytensor."))
        )
        for node in every_node(graphs)
    )
    return graphs + ([term.value for term in model_terms(model)] if has_own_logp else [])


def block_terms(
    model: Model, block: Collection[TensorVariable], among: Sequence[Term] | None = None
) -> list[Term]:
    """Return the terms that depend on the block, or every term if the block is the whole model.

    Pass all of the model's terms as `among`, to avoid deriving them again.
    """
    own = set(block)
    is_whole = own == set(model.value_vars)
    # A flat prior reads nothing, but still belongs to its variable.
    terms = [
        term for term in among or model_terms(model) if is_whole or term.roots & own or term.prior_of in own
    ]
    for term in terms:
        _refuse_minibatches(term.name, ancestors([term.value]))
    return terms


def _refuse_minibatches(name: str, graph: Iterable[Variable]) -> None:
    if any(v.owner and isinstance(v.owner.op, MinibatchOp) for v in graph):
        raise ValueError(
            f"{name} uses pm.Minibatch. A Metropolis decision on part of the data does not "
            "sample the posterior: use all of the data, or pm.fit."
        )
