"""Collecting the draws of a run in progress, and turning them into an ArviZ result."""

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import drop_warning_stat

from .. import _compat
from .._compat import Run
from .._internals.pymc import joined_traces, statistics_of
from .._results import record
from .engine import Engine
from .segments import Position, Segment


class ChainDraws:
    """The segments that one chain has drawn so far, and the position from which it goes on."""

    def __init__(self, position: Position) -> None:
        self.position: Position | None = position  # None once a segment has been cut short
        self.point, self.state = position.point, position.state  # the latest, even when `position` is None
        self.checkpoints = position.checkpoints
        self.segments: list[Segment] = []
        self.best, self.draws, self.calls = (-np.inf, position.point), 0, 0

    def add(self, segment: Segment) -> None:
        self.segments.append(segment._replace(end=None, left=None))
        self.state = segment.end.state if segment.end else segment.left
        if segment.length and self.point.keys() <= segment.values.keys():
            self.point = {name: np.array(segment.values[name][-1]) for name in self.point}
        self.position, self.best = segment.end, segment.best
        self.draws, self.calls = self.draws + segment.length, self.calls + segment.calls

    def copy(self) -> "ChainDraws":
        """Return a snapshot, which does not get the segments that are added later."""
        (twin := copy.copy(self)).segments = list(self.segments)
        return twin

    def follow(self, leader: "ChainDraws", position: Position) -> None:
        """Adopt the leader's draws as this chain's tuning, and go on from `position`.

        The leader's calls are not copied, or the run would count them twice.
        """
        self.segments, self.position = list(leader.segments), position
        self.best, self.draws = leader.best, leader.draws
        self.point, self.state = position.point, position.state

    def values(self, name: str) -> np.ndarray:
        return np.concatenate([segment.values[name] for segment in self.segments])

    def statistic(self, step: int, name: str) -> np.ndarray:
        return np.concatenate([segment.statistics[step][name] for segment in self.segments])

    def set_statistic(self, step: int, name: str, draw: int, value: object) -> None:
        for segment in self.segments:
            if 0 <= draw < segment.length:
                segment.statistics[step][name][draw] = value
            draw -= segment.length


def common(chains: Sequence[ChainDraws], first: int) -> tuple[list[int], slice]:
    """Return the chains that have reached draw `first`, and the draws from there on that they all have."""
    numbers = [i for i, chain in enumerate(chains) if chain.draws > first]
    return numbers, slice(first, min((chains[i].draws for i in numbers), default=first))


def stacked(chains: Sequence[ChainDraws], first: int, names: Iterable[str]) -> dict[str, np.ndarray]:
    numbers, draws = common(chains, first)
    return {name: np.array([chains[i].values(name)[draws] for i in numbers]) for name in names}


def result(
    chains: Sequence[ChainDraws], engine: Engine, tune: int, seconds: float, reason: str | None = None,
    *, idata_kwargs: Mapping[str, Any] | None = None, keep_warning_stat: bool = False,
    attrs: Mapping[str, Any] | None = None, more: Mapping[str, xr.Dataset] | None = None,
) -> Run:  # fmt: skip
    """Build the result as `pm.sample` would, with the chains cut to the shortest and `more` groups added.

    If no chain has a kept draw, the posterior is empty, and the warm-up groups hold the tuning draws.
    """
    has_tuned = any(chain.draws > tune for chain in chains)
    numbers, draws = common(chains, tune * has_tuned)
    length = draws.stop - draws.start
    traces, words = [], dict[str, None]()
    for number in numbers or [0]:
        traces.append(trace := engine.new_trace(length or 1, number))
        trace.draw_idx = length or 1
        for name in trace.samples if length else ():
            trace.samples[name][:] = chains[number].values(name)[draws]
        for step, columns in enumerate(statistics_of(trace) if length else ()):
            for name in columns:
                columns[name][:] = chains[number].statistic(step, name)[draws]
        for name, kernel in engine.kernels(chains[number].state).items() if has_tuned else ():
            words[word := record.as_word(kernel)] = None
            for rows in (columns[name] for columns in statistics_of(trace) if name in columns):
                rows[:, record.COLUMN["kernel"]] = record.fingerprint(word)
    whole = joined_traces(traces, tune, length or 1, seconds)
    with warnings.catch_warnings():  # ArviZ suspects swapped axes if there are more chains than draws
        warnings.filterwarnings("ignore", "More chains|Found chain dimension")
        idata = pm.to_inference_data(whole, **{"model": engine.model, **(idata_kwargs or {})})
    groups = _compat.groups_of(idata if keep_warning_stat else drop_warning_stat(idata))
    attrs = {**({"stop_reason": reason} if reason else {}), **(attrs or {})}
    for name in ("posterior", "sample_stats"):
        if "draw" not in groups.get(name, xr.Dataset()).dims:  # some of PyMC's steps have no statistics
            continue
        data = groups[name].assign_coords(chain=numbers or [0]).assign_attrs(attrs)
        groups[name] = data.isel(draw=slice(length * has_tuned))
        if length and not has_tuned:
            groups[f"warmup_{name}"] = data
    if words:
        groups["sample_stats"].attrs[record.KERNELS] = " ".join(words)
    return _compat.from_groups({**groups, **(more or {})}, attrs)
