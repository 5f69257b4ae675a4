"""The search of the whole prior, which is as fine as the solver's outputs require.

It begins with draws of the prior. It then scans each input across its prior, through the best call. Along
most inputs the outputs change one way, so that their path is hardly longer than its diameter. Along a period
or the place of a pulse they come back again and again, and each such turn could hold a mode. The scans are
refined until they resolve those turns, and the turns say how many more draws it takes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import pdist

from ..._algebra import algebra
from ..._surrogate import probe
from ..._surrogate.oracle import Call, Oracle
from ..._surrogate.probe import Dependencies
from ..._surrogate.seating import seat
from .prior import OUTERMOST, Prior

_DRAWS_PER_INPUT, _FEWEST_DRAWS, _USUAL_MOST_DRAWS = 16, 64, 400
_DRAWS_PER_CELL, _MOST_DRAWS = 8, 2000  # a cell is a part of the prior in which the outputs hardly turn
_TOO_COARSE = 2.0  # draws for each cell, below which a search warns
_SUCCESSES_PER_INPUT = 4  # calls at which the solver must not have failed
_FIRST_SCAN, _MOST_SCANS = 7, 16  # points of a scan; and scans, beyond which several inputs share one
_FINEST, _LONGEST_SCAN = 1 / 1000, 400  # the gap between two levels of a scan, and its points
_TURNING = 2.6  # diameters: a path that is longer has turned. One peak or one bend gives up to 2
_RESOLVED = 0.4  # of the diameter: how far the outputs may lie apart at neighbouring points
_MOST_OUTPUTS, _MOST_PAIRED = 400, 200  # that are compared, and calls that set their scales
_SEATS = 8  # draws whose noise parameters each call is tried with


class Survey(NamedTuple):
    """What a search and a climb need to know of the model."""

    start: Call
    prior: Prior
    dependencies: Dependencies

    @classmethod
    def at(cls, oracle: Oracle, x: np.ndarray) -> Self:
        start = oracle.begin(x)
        inputs, prior = probe.inputs_of(oracle, start), Prior(oracle, start)
        dependencies, start = probe.dependencies(oracle, start, inputs, prior.scale_at(x))
        return cls(start, prior, dependencies)


class Search:
    def __init__(self, oracle: Oracle, survey: Survey, allowance: float) -> None:
        """It makes no more calls than the `allowance`.

        Noise would look like turns, so that gets only draws.
        """
        self._oracle, self._survey, self._left = oracle, survey, allowance
        inputs = survey.dependencies.inputs
        self._lines = [inputs[k::_MOST_SCANS] for k in range(min(len(inputs), _MOST_SCANS))]
        # So a call may fail by chance, and then says nothing of its place.
        self._is_noisy = bool(oracle.noise)
        self._lines = [] if self._is_noisy else self._lines
        self._scans: list[dict[float, Call]] = []  # by line and level
        self._through = survey.start.x
        self.draws: list[Call] = []
        self.drawn: set[bytes] = set()  # their points, even if a stop has left the calls unfinished
        self.cells, self.is_done, self.is_cut = 1.0, False, False

    @property
    def calls(self) -> list[Call]:
        return [self._survey.start, *(call for scan in self._scans for call in scan.values()), *self.draws]

    @property
    def _successes(self) -> int:
        return sum(call.outputs is not None and call.lp > -np.inf for call in self.draws)

    @property
    def unresolved(self) -> float:
        """The number of cells if the draws are too few for them, and otherwise 0."""
        return self.cells if self.cells > 1 and len(self.draws) < _TOO_COARSE * self.cells else 0.0

    @property
    def summary(self) -> str:
        """Of n independent draws, all miss a share 3 / n of the prior once in twenty times."""
        return (
            f"The search has made {len(self.calls):,} calls across the prior. It may have missed a mode "
            f"whose basin holds less than {min(3 / len(self.draws), 1):.2%} of the prior."
        )

    def advance(self) -> None:
        """Make one round of calls."""
        inputs, scanning = len(self._survey.dependencies.inputs), _FIRST_SCAN * len(self._lines)
        usual = np.clip(_DRAWS_PER_INPUT * inputs * (1 if scanning else 3), _FEWEST_DRAWS, _USUAL_MOST_DRAWS)
        if not self.drawn:
            self.is_cut = bool(self._left < usual - len(self.draws) + scanning)
            self._draw(min(max(usual - len(self.draws), 1), max(self._left - scanning, self._left / 2)))
        elif not self._scans and self._left >= scanning > 0:
            self._begin_scans()
        elif not (self._scans and self._refine_scans()):
            needed = usual if self._is_noisy else _SUCCESSES_PER_INPUT * (inputs + 1)
            for_successes = len(self.draws) * min(needed / (self._successes + 1), 4)
            wanted = min(max(_DRAWS_PER_CELL * self.cells, for_successes), _MOST_DRAWS)
            self._draw(wanted - len(self.draws) if wanted > 1.2 * len(self.draws) else 0)

    def _evaluate(self, points: np.ndarray) -> list[Call]:
        self._left -= len(points)
        return self._oracle.evaluate(points, is_venture=True)

    def _draw(self, count: float) -> None:
        """Idle workers get draws too."""
        batch = self._oracle.batch
        self.is_cut |= bool(count > self._left)
        if (count := int(min(batch * math.ceil(count / batch), self._left))) > 0:
            points = self._survey.prior.draws(self._oracle.rng, count)
            self.drawn |= {x.tobytes() for x in points}
            self.draws += self._evaluate(points)
        self.is_done = count <= 0

    def _begin_scans(self) -> None:
        start, _, (inputs, _) = self._survey
        seated = seat(
            self._oracle, self.calls, inputs, [call.x for call in (start, *self.draws[-_SEATS:])], 1.0
        )
        self._through = max(seated, key=lambda call: call.lp if call.outputs is not None else -np.inf).x
        self._scans = [{} for _ in self._lines]
        levels = (np.arange(_FIRST_SCAN) + self._oracle.rng.uniform(0.2, 0.8, _FIRST_SCAN)) / _FIRST_SCAN
        self._scan([(k, level) for k in range(len(self._lines)) for level in levels.tolist()])

    def _scan(self, wanted: list[tuple[int, float]]) -> None:
        points = self._survey.prior.at(np.outer([level for _, level in wanted], np.ones(len(self._through))))
        is_moved = [np.isin(np.arange(len(self._through)), self._lines[k]) for k, _ in wanted]
        for (k, level), call in zip(
            wanted, self._evaluate(np.where(is_moved, points, self._through)), strict=True
        ):
            self._scans[k][level] = call

    def _refine_scans(self) -> bool:
        """Count the cells, and halve the gaps that hide turns. Return whether there were any."""
        wanted, self.cells = list[tuple[int, float]](), 1.0
        with algebra():
            squashed, usual = _squashing([c.outputs for c in self.calls[::-1] if c.outputs is not None])
            for k, scan in enumerate(self._scans):
                levels = np.array(sorted(level for level, call in scan.items() if call.outputs is not None))
                if len(levels) < 3:
                    continue
                path = squashed([scan[level].outputs for level in levels])
                steps, diameter = (
                    np.linalg.norm(np.diff(path, axis=0), axis=1),
                    max(pdist(path).max(), usual / 2),
                )
                if steps.sum() > _TURNING * diameter:
                    self.cells *= steps.sum() / diameter
                    halved = (levels[1:] + levels[:-1])[
                        (steps > _RESOLVED * diameter) & (np.diff(levels) > _FINEST)
                    ]
                    new = {*(halved / 2).tolist(), OUTERMOST, 1 - OUTERMOST} - set(scan)
                    wanted += [(k, level) for level in sorted(new) if len(scan) < _LONGEST_SCAN]
        if not 0 < len(wanted) <= self._left:
            self.is_cut |= bool(wanted)
            return False
        self._scan(wanted)
        return True


def _squashing(outputs: list[np.ndarray]) -> tuple[Callable[[list], np.ndarray], float]:
    """A map of outputs into (-1, 1) that no wild call dominates, and the usual distance of two calls after
    it.
    """
    some = slice(None, None, -(-len(outputs[0]) // _MOST_OUTPUTS))
    sample = np.array([each[some] for each in outputs[:_MOST_PAIRED]])
    centre = np.median(sample, axis=0)
    usual, rare = np.quantile(np.abs(sample - centre), [0.8, 0.98], axis=0)
    scale = np.maximum(np.maximum(usual, rare / 20), 1e-4 * np.abs(centre) + 1e-300)

    def squashed(rows: list[np.ndarray]) -> np.ndarray:
        return np.asarray(np.tanh((np.array([each[some] for each in rows]) - centre) / scale))

    return squashed, float(pdist(squashed(outputs[:_MOST_PAIRED])).sum() / max(math.comb(len(sample), 2), 1))
