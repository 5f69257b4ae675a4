"""A log density in two parts: the one that hot levels keep, and the one that they temper."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.multivariate import ICARRV

from .block import BlockDensity
from .layout import Layout
from .terms import Term, total

_MAYBE_IMPROPER = (FlatRV, HalfFlatRV, CustomDistRV, ICARRV)


def _is_proper(variable: Any) -> bool:
    """Look inside composite distributions too, such as a random walk from a flat start."""
    ops = [variable.owner.op]
    ops += [v.owner.op for v in variable.owner.inputs if v.owner and not v.name]
    return not any(isinstance(op, _MAYBE_IMPROPER) for op in ops)


class TemperedDensity(BlockDensity):
    """Keeps the proper priors if there is anything else to temper, and otherwise keeps nothing."""

    _OUTPUT_SIZE = 2

    def __init__(self, model: Any, block: Sequence[Any], layout: Layout, *arguments: Any) -> None:
        has_likelihood = bool(model.observed_RVs or model.potentials)
        self._kept = {variable.name for variable in model.free_RVs if has_likelihood and _is_proper(variable)}
        self.fenced = np.concatenate(
            [np.full(slot.size, slot.variable not in self._kept) for slot in layout.slots]
        )
        """The coordinates that nothing would hold in place at a hot level."""
        super().__init__(model, block, layout, *arguments)

    def _output(self, terms: Sequence[Term]) -> Any:
        kept, tempered = (
            [term for term in terms if (term.name in self._kept) == side] for side in (True, False)
        )
        return self._in_terms_of_x(pt.stack([total(kept), total(tempered)]))
