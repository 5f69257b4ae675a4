"""Discrete class labels, which a block with groups can sample along with each group's effects.

A chain holds a real number for each label, and the model reads the nearest integer. So one proposal can
change a group's class and its effects together, which no update of the label alone could.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import Variable, clone_replace
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from .terms import Term


def is_discrete(value: Variable) -> bool:
    return np.dtype(value.dtype).kind != "f"


def count_of(model: Model, value: Variable) -> int:
    """Return the number of classes of a Bernoulli or Categorical variable, and 0 for any other variable."""
    node = model.values_to_rvs[value].owner
    if isinstance(node.op, CategoricalRV):
        return int(node.op.dist_params(node)[0].shape[-1].eval(mode="FAST_COMPILE"))
    return 2 * isinstance(node.op, BernoulliRV)


def in_range(model: Model, values: Collection[Variable], terms: Sequence[Term]) -> list[Term]:
    """Return the terms with each class label clipped to its range, except in the label's own prior.

    A proposal may name a class that does not exist. The prior rules it out, and no other term sees it.
    """
    terms = list(terms)
    for value in (value for value in values if is_discrete(value)):
        if count := count_of(model, value):
            clipped = {value: value.type.filter_variable(pt.clip(value, 0, count - 1).astype(value.dtype))}
            rows = [i for i, term in enumerate(terms) if value in term.roots and term.prior_of is not value]
            for i, graph in zip(rows, clone_replace([terms[i].value for i in rows], clipped), strict=True):
                terms[i] = terms[i]._replace(value=graph)
    return terms
