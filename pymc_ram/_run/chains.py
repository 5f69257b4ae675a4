"""The draws of a run that is under way, and the result that they make."""

from collections.abc import Iterable, Sequence

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.util import drop_warning_stat

from .. import _compat
from .._compat import Run
from .engine import Engine, Position, Stretch


class Track:
    """One chain."""

    def __init__(self, position: Position) -> None:
        self.position: Position | None = position  # None once it has been cut short
        self.stretches: list[Stretch] = []
        self.best = (-np.inf, position.point)

    def add(self, stretch: Stretch) -> None:
        self.stretches.append(stretch._replace(end=None))
        self.position, self.best = stretch.end, stretch.best

    @property
    def draws(self) -> int:
        return sum(stretch.length for stretch in self.stretches)

    @property
    def calls(self) -> int:
        return sum(stretch.calls for stretch in self.stretches)

    def values(self, name: str) -> np.ndarray:
        return np.concatenate([stretch.values[name] for stretch in self.stretches])

    def statistic(self, step: int, name: str) -> np.ndarray:
        return np.concatenate([stretch.statistics[step][name] for stretch in self.stretches])


def common(tracks: Sequence[Track], first: int) -> tuple[list[int], slice]:
    """The chains that have draws from this one on, and the draws that all of those have."""
    chains = [i for i, track in enumerate(tracks) if track.draws > first]
    return chains, slice(first, min((tracks[i].draws for i in chains), default=first))


def stacked(tracks: Sequence[Track], first: int, names: Iterable[str]) -> dict[str, np.ndarray]:
    chains, draws = common(tracks, first)
    return {name: np.array([tracks[i].values(name)[draws] for i in chains]) for name in names}


def result(
    tracks: Sequence[Track], engine: Engine, model: pm.Model, tune: int, seconds: float, reason: str
) -> Run:
    """If tuning has not ended, the posterior is empty, and the warm-up groups hold what there is."""
    has_tuned = any(track.draws > tune for track in tracks)
    chains, draws = common(tracks, tune * has_tuned)
    length = draws.stop - draws.start
    traces = []
    for chain in chains or [0]:
        traces.append(trace := engine.new_trace(length or 1, chain))
        trace.draw_idx = length or 1
        for name in trace.samples if length else ():
            trace.samples[name][:] = tracks[chain].values(name)[draws]
        for step, columns in enumerate(trace._stats if length else ()):
            for name in columns.keys() - {"warning"}:
                columns[name][:] = tracks[chain].statistic(step, name)[draws]
    whole = MultiTrace(traces)
    whole.report._n_tune, whole.report._n_draws, whole.report._t_sampling = tune, length or 1, seconds
    groups = _compat.groups_of(drop_warning_stat(pm.to_inference_data(whole, model=model)))
    for name in ("posterior", "sample_stats"):
        data = groups[name].assign_coords(chain=chains or [0]).assign_attrs(stop_reason=reason)
        groups[name] = data.isel(draw=slice(length * has_tuned))
        if length and not has_tuned:
            groups[f"warmup_{name}"] = data
    return _compat.from_groups(groups, {"stop_reason": reason})
