"""What each coordinate's transform tells the loop about where it may go."""

from collections.abc import Sequence

import numpy as np
from pymc import Model
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from .._kernels.state import EXTENT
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


def extent_of(model: Model, values: Sequence[TensorVariable], layout: Layout) -> np.ndarray:
    """One `EXTENT` for each of a lane's coordinates."""
    extent = np.zeros(len(values), EXTENT)
    for own, value in zip(extent, values, strict=True):
        kind = transform_kind(model.rvs_to_transforms.get(model.values_to_rvs[value]))
        largest = float(np.finfo(value.dtype).max)
        own["low"], own["high"] = np.inf, -np.inf
        own["is_log"], own["is_periodic"] = kind in _LOGARITHMIC, kind == "CircularTransform"
        own["ceiling"] = np.log(largest) - 1e-3 if kind == "LogTransform" else largest
    return layout.by_coordinate(extent)
