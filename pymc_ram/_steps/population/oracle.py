"""The operations on a population's blocks that the tuning of its emulators needs."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..._algebra import algebra
from ..._model.interweaving.partial import StandIn
from ..._model.layout import Point
from ..._model.population import socket
from ..._surrogate.member_fits import MemberFits
from ..._surrogate.members import Emulators
from .scan import PopulationScan


class PopulationOracle(PopulationScan):
    """Implements `ScanOracle` of `_adaptation/population.py`, where the methods are described."""

    @property
    def stand_ins(self) -> list[StandIn]:
        return [block.density.stand_in for block in self.sweeps.blocks if block.density.stand_in]

    @property
    def features(self) -> int:
        return self.population.inputs.features

    @property
    def subjects(self) -> int:
        return self.population.count

    @property
    def calls_each(self) -> int:
        return self.population.calls_each

    def solve(self, points: Sequence[Point], is_venture: bool = False) -> list[tuple[np.ndarray, np.ndarray]]:
        found = []
        for point, solution in zip(
            points, self.solver.solve(list(map(self.inputs_at, points)), is_venture), strict=True
        ):
            self._plug(socket.given(self.solver.as_results(solution)))
            found.append((solution.outputs, self.log_densities(point)))
        return found

    def emulated(self, emulators: Emulators, points: Sequence[Point]) -> np.ndarray:
        with self.emulating(emulators):
            return np.array(list(map(self.log_densities, points)))

    def predicted(self, emulators: Emulators, point: Point) -> np.ndarray:
        answer, subjects = self._answer(emulators), self.population
        return socket.results(answer.address, answer.table, self.inputs_at(point), subjects.results)[
            : subjects.outputs
        ]

    def coordinates(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        layout = self.host.layout
        rest = (value for name, value in point.items() if name not in {slot.name for slot in layout.slots})
        return layout.batch_at(point), np.concatenate([np.zeros(0), *rest], axis=None)

    def stand_in_for(self, path: Sequence[Point]) -> np.ndarray:
        with suppress(np.linalg.LinAlgError):
            if self.stand_ins and np.isfinite(found := self.stand_ins[0].fitted(path)).all():
                return found
        return np.zeros(0)

    def spread(self, point: Point, centre: Point, factor: float, nudge: float) -> Point:
        real = [name for name in self.population.names if np.asarray(point[name]).dtype.kind == "f"]
        found = {name: centre[name] + factor * (point[name] - centre[name]) for name in real}
        for member in (each for each in self.sweeps.members if not each.is_carrying):
            S = member.sampler.metropolis.walk.S
            steps = member.block.layout.unravel((S @ self.rng.standard_normal((*S.shape[:2], 1)))[..., 0])
            found |= {name: found[name] + nudge * step for name, step in steps.items() if name in found}
        return point | {name: np.asarray(value, point[name].dtype) for name, value in found.items()}

    def flattened(self, emulators: Emulators, point: Point, power: float, count: int) -> list[Point]:
        assert self.host.sampler
        layout, S, found = self.host.layout, self.host.sampler.metropolis.walk.S, []
        with self.emulating(emulators), np.errstate(invalid="ignore"):
            x, heights = layout.batch_at(point), self.log_densities(point)[:-1]
            for step in range(1, 1 + count * (gap := 4 * layout.d)):
                y = x + (S @ self.rng.standard_normal((*x.shape, 1)))[..., 0] / (power * layout.d) ** 0.5
                new = self.density.by_subject(self.host.sampler.chain, y)[:-1]
                moves = power * (heights - new) < self.rng.exponential(size=len(x))
                x, heights = np.where(moves[:, None], y, x), np.where(moves, new, heights)
                found += [point | layout.unravel(x)] * (step % gap == 0)
        return found

    def at_peaks(self, point: Point, peak_inputs: np.ndarray, choices: np.ndarray) -> Point:
        assert self.host.sampler
        if not self.host.sampler.metropolis.peaks:
            return point
        peaks = self.peaks_at(point, peak_inputs)
        x, rows = self.host.layout.batch_at(point), np.arange(self.population.count)
        shifts = (
            peaks.places[rows, (choices * peaks.counts).astype(int)] - peaks.places[rows, peaks.labels(x)]
        )
        return point | self.host.layout.unravel(x + shifts)

    def mixed(self, point: Point, other: Point, is_other: np.ndarray) -> Point:
        layout = self.host.layout
        rest = {name: other[name] for member in self.sweeps.members for name in member.writes if is_other[-1]}
        x, y = (layout.batch_at(each) for each in (point, other))
        return point | rest | layout.unravel(np.where(is_other[:-1, None], y, x))

    def fit(self, fits: MemberFits, wanted: np.ndarray, x: np.ndarray, y: np.ndarray) -> Emulators:
        with algebra():
            return fits.fit(self.solver.memory.owner, wanted, x, y)
