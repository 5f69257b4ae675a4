"""Carrying a variable with its prior's location and scale: the non-centred move of a centred model."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.truncated import TruncatedRV
from pytensor.tensor import TensorVariable

from ... import _compat
from ..._graphs import lowered
from ..extent import transform_kind
from .maps import Frame, Moved, Reparametrisation, resolves, unless_rounded

_Place = tuple[TensorVariable | float, TensorVariable | float]  # a location and a scale


class _Family(NamedTuple):
    """How to read a location and a scale, in the unconstrained space, from a family of distributions."""

    transform: str | None  # the name of the transform under which `frame` is valid
    frame: Callable[..., _Place]  # computes the location and the scale from PyTensor's parameters


def _truncated(location: TensorVariable, scale: TensorVariable, *bounds: TensorVariable) -> _Place:
    """Return a rough location and scale of a truncated normal variable after the interval transform.

    That transform is the log of the distance to one bound, or the difference of two such logs.
    """

    def beside(bound: TensorVariable, gap: TensorVariable) -> list[TensorVariable]:
        log_ratio = pt.arcsinh(gap / (2 * scale))  # log(the mode's distance to the bound / scale)
        parts = pt.log(scale) + log_ratio, pt.sqrt(pt.sigmoid(-2 * log_ratio))
        return [pt.switch(pt.isinf(bound), 0.0, part) for part in parts]

    lower, upper = bounds
    low, high, is_open = beside(lower, location - lower), beside(upper, upper - location), pt.isinf(lower)
    found = pt.switch(is_open, high[0], low[0] - high[0]), low[1] + high[1]
    is_free = is_open & pt.isinf(upper)
    return pt.switch(is_free, location, found[0]), pt.switch(is_free, scale, found[1])


def _simplex(concentration: TensorVariable) -> _Place:
    """Return a rough location and scale of a Dirichlet variable after the simplex transform.

    They follow from writing its components as normalised gamma variables.
    """
    logs = pt.log(concentration)
    return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1], concentration[..., :-1] ** -0.5


_LOG, _INTERVAL = "LogTransform", "IntervalTransform"
_REAL = _Family(None, lambda location, scale, *_: (location, scale))
_STUDENT = _Family(None, lambda _, location, scale: (location, scale))
_SCALE_LAST = _Family(_LOG, lambda *given: (pt.log(given[-1]), 1.0))

# From "gamma" on, the location and scale come from the transformed variable's mode and the curvature there.
_FAMILIES = {
    **dict.fromkeys(("normal", "laplace", "cauchy", "logistic", "gumbel", "skewnormal"), _REAL),
    **dict.fromkeys(("halfnormal", "halfcauchy", "halfstudentt", "exponential"), _SCALE_LAST),
    "multivariate_normal": _REAL,
    "t": _STUDENT,
    "multivariate_studentt": _STUDENT,
    "lognormal": _REAL._replace(transform=_LOG),
    "ZeroSumNormal": _Family("ZeroSumTransform", lambda scale, _: (0.0, scale)),
    "gamma": _Family(_LOG, lambda shape, scale: (pt.log(shape * scale), shape**-0.5)),
    "invgamma": _Family(_LOG, lambda shape, scale: (pt.log(scale / shape), shape**-0.5)),
    "beta": _Family("LogOddsTransform", lambda a, b: (pt.log(a / b), pt.sqrt(1 / a + 1 / b))),
    "truncated_normal": _Family(_INTERVAL, _truncated),
    "dirichlet": _Family("SimplexTransform", _simplex),
}


def family_of(variable: TensorVariable) -> str | None:
    name = getattr(variable.owner.op, "name", None)
    return name if name in _FAMILIES and hasattr(variable.owner.op, "dist_params") else None


def location_index(variable: TensorVariable) -> int | None:
    """Return the index of the parameter that only shifts the distribution, or None if none is known."""
    family = _FAMILIES.get(family_of(variable) or "")
    return family and {_REAL.frame: 0, _STUDENT.frame: 1}.get(family.frame)


def following_prior(model: Model, value: TensorVariable) -> Reparametrisation | None:
    """Return the reparametrisation that moves `value` with its prior, or None for an unsupported prior."""
    variable = model.values_to_rvs[value]
    place = _place_of(variable, transform_kind(model.rvs_to_transforms.get(variable)))
    if place is None:
        return None
    parts = model.replace_rvs_by_values([pt.as_tensor(part).astype("float64") for part in place])
    location, scale = map(lowered, parts)
    if not (family_of(variable) or "").startswith("multivariate"):
        return Reparametrisation([_valid(location), _valid(_without_leading_ones(scale, 0))], _rescale)
    cov = _without_leading_ones(scale, 2)
    return Reparametrisation([location, _valid(pt.linalg.cholesky(cov))], _reshape) if cov.ndim == 2 else None


def _place_of(variable: TensorVariable, transform: str | None) -> _Place | None:
    """Return the prior's location and scale in the unconstrained space, or None if they are not known."""
    op, inputs = variable.owner.op, variable.owner.inputs
    if isinstance(op, TruncatedRV):
        name = family_of(base := op.base_rv_op.make_node(*inputs[:-2]).default_output())
        if not name or transform != _INTERVAL or (own := _FAMILIES[name].transform) not in (None, _LOG):
            return None
        location, scale = _FAMILIES[name].frame(*base.owner.op.dist_params(base.owner))
        natural = (pt.exp(location), pt.exp(location) * scale) if own else (location, scale)
        return _truncated(*natural, *inputs[-2:])
    if not (name := family_of(variable)) or transform != _FAMILIES[name].transform:
        return None
    given = op.dist_params(variable.owner)
    if _compat.has_dims(variable):
        if op.core_dims[1] and name != "dirichlet":
            return None
        given = [_aligned(each, variable.type.dims) for each in given]
    return _FAMILIES[name].frame(*given)


def _aligned(parameter: Any, dims: Sequence[str]) -> TensorVariable:
    """Convert a variable of `pymc.dims` to a tensor whose axes are `dims`."""
    own = parameter.type.dims
    return parameter.values.dimshuffle([own.index(dim) if dim in own else "x" for dim in dims])


def _valid(part: TensorVariable) -> TensorVariable:
    """Replace the NaN of an out-of-range parameter by 1, so that the prior decides between -inf and NaN."""
    return pt.switch(pt.isnan(part), 1.0, part)


def _without_leading_ones(array: TensorVariable, fewest_axes: int) -> TensorVariable:
    while array.ndim > fewest_axes and array.type.broadcastable[0]:
        array = array.squeeze(0)
    return array


def _rescale(value: TensorVariable, before: Frame, after: Frame) -> Moved:
    new = after[0] + after[1] * ((value - before[0]) / before[1])
    return _moved(value, new, abs(before[1]), abs(after[1]))


def _reshape(value: TensorVariable, before: Frame, after: Frame) -> Moved:
    """Move a multivariate variable between two frames, each a location and a Cholesky factor."""
    rows = (value - before[0]).reshape((-1, value.shape[-1]))
    standard = pt.linalg.solve_triangular(before[1], rows.T, lower=True, b_ndim=2, check_finite=False).T
    new = after[0] + (standard @ after[1].T).reshape(value.shape, ndim=value.ndim)
    return _moved(value, new, pt.diagonal(before[1]), pt.diagonal(after[1]))


def _moved(old: TensorVariable, new: TensorVariable, before: TensorVariable, after: TensorVariable) -> Moved:
    is_resolved = resolves(before, old, old.dtype) & resolves(after, new, old.dtype)
    return Moved(new, unless_rounded(pt.log(after) - pt.log(before), is_resolved))
