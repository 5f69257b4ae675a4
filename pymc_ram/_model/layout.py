"""Where each variable of a block sits in the kernel's array of shape (members, d).

A *member* is one row of that array: one group, or the whole block if it has no groups.
"""

import itertools
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc import Model
from pymc.blocking import RaveledVars
from pytensor.tensor import TensorVariable

Point = dict[str, np.ndarray]
Coords = Mapping[str, Collection[Hashable] | None]


@dataclass(frozen=True)
class Slot:
    """The names, shape and type of one variable, in the unconstrained space."""

    name: str  # of the value variable, such as "sigma_log__"
    variable: str  # of the model's variable, such as "sigma"
    shape: tuple[int, ...]
    dtype: str
    dims: tuple[str | None, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def without(self, dim: str) -> Self:
        axis = self.dims.index(dim)
        shape, dims = self.shape[:axis] + self.shape[axis + 1 :], self.dims[:axis] + self.dims[axis + 1 :]
        return replace(self, shape=shape, dims=dims)


@dataclass(frozen=True)
class Layout:
    """Converts between a block's named variables, PyMC's flat vector, and the kernel's array.

    The variables come in the model's order, each flattened in C order. If `groups` names a dimension, each
    member holds one slice of every variable along it.
    """

    slots: tuple[Slot, ...]
    groups: str | None = None

    @classmethod
    def of(cls, model: Model, values: Sequence[TensorVariable], point: Mapping[str, np.ndarray]) -> Self:
        slots = []
        for value in values:
            variable, shape = model.values_to_rvs[value].name, np.shape(point[value.name])
            dims = (*model.named_vars_to_dims.get(variable, ()), *(None,) * len(shape))[: len(shape)]
            slots.append(Slot(value.name, variable, shape, value.dtype, dims))
        return cls(tuple(slots))

    @cached_property
    def size(self) -> int:
        return sum(slot.size for slot in self.slots)

    @property
    def summary(self) -> str:
        names = [slot.variable for slot in self.slots]
        return ", ".join(names[:4] + ["..."] * (len(names) > 4))

    @cached_property
    def is_rounded(self) -> bool:
        """Whether the model reads some variable in another type than the kernel's float64."""
        return any(slot.dtype != "float64" for slot in self.slots)

    @cached_property
    def is_label(self) -> np.ndarray:
        """Whether each coordinate is a group's class label, which the model rounds to the nearest integer."""
        return self.by_coordinate([np.dtype(slot.dtype).kind != "f" for slot in self.slots])

    def agree(self, lp: float, stored: float) -> bool:
        """Whether a log density equals the one that a run has stored, up to rounding."""
        return bool(np.isclose(lp, stored, rtol=1e-5 if self.is_rounded else 1e-9, atol=1e-3))

    @cached_property
    def members(self) -> int:
        first = self.slots[0]
        return first.shape[first.dims.index(self.groups)] if self.groups else 1

    @cached_property
    def _member_slots(self) -> list[Slot]:
        """The slots of one member, which lack the groups' axis."""
        return [slot.without(self.groups) if self.groups else slot for slot in self.slots]

    @cached_property
    def _order(self) -> np.ndarray:
        """For each member and coordinate, its place in PyMC's flat vector."""
        columns, start = [], 0
        for slot in self.slots:
            places = np.arange(start, start + slot.size).reshape(slot.shape)
            if self.groups:
                places = np.moveaxis(places, slot.dims.index(self.groups), 0)
            columns.append(places.reshape(self.members, -1))
            start += slot.size
        return np.hstack(columns)

    @cached_property
    def _inverse_order(self) -> np.ndarray:
        return np.argsort(self._order, axis=None)

    @property
    def d(self) -> int:
        return self.size // self.members

    @cached_property
    def _info(self) -> tuple[tuple[str, tuple[int, ...], int, np.dtype], ...]:
        return tuple((slot.name, slot.shape, slot.size, np.dtype(slot.dtype)) for slot in self.slots)

    def ravel(self, point: Mapping[str, np.ndarray]) -> RaveledVars:
        """Join the block's values in `point` into PyMC's flat vector."""
        values = []
        for slot in self.slots:
            value = np.asarray(point[slot.name])
            if value.shape != slot.shape:
                raise ValueError(
                    f"{slot.variable} had shape {slot.shape} when the step was built, and now has "
                    f"{value.shape}. Build a new step after resizing a variable."
                )
            values.append(value.ravel())
        return RaveledVars(np.concatenate(values), self._info)

    def places(self, starts: Mapping[str, int]) -> np.ndarray:
        """Return each member's coordinates as indices into a vector whose variables begin at `starts`."""
        flat = np.concatenate([starts[slot.name] + np.arange(slot.size) for slot in self.slots])
        return np.ascontiguousarray(flat[self._order])

    def to_batch(self, flat: np.ndarray) -> np.ndarray:
        return flat[self._order]

    def batch_at(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the kernel's array for `point`. This is the inverse of `unravel`."""
        return self.to_batch(self.ravel(point).data)

    def from_batch(self, x: np.ndarray) -> np.ndarray:
        if self.is_rounded:
            return self.ravel(self.unravel(x)).data
        return x.take(self._inverse_order) if self.groups else x[0].copy()

    def unravel(self, x: np.ndarray) -> Point:
        return self.cut(x.take(self._inverse_order))

    def cut(self, flat: np.ndarray) -> Point:
        """Split PyMC's flat vector into named values, which are views of it where their types allow."""
        point, start = {}, 0
        for name, shape, size, dtype in self._info:
            part = flat[start : start + size].reshape(shape)
            point[name] = (part if dtype.kind == "f" else np.rint(part)).astype(dtype, copy=False)
            start += size
        return point

    def by_coordinate(self, values: ArrayLike) -> np.ndarray:
        """Repeat one value for each variable over its coordinates in a member."""
        return np.repeat(values, [slot.size for slot in self._member_slots])

    def labels(self, coords: Coords) -> list[str]:
        """Name each of a member's d coordinates, such as "beta[age]", by `coords` where they fit."""
        labels = []
        for slot in self._member_slots:
            axes = [
                _axis_labels(coords.get(dim or ""), n) for dim, n in zip(slot.dims, slot.shape, strict=True)
            ]
            labels += [
                f"{slot.name}[{', '.join(at)}]" if at else slot.name for at in itertools.product(*axes)
            ]
        return labels

    def group_labels(self, coords: Coords) -> list[str]:
        return _axis_labels(coords.get(self.groups or ""), self.members)

    def split(self, x: TensorVariable) -> list[TensorVariable]:
        """Cut the symbolic, flattened kernel array into the variables."""
        members = (self.members,) if self.groups else ()
        rows = x.reshape((self.members, self.d)) if self.groups else x
        parts, start = [], 0
        for slot, own in zip(self.slots, self._member_slots, strict=True):
            part = rows[..., start : start + own.size] if own.shape else rows[..., start]
            if len(own.shape) > 1:
                part = part.reshape(members + own.shape)
            if self.groups:
                part = pt.moveaxis(part, 0, slot.dims.index(self.groups))
            part = part if np.dtype(slot.dtype).kind == "f" else pt.round(part)
            parts.append(pt.specify_shape(part, slot.shape).astype(slot.dtype))
            start += own.size
        return parts


def as_labels(values: Collection[Hashable]) -> list[str]:
    """Convert coordinate values to strings, in the same way whether they come from a model or from xarray."""
    return [str(value) for value in pd.Index(list(values))]


def _axis_labels(values: Collection[Hashable] | None, length: int) -> list[str]:
    # A transform such as the simplex's shortens an axis, and then its labels no longer apply.
    return as_labels(values if values is not None and len(values) == length else range(length))
