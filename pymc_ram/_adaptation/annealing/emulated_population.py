"""The population of a solver, which lives on its emulator and shows training where to call.

If the emulator has a gradient, the points move by a Hamiltonian kernel that is learned from them.
That kernel then serves the kept draws too.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.stats import rankdata

from ..._algebra import algebra
from ..._kernels.chain import Chain, Stages
from ..._kernels.differences import Differences
from ..._kernels.hamiltonian import Hamiltonian
from ..._kernels.metropolis import Metropolis
from ..._kernels.state import State, copy
from ..._kernels.target import Target
from ..._numba.native import call_back
from ..._numba.routines import Program, routine
from ..._surrogate.accuracy import Exploration, systematic
from ..._surrogate.emulator import UNTEMPERED, Emulator
from ..._surrogate.oracle import Oracle
from .. import tpcn
from ..fast_start.suggestions import cholesky_of_root
from ..modes.climb import Mode
from ..modes.newton import Function
from ..modes.population import Population

_HELD = 0.3  # the share of the points above the ceiling, from which it holds the population back
_FURTHER = 2.5  # standard deviations of the log density, by which a flattened copy of the points lies lower
_SWEEPS_PER_DIMENSION, _FEWEST_SWEEPS, _MOST_SWEEPS = 3, 12, 200  # of differences, in a move with no force
_DIFFERENCES, _LEAST_GAMMA = 0.85, 0.03  # their share beside the walk, and their shortest step
_SPREAD = 1.5  # the length of a step of that walk, in standard deviations
_ARCHIVE = 128  # points that a kept kernel takes its differences from
_CYCLE = 6  # iterations, of which one is Hamiltonian
_ACCEPTANCE, _CHUNK = 0.8, 32  # of those; and the points after which their step is adjusted
_LONGEST_STEP = 0.9
_MOVE_OPERATIONS, _KEPT_OPERATIONS = 8e6, 4e7  # the most for one point's move, and for one kept move
_OVERHEAD, _FOR_AN_OUTPUT = 20_000, 100  # operations that stand for a gradient's calls, and its likelihood
_FORGOTTEN = 0.15  # the autocorrelation that a kept move may leave
_FOR_RARE_PLACES = 5  # times the moves that leave it, since they are slower in some tails
_RIDGE = 1e-3  # on a covariance of standardised coordinates


class EmulatedPopulation(Population):
    def __init__(self, oracle: Oracle, first: Metropolis, points: np.ndarray, power: float) -> None:
        """`first` gives the law of the walk. Call `use` before all else."""
        super().__init__(oracle, first.domain, points, power)
        self._first, self._flatter = first, np.zeros((0, points.shape[1]))
        self._tempering = np.array(UNTEMPERED)
        self.ceiling = np.inf
        """Above this log likelihood, a point gains nothing by rising. So the points spread out, and do not
        all fall into one place that the emulator overvalues."""
        d = points.shape[1]
        self._peaks, self._columns = np.zeros((0, d)), np.zeros((0, d, d))  # as `Differences` has them
        self._step = 0.2  # of the Hamiltonian moves

    def use(self, emulator: Emulator) -> None:
        self._emulator, self._chain = emulator, Chain(self.points[:1])
        force = self._connected(self.power, 1.0, self.ceiling).density.force()
        self.has_force = bool(
            force and np.isfinite(self._rows(force, self.points[:8])).all(axis=1).mean() > 0.5
        )

    def _connected(self, power: float, flattening: float = 1.0, ceiling: float = np.inf) -> Chain:
        """On the density with the likelihood at this power, all raised to the second."""
        if not self._chain.is_connected(self._oracle.rng):
            self._chain.connect(self._oracle.emulated(self._emulator, self._tempering), self._oracle.rng)
        self._tempering[:] = (
            flattening,
            flattening * power,
            min(flattening * power * ceiling, UNTEMPERED[2]) if power else UNTEMPERED[2],
        )
        self._chain.is_behind = True
        self._chain.catch_up()
        return self._chain

    def _rows(self, target: Target, points: np.ndarray) -> np.ndarray:
        found, chain = np.zeros((len(points), len(target.terms))), self._chain
        stage = _next_row.bind(target, np.array(points, order="C"), found, np.zeros(1, np.intp))
        chain.density.run(chain, Program([stage]), len(points), 0)
        return found

    def log_densities(
        self, points: np.ndarray, power: float, flattening: float = 1.0, ceiling: float = np.inf
    ) -> np.ndarray:
        chain = self._connected(power, flattening, ceiling)
        return np.asarray(self._rows(chain.density.target, points).sum(axis=1))

    def _density(self, flattening: float) -> Function:
        """The one that the points follow now."""
        return partial(self.log_densities, power=self.power, flattening=flattening, ceiling=self.ceiling)

    @property
    def is_held_back(self) -> bool:
        """By the ceiling, as a good part of the points are."""
        return bool(self.ceiling < np.inf and np.mean(self.likelihoods() > self.ceiling) > _HELD)

    def plant(self, modes: Sequence[Mode], share: float) -> None:
        """Put this share of the points at peaks that true calls have found. All may jump between those."""
        domain, rows = self.domain, self._oracle.rng.permutation(len(self.points))
        peaks = domain.wrapped(np.array([mode.call.x for mode in modes]))
        with algebra():
            factors = cholesky_of_root(np.array([mode.gaussian.root.T for mode in modes]))
        self._peaks, self._columns = peaks, np.ascontiguousarray(factors.swapaxes(1, 2))
        rows = rows[: int(share * len(rows))]
        self.points[:] = domain.wrapped(self.points)
        self.points[rows] = peaks[np.arange(len(rows)) % len(peaks)]

    def follow(self, explored: Exploration) -> None:
        """Take its points from an exploration that was made without it."""
        self.points = explored.points[systematic(explored.masses, len(self.points), self._oracle.rng)]

    def settled(self, starts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Where short walks from some of these points end, and the log densities there."""
        points = self._oracle.rng.permutation(np.array(starts))[: len(self.points)]
        self._walk(points, density := self._density(1.0), self._sweeps)
        return points, density(points)

    @property
    def _sweeps(self) -> int:
        return int(np.clip(_SWEEPS_PER_DIMENSION * self.points.shape[1], _FEWEST_SWEEPS, _MOST_SWEEPS))

    def move(self) -> None:
        if self.has_force:
            self._learn()
        self._move(self.points, 1.0)

    def explore(self, count: int, is_fair: bool) -> Exploration:
        """At least so many points.

        Unless it `is_fair`, half of them follow a flatter density, and show the tails.
        """
        plain, flat = [self.points.copy()], list[np.ndarray]()
        is_mixed, flattening = not is_fair, 1 / (1 + _FURTHER * (2 / max(self.points.shape[1], 12)) ** 0.5)
        if is_mixed and not len(self._flatter):
            self._flatter = self.points.copy()
        while len(plain + flat) * len(self.points) < count or len(flat) < is_mixed:
            is_flat = is_mixed and len(flat) < len(plain)
            self._move(points := self._flatter if is_flat else self.points, flattening if is_flat else 1.0)
            (flat if is_flat else plain).append(points.copy())
        flat_lp = lp = self.log_densities(points := np.vstack(plain + flat), self.power)
        # The usual log densities give the ratio of the two densities' masses, by the trapezoid rule.
        if is_mixed:
            share, usual = (
                len(flat) / len(plain + flat),
                map(np.median, np.split(lp, [len(plain) * len(self.points)])),
            )
            ratios = (flattening - 1) * (lp - np.mean(list(usual)))
            flat_lp = lp + np.logaddexp(np.log(1 - share), np.log(share) + ratios)
        return Exploration(points, lp, flat_lp)

    # The kernel

    def _learn(self) -> None:
        points, first = self.points, self._first
        self._replace_stragglers(points, self._density(1.0))
        force = self._connected(self.power, 1.0, self.ceiling).density.force()
        assert force
        forces = self._rows(force, points)
        with algebra():
            factor, widest = metric_of(points, forces)
        archive = points[self._oracle.rng.permutation(len(points))]
        self._kernel = replace(
            first,
            domain=self.domain,
            walk=first.walk.with_factor(_SPREAD / len(factor) ** 0.5 * factor[None]),
            differences=Differences(archive, self._peaks, self._columns, _LEAST_GAMMA, _DIFFERENCES),
            hamiltonian=Hamiltonian(np.ascontiguousarray(factor.T), self._step, 1, 1 / _CYCLE),
        )
        self._length = np.pi / 2 * widest  # of a trajectory that forgets a Gaussian's point

    def _affordable(self, operations: float) -> float:
        """The gradients that take so many."""
        each = sum(2 * part.operations + _FOR_AN_OUTPUT * part.size for part in self._emulator.parts)
        return max(operations / (each + _OVERHEAD), 8.0)

    def _with_steps(self, most: float) -> Metropolis:
        assert self._kernel.hamiltonian
        steps = int(np.clip(1.6 * self._length / self._step, 2, most))
        return replace(
            self._kernel, hamiltonian=self._kernel.hamiltonian._replace(step=self._step, steps=steps)
        )

    def _move(self, points: np.ndarray, flattening: float) -> None:
        """In place."""
        if not self.has_force:
            self._walk(points, self._density(flattening), self._sweeps)
            return
        lp = self._replace_stragglers(points, self._density(flattening))
        totals, before = self._chain.state.totals, points.copy()
        for at in range(0, len(points), _CHUNK):
            totals[:], rows = 0.0, slice(at, at + _CHUNK)
            self._sweep(self._with_steps(self._affordable(_MOVE_OPERATIONS)), points[rows], lp[rows], _CYCLE)
            rate = totals["tpcn_alpha"][0] / max(totals["tpcn"][0], 1)
            self._step = min(self._step * float(np.exp(rate - _ACCEPTANCE)), _LONGEST_STEP)
        points[:] = np.where(self._are_inside(points)[:, None], points, before)

    def _sweep(self, kernel: Metropolis, points: np.ndarray, lp: np.ndarray, iterations: int) -> None:
        """Give each point so many iterations, on the density at the power that was last set."""
        chain = self._chain

        def stages(chain: Chain) -> Stages:
            found, cursor = kernel.stages(chain), np.zeros(1, np.intp)
            found.propose.insert(0, _take_up.bind(chain.state, points, lp, iterations, cursor))
            found.settle.append(_put_back.bind(chain.state, points, lp, iterations, cursor))
            return found

        chain.run(object(), stages, iterations * len(points))

    def working_kernel(self) -> Metropolis:
        """For the moves of a true chain that is still tuning, if it `has_force`."""
        return replace(self._with_steps(self._affordable(_MOVE_OPERATIONS)), iterations=2 * _CYCLE)

    def kernel(self, has_tpcn: bool) -> Metropolis:
        """For the kept draws, if it `has_force`.

        Its iterations forget the point, as far as that is affordable.
        """
        for _ in range(2):
            self.move()
        affordable = self._affordable(_KEPT_OPERATIONS)
        kernel, before = self._with_steps(affordable / 2), self.points.copy()
        assert kernel.hamiltonian
        assert kernel.differences
        self._sweep(kernel, self.points, self.log_densities(self.points, 1.0), _CYCLE)
        needed = np.log(_FORGOTTEN) / np.log(np.clip(metric_memory(before, self.points), 0.01, 0.99))
        cycles = round(max(min(_FOR_RARE_PLACES * needed, affordable / (0.75 * kernel.hamiltonian.steps)), 2))
        return replace(
            kernel, iterations=cycles * _CYCLE, tpcn=tpcn.unused(1, before.shape[1]) if has_tpcn else None,
            differences=kernel.differences._replace(points=kernel.differences.points[:_ARCHIVE].copy()),
        )  # fmt: skip


@routine
def _next_row(target: Target, points: np.ndarray, found: np.ndarray, row: np.ndarray) -> None:
    call_back(target.callback, target.table, points[row[0]].ctypes.data, found[row[0]].ctypes.data)
    row[0] += 1


@routine
def _take_up(state: State, points: np.ndarray, lp: np.ndarray, iterations: int, cursor: np.ndarray) -> None:
    """Make the next point the chain's own, when the last has had its iterations."""
    if cursor[0] % iterations == 0:
        copy(points[cursor[0] // iterations], state.x[0])
        state.members[0]["lp"], state.members[0]["huge"] = lp[cursor[0] // iterations], 0.0


@routine
def _put_back(state: State, points: np.ndarray, lp: np.ndarray, iterations: int, cursor: np.ndarray) -> None:
    if (cursor[0] + 1) % iterations == 0:
        copy(state.x[0], points[cursor[0] // iterations])
        lp[cursor[0] // iterations] = state.members[0]["lp"] + state.members[0]["huge"]
    cursor[0] += 1


def metric_of(points: np.ndarray, forces: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a lower-triangular factor of a covariance, and the points' largest spread in its units.

    With the gradients at the points, that covariance is the geometric mean of theirs and of the inverse of
    the gradients', as in nutpie. On a Gaussian it is exact with few points, since the errors of the two
    cancel. On a curved ridge or with several modes, it lies between the narrow local width and the whole
    extent.
    """
    width = points.std(axis=0) + 1e-9 * np.abs(points[0]) + 1e-150
    cov = wanted = _covariance(points / width)
    if len(forces := forces[np.isfinite(forces).all(axis=1)] * width) > 1:
        lengths = np.linalg.norm(forces, axis=1, keepdims=True)
        precision = _covariance(forces * np.minimum(3 * np.median(lengths) / (lengths + 1e-300), 1.0))
        root, inverse = _power(precision, 0.5), _power(precision, -0.5)
        wanted = inverse @ _power(root @ cov @ root, 0.5) @ inverse
    factor = np.linalg.cholesky(_power(wanted, 1.0))
    whitened = np.linalg.solve(factor, np.linalg.solve(factor, cov).T)
    return width[:, None] * factor, float(np.linalg.eigvalsh(whitened)[-1] ** 0.5)


def _covariance(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=0)
    return np.asarray(centred.T @ centred / len(rows) + _RIDGE * np.eye(rows.shape[1]))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T)


def metric_memory(before: np.ndarray, after: np.ndarray) -> float:
    """The rank correlation between the points and where one move has taken them, in nearly the slowest
    coordinate.
    """
    ranks = [rankdata(each, axis=0) - (len(each) + 1) / 2 for each in (before, after)]
    a, b = (np.hstack([each, np.abs(each) - np.abs(each).mean(axis=0)]) for each in ranks)
    correlations = (a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0) + 1e-300)
    return float(np.sort(correlations)[-min(3, len(correlations))])
