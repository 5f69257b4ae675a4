"""What each coordinate's transform tells the loop about where it may go."""

from collections.abc import Sequence

import numpy as np
from pymc import Model
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from .._kernel.state import EXTENT
from .layout import Layout

# By name, since `pymc.dims` has classes of its own, and importing it has side effects.
_LOGARITHMIC = {"LogTransform", "LogOddsTransform", "IntervalTransform", "SimplexTransform"}


def _kinds(transform: Transform | None) -> set[str]:
    """The classes of the transform that is applied last, which is the one that the sampler sees."""
    while chain := getattr(transform, "transform_list", None):
        transform = chain[-1]
    return {kind.__name__ for kind in type(transform).__mro__}


def extent_of(model: Model, values: Sequence[TensorVariable], layout: Layout) -> np.ndarray:
    """One `EXTENT` for each of a lane's coordinates."""
    extent = np.zeros(len(values), EXTENT)
    for own, value in zip(extent, values, strict=True):
        kinds = _kinds(model.rvs_to_transforms.get(model.values_to_rvs[value]))
        largest = float(np.finfo(value.dtype).max)
        own["low"], own["high"] = np.inf, -np.inf
        own["is_log"], own["is_periodic"] = bool(kinds & _LOGARITHMIC), "CircularTransform" in kinds
        own["ceiling"] = np.log(largest) - 1e-3 if "LogTransform" in kinds else largest
    return layout.by_coordinate(extent)
