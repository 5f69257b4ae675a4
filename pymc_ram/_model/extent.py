"""What each coordinate's transform says about where it may go."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pymc import Model
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from .._kernels.domain import Domain
from .layout import Layout

# By name, since `pymc.dims` has classes of its own, and importing it has side effects.
_LOGARITHMIC = {"LogTransform", "LogOddsTransform", "IntervalTransform", "SimplexTransform"}


def transform_kind(transform: Transform | None) -> str | None:
    """The class of the transform that the sampler sees, which is the last of a chain.

    A subclass with a formula of its own may have another period or range, so it counts as unknown.
    """
    while chain := getattr(transform, "transform_list", None):
        transform = chain[-1]
    for kind in type(transform).__mro__:
        if not vars(kind).keys().isdisjoint({"backward", "log_jac_det"}):
            return kind.__name__ if kind.__module__.startswith("pymc.") else None
    return None


class Extent(NamedTuple):
    """By coordinate."""

    is_log: np.ndarray  # of a positive quantity, or of odds
    is_periodic: np.ndarray
    ceiling: np.ndarray  # above this, the model's variable overflows

    @classmethod
    def of(cls, model: Model, values: Sequence[TensorVariable], layout: Layout) -> Self:
        rows = []
        for value in values:
            kind = transform_kind(model.rvs_to_transforms.get(model.values_to_rvs[value]))
            largest = float(np.finfo(value.dtype).max)
            ceiling = np.log(largest) - 1e-3 if kind == "LogTransform" else largest
            rows.append((kind in _LOGARITHMIC, kind == "CircularTransform", ceiling))
        return cls._make(map(layout.by_coordinate, zip(*rows, strict=True)))

    def domain(self, centre: np.ndarray) -> Domain:
        return Domain(self.ceiling, np.flatnonzero(self.is_periodic), centre).about(centre)
