"""Looking for other modes, once an ordinary chain has settled in one.

Nonlinear models have false modes, such as a pole that cancels a zero, and some chains end there.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._algebra import algebra
from ..._kernels.target import SurrogateFailure
from ..._kernels.trace import Path
from ..._surrogate.oracle import Oracle
from ..chain import TuningChain
from . import screen
from .climb import Mode
from .distinct import Distinct
from .peaks import PeakSearch
from .population import HOTTEST, Population
from .prior import Prior
from .screen import Screen
from .search import Survey
from .ways import Terrain

MOST_MODES = 32

_NEGLIGIBLE, _NEGLIGIBLE_IF_COSTLY = 8.0, 6.0  # nats of mass. Each mode that is kept is tuned in full
_WORK, _DRAWS = 5e5, (400, 1500)  # elements that the first draws of the prior may read; and their bounds
_DRAWS_EACH, _FEWEST_PARTICLES = 20, 60  # for each point of the population
_SWEEPS, _MOST_RISES = 5, 30  # steps after each rise in power; and rises, before the climbs take over
_CLIMBING, _CLIMBS = 1e6, (1, 2)  # elements for the differences of one screening's climbs; and those climbs
_MORE_CLIMBS = 4  # the same once there are two modes
_IF_SPLIT, _IF_SEVERAL = 3, 8  # factors on the draws, once climbs end at several heights; or in two modes
_FOR_A_MIXTURE, _MIXTURES_WORK = 200, 7e6  # points, times 6 for each dimension; and elements they may read
_MOST_ROUNDS = 12
_DRY_IF_SPLIT, _DRY_IF_SEVERAL = 2, 4  # rounds with no new mode. One in six misses a narrow third mode
_CROSSINGS = 4  # of the plane halfway to an end, which show that the chain goes there by itself
_ROUGH = 6.0  # nats by which the valleys between ripples may be deeper than others
_RIPPLE = 2.5  # nats by which its mass is below the chain's. With a solver, no such end is worth a tuning


class FoundModes(NamedTuple):
    modes: list[Mode]  # that matter, the heaviest first
    ends: Sequence[Mode]  # of all climbs, the first of which began at the chain's point
    most_mass: float  # that the chain's own mode may have
    is_open: bool = False  # new modes were still appearing


def of_solver(
    tuning: TuningChain, oracle: Oracle, path: Path, known: Sequence[Mode], limit: float
) -> FoundModes:
    """Tell the `known` ends of a search apart, after one more climb of at most `limit` calls."""
    survey = _survey(tuning, oracle)
    peaks = PeakSearch(oracle, survey, survey.start)
    peaks.plan(limit)
    ends = [*peaks.finish(), *known]
    sorter = _Sorter(ends[0], tuning, oracle, path, _NEGLIGIBLE_IF_COSTLY, -np.inf)
    sorter.add(ends)
    return FoundModes(sorter.distinct.heavy, ends, sorter.most_mass)


def everywhere(tuning: TuningChain, oracle: Oracle, path: Path) -> FoundModes:
    """For a compiled density. The search ends after a round with no new mode, or more on a hard posterior."""
    survey = _survey(tuning, oracle)
    peaks = PeakSearch(oracle, survey, survey.start)
    sorter = _Sorter(peaks.finish()[0], tuning, oracle, path, _NEGLIGIBLE, _RIPPLE)
    prior, rng, d = survey.prior, oracle.rng, len(survey.start.x)
    draws, dry = int(np.clip(_WORK / oracle.size, *_DRAWS)), 0
    climbs = int(np.clip(_CLIMBING / oracle.size / d**2, *_CLIMBS))

    def screening() -> Screen:
        return Screen(rng, oracle.log_densities, prior, peaks.ends)

    for round_ in range(_MOST_ROUNDS):
        modes = sorter.distinct.heavy
        count = draws * (_IF_SEVERAL if len(modes) > 1 else _IF_SPLIT if peaks.is_split else 1)
        wanted = _MORE_CLIMBS + len(modes) // 2 if len(modes) > 1 else climbs
        for points in (*_cooled(oracle, prior, count), screen.around(rng, prior, modes, count // 2)):
            peaks.add(screening().starts(points, wanted))
            peaks.finish()
        if not round_:
            peaks.add(screening().odd_draws(_for_narrow_modes(oracle, d)))
        dry = 0 if sorter.add(peaks.finish()) else dry + 1
        enough = _DRY_IF_SEVERAL if len(modes) > 1 else _DRY_IF_SPLIT if peaks.is_split else 1
        if dry >= enough or len(modes) > MOST_MODES:
            break
    return FoundModes(sorter.distinct.heavy, peaks.ends, sorter.most_mass, is_open=not dry)


def _cooled(oracle: Oracle, prior: Prior, count: int) -> list[np.ndarray]:
    """Cool a population from so many draws of the prior. Return its cold points, its hot ones, and the draws.

    It loses light and narrow modes on the way, so the earlier points count too.
    """
    draws, history = prior.limited(prior.draws(oracle.rng, count, is_joint=False)), list[np.ndarray]()
    population = Population(oracle, oracle.domain, draws, HOTTEST)
    population.bounds = prior.limited(prior.reach)
    with suppress(SurrogateFailure):  # the likelihood rules out every draw
        while population.power < 1 and len(history) < _MOST_RISES:
            population.cool(max(count // _DRAWS_EACH, _FEWEST_PARTICLES))
            population.walk(_SWEEPS)
            history.insert(0, population.points)
    return [*(np.vstack(part) for part in (history[:3], history[3::2]) if part), draws]


def _for_narrow_modes(oracle: Oracle, d: int) -> int:
    """The further draws that a search needs, if the density is a sum or a maximum of components.

    The basin of a fit's peak is usually wide, however narrow the peak is. But a narrow component rules only
    a small ball, whose share of the prior falls exponentially with the dimension.
    """
    return int(min(_FOR_A_MIXTURE * 6.0**d, _MIXTURES_WORK / max(oracle.size, 16))) * oracle.is_mixture


def _survey(tuning: TuningChain, oracle: Oracle) -> Survey:
    survey = Survey.at(oracle, tuning.state.x[0])
    survey.prior.deviations = tuning.kernel.walk.widths[0] / tuning.rule.spread
    return survey


class _Sorter:
    """Tells ends apart by the true density, and by the path of the chain in its own mode."""

    def __init__(
        self,
        own: Mode,
        tuning: TuningChain,
        oracle: Oracle,
        path: Path,
        negligible: float,
        ripple: float,
    ) -> None:
        """An end that the chain visits may be a ripple if it is lighter by `ripple` nats."""
        self._x, self._ripple = own.call.x, ripple
        self._domain, self._S = tuning.kernel.domain.about(own.call.x[None]), tuning.S[0]
        self.distinct, x = Distinct(own, self._domain, negligible), self._domain.wrapped(path.points)
        self._steps, self._terrain = self._in_steps(x), Terrain(oracle.log_densities, x, path.marks["lp"])
        with algebra():  # curvature gives a mode's volume only if that is straight
            root = np.linalg.qr((x - x.mean(axis=0)) / math.sqrt(len(x)), mode="r")
            self.most_mass = float(np.fmax(own.log_mass, own.call.lp + np.log(np.abs(root.diagonal())).sum()))

    def _in_steps(self, points: np.ndarray) -> np.ndarray:
        with algebra():
            return np.linalg.solve(self._S, (self._domain.wrapped(points) - self._x).T).T

    def add(self, ends: Sequence[Mode]) -> bool:
        """Return whether any is a new mode."""
        before = len(self.distinct.modes)
        while self.distinct.add_next(ends, self._terrain, self._noise):
            pass
        return len(self.distinct.modes) > before

    def _noise(self, end: Mode) -> float:
        (there,) = self._in_steps(end.call.x[None])
        crossings = np.count_nonzero(np.diff(self._steps @ there > there @ there / 2))
        return _ROUGH if crossings >= _CROSSINGS and end.log_mass < self.most_mass - self._ripple else 0.0
