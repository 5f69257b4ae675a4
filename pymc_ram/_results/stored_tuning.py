"""Storing an unfinished tuning as a group of its run, for `resume`. See docs/development/formats.md."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from .._adaptation.checkpoint import Checkpoint
from .._model.layout import Point
from . import record

GROUP = "ram_tuning"


class StoppedTuning(NamedTuple):
    """What the chains had learned when a run was stopped before its first kept draw."""

    tune: int
    points: Sequence[Point]  # by chain
    checkpoints: Sequence[Mapping[str, Checkpoint]]  # by chain, and the name of a block's statistic
    best: tuple[float, Point]  # a log density and its point, to detect a changed model. -inf if unknown

    def dataset(self) -> xr.Dataset:
        arrays = {
            f"point_{i}": np.array([point[name] for point in (*self.points, self.best[1])])
            for i, name in enumerate(self.points[0])
        }
        for chain, by_block in enumerate(self.checkpoints):
            for block, checkpoint in by_block.items():
                fields = checkpoint._asdict().items()
                arrays |= {
                    f"{block}_{chain}_{name}": np.asarray(array, float)
                    for name, array in fields
                    if array.size
                }
        attrs: dict[str, object] = {"version": record.VERSION, "tune": self.tune, "lp": self.best[0]}
        attrs |= {
            "variables": json.dumps(list(self.points[0])),
            "blocks": json.dumps(list(self.checkpoints[0])),
        }
        return xr.Dataset(
            {name: ([f"{name}_dim_{k}" for k in range(array.ndim)], array) for name, array in arrays.items()},
            attrs=attrs,
        )

    @classmethod
    def of(cls, data: xr.Dataset) -> Self:
        record.check_version(np.array([[data.attrs["version"]]]))
        names, blocks = (json.loads(data.attrs[key]) for key in ("variables", "blocks"))
        by_point = zip(*(data[f"point_{i}"].values for i in range(len(names))), strict=True)
        *points, best = (dict(zip(names, map(np.array, values), strict=True)) for values in by_point)

        def checkpoint(stem: str) -> Checkpoint:
            return Checkpoint(
                **{name: data[stem + name].values for name in Checkpoint._fields if stem + name in data}
            )

        checkpoints = [
            {block: checkpoint(f"{block}_{chain}_") for block in blocks} for chain in range(len(points))
        ]
        return cls(int(data.attrs["tune"]), points, checkpoints, (float(data.attrs["lp"]), best))
