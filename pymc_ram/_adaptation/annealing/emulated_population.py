"""A tempered population that moves on a solver's emulator, and shows training where to call the solver.

If the emulator has a gradient, the points move by a Hamiltonian kernel that is learned from them. That kernel
then serves the kept draws too.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.stats import rankdata

from ..._algebra import algebra
from ..._internals.numba.native import call_back
from ..._internals.numba.routines import Program, routine
from ..._kernels.chain import Chain, Stages
from ..._kernels.differences import Differences
from ..._kernels.hamiltonian import Hamiltonian
from ..._kernels.metropolis import Metropolis
from ..._kernels.state import State, copy
from ..._kernels.target import Target
from ..._surrogate.accuracy import Exploration, systematic
from ..._surrogate.emulator import UNTEMPERED, Emulator
from ..._surrogate.oracle import Oracle
from .. import tpcn
from ..fast_start.suggestions import cholesky_of_root
from ..modes.climb import Mode
from ..modes.newton import Function
from ..modes.population import HOTTEST, Population

_HELD = 0.3  # the ceiling holds the population back if more than this share of the points lie above it
# The flattened copy of the population lies lower by this many standard deviations of the log density.
_FURTHER = 2.5
# Differential-evolution steps for each dimension in one move, if there is no gradient.
_SWEEPS_PER_DIMENSION = 3
_FEWEST_SWEEPS = 12  # the fewest such steps
_MOST_SWEEPS = 200  # the most such steps
_DIFFERENCES = 0.85  # the share of the non-Hamiltonian iterations that step along a difference of two points
_LEAST_GAMMA = 0.03  # the shortest such step, as a multiple of the difference
_SPREAD = 1.5  # the length of a random-walk step, in standard deviations
_ARCHIVE = 128  # points that the kernel of the kept draws takes its differences from
_CYCLE = 6  # one iteration in this many is Hamiltonian
_ACCEPTANCE = 0.8  # the target acceptance rate of Hamiltonian moves
_CHUNK = 32  # points that move between two adjustments of the leapfrog step
_LONGEST_STEP = 0.9  # the longest leapfrog step, in units of the metric
_MOVE_OPERATIONS = 8e6  # the most arithmetic operations for moving one point of the population
_KEPT_OPERATIONS = 4e7  # the most for one proposal of the kept draws
_OVERHEAD = 20_000  # the fixed cost of a gradient's function calls, in operations
_FOR_AN_OUTPUT = 100  # the cost of one output's likelihood in a gradient, in operations
_FORGOTTEN = 0.15  # the autocorrelation that one proposal of the kept draws may leave
_FOR_RARE_PLACES = 5  # factor on the iterations that this takes, since mixing is slower in some tails
_RIDGE = 1e-3  # added to the diagonal of a covariance of standardised coordinates


class EmulatedPopulation(Population):
    """A `Population` whose density is the emulated one. Call `use` before any other method."""

    def __init__(self, oracle: Oracle, first: Metropolis, points: np.ndarray, power: float) -> None:
        """`first` is the untuned kernel, which gives the domain and the law of the random walk."""
        super().__init__(oracle, first.domain, points, power)
        self._first, self._flatter = first, np.zeros((0, points.shape[1]))
        self._tempering = np.array(UNTEMPERED)
        self.ceiling = np.inf
        """Above this log likelihood, a point gains nothing by rising. So the points spread out, and do not
        all fall into one place that the emulator overvalues."""
        d = points.shape[1]
        self._peaks, self._columns = np.zeros((0, d)), np.zeros((0, d, d))  # for jumps between modes
        self._step = 0.2  # the leapfrog step

    def use(self, emulator: Emulator) -> None:
        """Move on this emulator from now on. `has_force` then says whether it has a usable gradient."""
        self._emulator, self._chain = emulator, Chain(self.points[:1])
        force = self._connected(self.power, 1.0, self.ceiling).density.force()
        self.has_force = bool(
            force and np.isfinite(self._rows(force, self.points[:8])).all(axis=1).mean() > 0.5
        )

    def _connected(self, power: float, flattening: float = 1.0, ceiling: float = np.inf) -> Chain:
        """Return the chain, set to the density (prior * likelihood**power)**flattening."""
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
        """Evaluate the target's terms at each point, in one compiled loop."""
        found, chain = np.zeros((len(points), len(target.terms))), self._chain
        stage = _next_row.bind(target, np.array(points, order="C"), found, np.zeros(1, np.intp))
        chain.density.run(chain, Program([stage]), len(points), 0)
        return found

    def log_densities(
        self, points: np.ndarray, power: float, flattening: float = 1.0, ceiling: float = np.inf
    ) -> np.ndarray:
        chain = self._connected(power, flattening, ceiling)
        return np.asarray(self._rows(chain.density.target, points).sum(axis=1))

    def likelihoods(self) -> np.ndarray:
        """Return the log likelihood of each point."""
        with np.errstate(all="ignore"):
            return np.asarray(self.log_densities(self.points, 1.0) - self.log_densities(self.points, HOTTEST))

    def _density(self, flattening: float) -> Function:
        """Return the log density at the current power and ceiling."""
        return partial(self.log_densities, power=self.power, flattening=flattening, ceiling=self.ceiling)

    @property
    def is_held_back(self) -> bool:
        """Whether a good part of the points have reached the ceiling."""
        return bool(self.ceiling < np.inf and np.mean(self.likelihoods() > self.ceiling) > _HELD)

    def plant(self, modes: Sequence[Mode], share: float) -> None:
        """Put this share of the points at peaks that true calls have found, and allow jumps between those."""
        domain, rows = self.domain, self._oracle.rng.permutation(len(self.points))
        peaks = domain.wrapped(np.array([mode.call.x for mode in modes]))
        with algebra():
            factors = cholesky_of_root(np.array([mode.gaussian.root.T for mode in modes]))
        self._peaks, self._columns = peaks, np.ascontiguousarray(factors.swapaxes(1, 2))
        rows = rows[: int(share * len(rows))]
        self.points[:] = domain.wrapped(self.points)
        self.points[rows] = peaks[np.arange(len(rows)) % len(peaks)]

    def follow(self, explored: Exploration) -> None:
        """Resample the points from an exploration that a surrogate chain has made."""
        self.points = explored.points[systematic(explored.masses, len(self.points), self._oracle.rng)]

    def settled(self, starts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return where short walks from some of the `starts` end, and the log densities there."""
        points = self._oracle.rng.permutation(np.array(starts))[: len(self.points)]
        density = self._density(1.0)
        self.walk(points, density(points), density, self._sweeps)
        return points, density(points)

    @property
    def _sweeps(self) -> int:
        return int(np.clip(_SWEEPS_PER_DIMENSION * self.points.shape[1], _FEWEST_SWEEPS, _MOST_SWEEPS))

    def move(self) -> None:
        if self.has_force:
            self._learn()
        self._move(self.points, 1.0)

    def explore(self, count: int, is_fair: bool) -> Exploration:
        """Return at least `count` points, from successive moves of the population.

        Unless `is_fair`, half of them follow a flatter density, and so show the tails.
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
        # The points follow a mixture of the two densities. Their median log densities give the ratio of the
        # normalising constants, by thermodynamic integration with the trapezoid rule.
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
        """Build the Hamiltonian kernel from the points and their gradients."""
        points, first = self.points, self._first
        self._replace_stragglers(points, self._density(1.0)(points))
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
        self._length = np.pi / 2 * widest  # a trajectory this long gives an independent point on a Gaussian

    def _affordable(self, operations: float) -> float:
        """Return how many gradients this many arithmetic operations pay for."""
        each = sum(2 * part.operations + _FOR_AN_OUTPUT * part.size for part in self._emulator.parts)
        return max(operations / (each + _OVERHEAD), 8.0)

    def _with_steps(self, most: float) -> Metropolis:
        """Return the kernel with the current leapfrog step, and at most `most` steps in a trajectory."""
        assert self._kernel.hamiltonian
        steps = int(np.clip(1.6 * self._length / self._step, 2, most))
        return replace(
            self._kernel, hamiltonian=self._kernel.hamiltonian._replace(step=self._step, steps=steps)
        )

    def _move(self, points: np.ndarray, flattening: float) -> None:
        """Move the points in place, and adapt the leapfrog step if the moves are Hamiltonian."""
        density = self._density(flattening)
        lp = density(points)
        if not self.has_force:
            self.walk(points, lp, density, self._sweeps)
            return
        self._replace_stragglers(points, lp)
        totals, before = self._chain.state.totals, points.copy()
        for at in range(0, len(points), _CHUNK):
            totals[:], rows = 0.0, slice(at, at + _CHUNK)
            self._sweep(self._with_steps(self._affordable(_MOVE_OPERATIONS)), points[rows], lp[rows], _CYCLE)
            rate = totals["tpcn_alpha"][0] / max(totals["tpcn"][0], 1)
            self._step = min(self._step * float(np.exp(rate - _ACCEPTANCE)), _LONGEST_STEP)
        points[:] = np.where(self._are_inside(points)[:, None], points, before)

    def _sweep(self, kernel: Metropolis, points: np.ndarray, lp: np.ndarray, iterations: int) -> None:
        """Give each point this many iterations of the kernel, on the density that `_connected` last set."""
        chain = self._chain

        def stages(chain: Chain) -> Stages:
            found, cursor = kernel.stages(chain), np.zeros(1, np.intp)
            found.propose.insert(0, _take_up.bind(chain.state, points, lp, iterations, cursor))
            found.settle.append(_put_back.bind(chain.state, points, lp, iterations, cursor))
            return found

        chain.run(object(), stages, iterations * len(points))

    def working_kernel(self) -> Metropolis:
        """Return the kernel that proposes for a true chain that is still tuning. It needs `has_force`."""
        return replace(self._with_steps(self._affordable(_MOVE_OPERATIONS)), iterations=2 * _CYCLE)

    def kernel(self, has_tpcn: bool) -> Metropolis:
        """Return the kernel that proposes for the kept draws. It needs `has_force`.

        It makes enough iterations to forget its starting point, as far as that is affordable.
        """
        for _ in range(2):
            self.move()
        affordable = self._affordable(_KEPT_OPERATIONS)
        kernel, before = self._with_steps(affordable / 2), self.points.copy()
        assert kernel.hamiltonian
        assert kernel.differences
        self._sweep(kernel, self.points, self.log_densities(self.points, 1.0), _CYCLE)
        needed = np.log(_FORGOTTEN) / np.log(np.clip(rank_correlation(before, self.points), 0.01, 0.99))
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
    """Load the next point into the chain's state, once the previous one has had its iterations."""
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
    """Return a Cholesky factor of the inverse mass matrix, and the points' largest spread in its units.

    That matrix is the geometric mean of the points' covariance and the inverse of the gradients' covariance,
    as in nutpie. On a Gaussian it is exact with few points, since the errors of the two cancel. On a curved
    ridge or with several modes, it lies between the narrow local width and the whole extent.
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


def rank_correlation(before: np.ndarray, after: np.ndarray) -> float:
    """Return the rank correlation of the points before and after one move, in nearly the slowest coordinate.

    Each coordinate is measured both by its ranks and by their distances from the median rank.
    """
    ranks = [rankdata(each, axis=0) - (len(each) + 1) / 2 for each in (before, after)]
    a, b = (np.hstack([each, np.abs(each) - np.abs(each).mean(axis=0)]) for each in ranks)
    correlations = (a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0) + 1e-300)
    return float(np.sort(correlations)[-min(3, len(correlations))])
