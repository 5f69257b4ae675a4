"""The range of each unconstrained coordinate, as read from its variable's transform and dtype."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from .._internals.pymc import CIRCULAR, LOGARITHMIC
from .._kernels.domain import Domain
from .classes import count_of, is_discrete
from .layout import Layout


def transform_kind(transform: Transform | None) -> str | None:
    """Return the class name of the transform that the sampler sees, or None if it is not one of PyMC's.

    In a chain of transforms, the sampler sees the last. A subclass with a formula of its own may have another
    period or range, so it counts as unknown.
    """
    while chain := getattr(transform, "transform_list", None):
        transform = chain[-1]
    for kind in type(transform).__mro__:
        if not vars(kind).keys().isdisjoint({"backward", "log_jac_det"}):
            return kind.__name__ if kind.__module__.startswith("pymc.") else None
    return None


def _has_two_bounds(variable: TensorVariable, transform: Transform | None) -> bool:
    if (kind := transform_kind(transform)) != "IntervalTransform" or hasattr(transform, "transform_list"):
        return kind == "LogOddsTransform"
    assert transform
    if not hasattr(transform, "args_fn"):  # the interval transform of `pymc.dims`
        return True
    bounds = transform.args_fn(*variable.owner.inputs)
    return not any(
        bound is None or np.isinf(getattr(bound, "data", 0.0)).any() for bound in map(_as_tensor, bounds)
    )


def _as_tensor(bound: object) -> TensorVariable | None:
    return None if bound is None else pt.as_tensor(bound)


class Extent(NamedTuple):
    """What is known of the range of a block's coordinates. Each array has one entry for each coordinate."""

    is_log: np.ndarray  # the coordinate is the logarithm of a positive quantity, or of odds
    is_interval: np.ndarray  # the coordinate is the log odds of a position between two bounds
    is_periodic: np.ndarray
    ceiling: np.ndarray  # above this, the model's variable overflows
    classes: np.ndarray  # the number of classes if the coordinate is a class label, and otherwise 0

    @classmethod
    def of(cls, model: Model, values: Sequence[TensorVariable], layout: Layout) -> Self:
        rows = []
        for value in values:
            variable = model.values_to_rvs[value]
            kind = transform_kind(transform := model.rvs_to_transforms.get(variable))
            largest = float((np.iinfo if is_discrete(value) else np.finfo)(value.dtype).max)
            ceiling = np.log(largest) - 1e-3 if kind == "LogTransform" else largest
            rows.append(
                (
                    kind in LOGARITHMIC,
                    _has_two_bounds(variable, transform),
                    kind == CIRCULAR,
                    ceiling,
                    count_of(model, value),
                )
            )
        return cls._make(map(layout.by_coordinate, zip(*rows, strict=True)))

    def domain(self, centre: np.ndarray) -> Domain:
        return Domain(self.ceiling, np.flatnonzero(self.is_periodic), centre).about(centre)
