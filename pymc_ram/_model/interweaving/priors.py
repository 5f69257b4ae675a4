"""Carrying a variable with its prior's location and scale: the non-centred move of a centred model."""

from collections.abc import Callable
from typing import NamedTuple

import pytensor.tensor as pt
from pymc import Model
from pytensor.tensor import TensorVariable

from ... import _compat
from ..extent import transform_kind
from .maps import Frame, Moved, Reparametrisation, resolves, unless_rounded


class _Family(NamedTuple):
    transform: str | None  # under which the next holds
    frame: Callable[..., tuple[TensorVariable | float, TensorVariable | float]]  # from PyTensor's parameters


_LOG = "LogTransform"
_REAL = _Family(None, lambda location, scale, *_: (location, scale))
_STUDENT = _Family(None, lambda _, location, scale: (location, scale))
_SCALE_LAST = _Family(_LOG, lambda *given: (pt.log(given[-1]), 1.0))

# For the last three, the mode of the transformed variable and the curvature there.
_FAMILIES = {
    **dict.fromkeys(("normal", "laplace", "cauchy", "logistic", "gumbel", "skewnormal"), _REAL),
    **dict.fromkeys(("halfnormal", "halfcauchy", "halfstudentt", "exponential"), _SCALE_LAST),
    "multivariate_normal": _REAL,
    "t": _STUDENT,
    "multivariate_studentt": _STUDENT,
    "lognormal": _REAL._replace(transform=_LOG),
    "ZeroSumNormal": _Family("ZeroSumTransform", lambda scale, _: (0.0, scale[..., None])),
    "gamma": _Family(_LOG, lambda shape, scale: (pt.log(shape * scale), shape**-0.5)),
    "invgamma": _Family(_LOG, lambda shape, scale: (pt.log(scale / shape), shape**-0.5)),
    "beta": _Family("LogOddsTransform", lambda a, b: (pt.log(a / b), pt.sqrt(1 / a + 1 / b))),
}


def family_of(variable: TensorVariable) -> str | None:
    name = getattr(variable.owner.op, "name", None)
    return name if name in _FAMILIES and hasattr(variable.owner.op, "dist_params") else None


def location_index(variable: TensorVariable) -> int | None:
    """Which of a distribution's parameters only shifts it."""
    family = _FAMILIES.get(family_of(variable) or "")
    return family and {_REAL.frame: 0, _STUDENT.frame: 1}.get(family.frame)


def following_prior(model: Model, value: TensorVariable) -> Reparametrisation | None:
    variable = model.values_to_rvs[value]
    name = None if _compat.has_dims(value) else family_of(variable)
    if name is None or transform_kind(model.rvs_to_transforms.get(variable)) != _FAMILIES[name].transform:
        return None
    given = model.replace_rvs_by_values(variable.owner.op.dist_params(variable.owner))
    location, scale = (pt.as_tensor(part).astype("float64") for part in _FAMILIES[name].frame(*given))
    if not name.startswith("multivariate"):
        return Reparametrisation([_valid(location), _valid(_without_leading_ones(scale, 0))], _rescale)
    cov = _without_leading_ones(scale, 2)
    return Reparametrisation([location, _valid(pt.linalg.cholesky(cov))], _reshape) if cov.ndim == 2 else None


def _valid(part: TensorVariable) -> TensorVariable:
    """Where a parameter is out of range, leave it to the prior to say whether that means -inf or NaN."""
    return pt.switch(pt.isnan(part), 1.0, part)


def _without_leading_ones(array: TensorVariable, fewest_axes: int) -> TensorVariable:
    while array.ndim > fewest_axes and array.type.broadcastable[0]:
        array = array.squeeze(0)
    return array


def _rescale(value: TensorVariable, before: Frame, after: Frame) -> Moved:
    new = after[0] + after[1] * ((value - before[0]) / before[1])
    return _moved(value, new, abs(before[1]), abs(after[1]))


def _reshape(value: TensorVariable, before: Frame, after: Frame) -> Moved:
    """The scales are Cholesky factors."""
    rows = (value - before[0]).reshape((-1, value.shape[-1]))
    standard = pt.linalg.solve_triangular(before[1], rows.T, lower=True, b_ndim=2, check_finite=False).T
    new = after[0] + (standard @ after[1].T).reshape(value.shape, ndim=value.ndim)
    return _moved(value, new, pt.diagonal(before[1]), pt.diagonal(after[1]))


def _moved(old: TensorVariable, new: TensorVariable, before: TensorVariable, after: TensorVariable) -> Moved:
    is_resolved = resolves(before, old, old.dtype) & resolves(after, new, old.dtype)
    return Moved(new, unless_rounded(pt.log(after) - pt.log(before), is_resolved))
