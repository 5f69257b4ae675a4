"""The search of the whole prior, which is as fine as the solver's outputs require.

It begins with draws of the prior, and then scans each input across its prior, through the best call.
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

# Prior draws in the first round for each input of the solver, or three times as many with no scans.
_DRAWS_PER_INPUT = 16
_FEWEST_DRAWS = 64  # the fewest draws in that round
_USUAL_MOST_DRAWS = 400  # the most draws in that round
_DRAWS_PER_CELL = 8  # draws for each cell, which is a part of the prior in which the outputs hardly turn
_MOST_DRAWS = 2000  # the most draws in all
_TOO_COARSE = 2.0  # with fewer draws than this for each cell, the user is warned
_SUCCESSES_PER_INPUT = 4  # draws for each input at which the solver must have succeeded
_FIRST_SCAN = 7  # points of a scan before it is refined
_MOST_SCANS = 16  # the most scans. With more inputs, several share a scan
_FINEST = 1 / 1000  # a gap between two quantile levels of a scan is halved only if it is wider than this
_LONGEST_SCAN = 400  # a scan with this many points is refined no further
# The outputs have turned if their path is longer than this many of its diameters. One peak or one bend gives
# up to 2.
_TURNING = 2.6
_RESOLVED = 0.4  # how far apart the outputs of neighbouring points may lie, as a share of that diameter
_MOST_OUTPUTS = 400  # the most outputs that are compared
_MOST_PAIRED = 200  # the most calls that set the outputs' scales
_SEATS = 8  # each call is also scored with the noise parameters of this many draws, to find the best call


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
    """Calls the solver across the prior, in rounds.

    Along most inputs the outputs change one way, so that their path is hardly longer than its diameter. Along
    a period or the position of a pulse they come back again and again, and each such turn could hold a mode.
    The scans are refined until they resolve those turns, and the turns say how many more draws are needed.
    """

    def __init__(self, oracle: Oracle, survey: Survey, allowance: float) -> None:
        """The search makes at most `allowance` calls.

        A noisy solver gets only draws and no scans, since its noise would look like turns.
        """
        self._oracle, self._survey, self._left = oracle, survey, allowance
        inputs = survey.dependencies.inputs
        self._lines = [inputs[k::_MOST_SCANS] for k in range(min(len(inputs), _MOST_SCANS))]
        # A noisy call may fail by chance, and then says nothing about its point.
        self._is_noisy = bool(oracle.noise)
        self._lines = [] if self._is_noisy else self._lines
        self._scans: list[dict[float, Call]] = []  # for each line of inputs, its calls by quantile level
        self._through = survey.start.x
        self.draws: list[Call] = []
        # The points of the draws, even if a stop has left their calls unfinished.
        self.drawn: set[bytes] = set()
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
        """A line for the log. With probability 5%, n independent draws all miss a share 3 / n."""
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
        """Call the solver at `count` prior draws, rounded up to whole batches so that no worker idles."""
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
        """Count the cells, and halve the gaps that may hide turns. Return whether any calls were made."""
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
    """Return a map of outputs into (-1, 1), and the mean distance between two calls' mapped outputs.

    The map keeps a call with wild outputs from dominating the distances.
    """
    some = slice(None, None, -(-len(outputs[0]) // _MOST_OUTPUTS))
    sample = np.array([each[some] for each in outputs[:_MOST_PAIRED]])
    centre = np.median(sample, axis=0)
    usual, rare = np.quantile(np.abs(sample - centre), [0.8, 0.98], axis=0)
    scale = np.maximum(np.maximum(usual, rare / 20), 1e-4 * np.abs(centre) + 1e-300)

    def squashed(rows: list[np.ndarray]) -> np.ndarray:
        return np.asarray(np.tanh((np.array([each[some] for each in rows]) - centre) / scale))

    return squashed, float(pdist(squashed(outputs[:_MOST_PAIRED])).sum() / max(math.comb(len(sample), 2), 1))
