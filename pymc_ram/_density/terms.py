"""The terms of a model's log density that a block of variables affects."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import pytensor.tensor as pt
from pymc import Model
from pymc.data import MinibatchOp
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from .. import _compat


class Term(NamedTuple):
    """The elementwise log density of one variable or potential, Jacobian included."""

    name: str
    value: TensorVariable
    roots: frozenset[Variable]  # the value variables, data and generators that it reads
    is_prior: bool = False  # of a free variable

    @property
    def is_random(self) -> bool:
        return any(is_generator(root) for root in self.roots)


def is_generator(variable: Variable) -> bool:
    return isinstance(variable.type, RandomType)


def sums(terms: Sequence[Term]) -> TensorVariable:
    """Each term's sum, in float64. Apart, one that is huge cannot round away the changes of the others."""
    return pt.stack([term.value.sum(dtype="float64") for term in terms])


def block_terms(model: Model, block: Collection[TensorVariable]) -> list[Term]:
    """Return the terms that depend on the block, or every term if the block is the whole model."""
    model = _compat.mended(model)
    sources = model.free_RVs + model.observed_RVs + model.potentials
    inputs, own = set(model.value_vars), set(block)
    terms, priors = [], set(model.free_RVs)
    for source, logp in zip(sources, model.logp(sum=False), strict=True):
        value = pt.as_tensor(logp, allow_xtensor_conversion=True)
        graph = list(ancestors([value]))
        roots = frozenset(v for v in graph if v in inputs or isinstance(v, SharedVariable))
        # A flat prior reads nothing, but still belongs to its variable.
        if own == inputs or roots & own or model.rvs_to_values.get(source) in own:
            _refuse_minibatches(source, graph)
            terms.append(Term(str(source.name), value, roots, source in priors))
    return terms


def _refuse_minibatches(source: Variable, graph: Iterable[Variable]) -> None:
    if any(v.owner and isinstance(v.owner.op, MinibatchOp) for v in graph):
        raise ValueError(
            f"{source.name} uses pm.Minibatch. A Metropolis decision on part of the data does not "
            "sample the posterior: use all of the data, or pm.fit."
        )
