"""The terms of a model's log density that a block of variables affects."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType


class Term(NamedTuple):
    """The elementwise log density of one variable or potential, Jacobian included."""

    source: Any
    value: Any
    roots: frozenset[Any]  # the value variables, data and generators that it reads

    @property
    def name(self) -> str:
        return str(self.source.name)

    @property
    def is_random(self) -> bool:
        return any(is_generator(root) for root in self.roots)


def is_generator(variable: Any) -> bool:
    return isinstance(variable.type, RandomType)


def total(terms: Iterable[Term]) -> Any:
    """Sum in float64, so that float32 models keep small differences between large totals."""
    sums = [term.value.sum(dtype="float64") for term in terms]
    return pt.add(*sums) if len(sums) > 1 else sums[0] if sums else pt.constant(0.0, dtype="float64")


def block_terms(model: Any, block: Collection[Any]) -> list[Term]:
    """Return the terms that depend on the block, or every term if the block is the whole model."""
    sources = model.free_RVs + model.observed_RVs + model.potentials
    inputs, own = set(model.value_vars), set(block)
    terms = []
    for source, logp in zip(sources, model.logp(sum=False), strict=True):
        value = pt.as_tensor(logp, allow_xtensor_conversion=True)
        graph = list(ancestors([value]))
        roots = frozenset(v for v in graph if v in inputs or isinstance(v, SharedVariable))
        # A flat prior reads nothing, but still belongs to its variable.
        if own == inputs or roots & own or model.rvs_to_values.get(source) in own:
            _refuse_minibatches(source, graph)
            terms.append(Term(source, value, roots))
    return terms


def _refuse_minibatches(source: Any, graph: Iterable[Any]) -> None:
    if any(v.owner and isinstance(v.owner.op, MinibatchOp) for v in graph):
        raise ValueError(
            f"{source.name} uses pm.Minibatch. A Metropolis decision on part of the data does not "
            "sample the posterior: use all of the data, or pm.fit."
        )
