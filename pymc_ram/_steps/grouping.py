"""Checking the `groups` argument, and applying it to a block's layout."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import TypeAlias, cast

from pymc import Model

from .._checks import check
from .._model.layout import Layout, Slot

Groups: TypeAlias = str | int | Mapping[str, int] | None


def grouped(layout: Layout, groups: Groups, model: Model) -> Layout:
    if groups is None:
        return layout
    if _is_axis(groups) or isinstance(groups, Mapping):
        return _along_axes(layout, groups)
    known = list(model.dim_lengths)
    is_known = isinstance(groups, str) and groups in known
    check("groups", groups, is_known, f"a dimension of the model, {known}, or an axis")
    for slot in layout.slots:
        if slot.dims.count(str(groups)) != 1:
            raise ValueError(
                f"`groups` is {groups!r}, so each variable needs that dimension once, but {slot.variable} "
                f"has dims {slot.dims}. Name only the grouped variables in `vars`."
            )
    return _checked(Layout(layout.slots, str(groups)), length_of(str(groups), model))


def length_of(dim: str, model: Model) -> int:
    return int(model.dim_lengths[dim].eval(mode="FAST_COMPILE"))


def _is_axis(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _along_axes(layout: Layout, groups: Groups) -> Layout:
    """Group the layout by axis numbers. All those axes take the name that the first has in the results."""
    names = [slot.variable for slot in layout.slots]
    axes = groups if isinstance(groups, Mapping) else dict.fromkeys(names, groups)
    check("groups", groups, set(axes) == set(names), f"an axis for each of {names}")
    found = []
    for slot in layout.slots:
        axis, count = axes[slot.variable], len(slot.shape)
        holds = _is_axis(axis) and axis in range(-count, count)
        check(
            "groups", groups, holds, f"an axis of {slot.variable}, whose free values have shape {slot.shape}"
        )
        found.append(range(count)[cast(int, axis)])
    first = layout.slots[0]
    name = first.dims[found[0]] or f"{first.variable}_dim_{found[0]}"
    slots = tuple(_named(slot, axis, name) for slot, axis in zip(layout.slots, found, strict=True))
    return _checked(Layout(slots, name), first.shape[found[0]])


def _named(slot: Slot, axis: int, name: str) -> Slot:
    others = [None if dim == name else dim for dim in slot.dims]
    return replace(slot, dims=(*others[:axis], name, *others[axis + 1 :]))


def _checked(layout: Layout, length: int) -> Layout:
    for slot in layout.slots:
        if (found := slot.shape[slot.dims.index(layout.groups)]) != length:
            raise ValueError(
                f"{slot.variable} has {found} free values along {layout.groups!r}, which has {length} "
                "groups. A constraint across the groups, such as a fixed sum, couples them."
            )
    return layout
