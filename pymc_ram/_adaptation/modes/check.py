"""Looking for other modes, once an ordinary chain has settled in one.

Nonlinear models have false modes, such as a pole that cancels a zero, and some chains end there.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._algebra import algebra
from ..._kernels.target import SurrogateFailure
from ..._kernels.trace import Path
from ..._surrogate.oracle import Oracle
from ..chain import TuningChain
from . import screen
from .climb import Mode
from .distinct import Distinct, is_spike, towers_over
from .newton import LocalGaussian
from .peaks import NEGLIGIBLE_BESIDE_OTHERS, PeakSearch, climbed_again
from .population import HOTTEST, Population
from .prior import Prior
from .screen import Screen
from .search import Survey
from .ways import Terrain

MOST_MODES = 32  # the most modes that a chain with no emulator samples

# Nats of mass below the heaviest mode at which a mode is dropped, since each kept mode is tuned in full.
_NEGLIGIBLE = 8.0
_NEGLIGIBLE_IF_COSTLY = 6.0  # replaces `_NEGLIGIBLE` if the density calls a solver
_NEGLIGIBLE_IF_CONDITIONAL = 24.0  # replaces it if other blocks move, since they suit the chain's own mode
_WORK = 5e5  # array elements that the evaluations of the first prior draws may read in all
_DRAWS = (400, 1500)  # the fewest and the most of those draws
_DRAWS_EACH = 20  # prior draws for each particle of the tempered population
_FEWEST_PARTICLES = 60  # the smallest size of that population
_SWEEPS = 5  # Metropolis steps for each particle after each rise in the likelihood's power
_MOST_RISES = 30  # the most rises in that power, before the climbs take over
_CLIMBING = 1e6  # array elements that the finite differences of one screening's climbs may read
_CLIMBS = (1, 2)  # the fewest and the most climbs from one screening
_MORE_CLIMBS = 4  # climbs from one screening once there are several modes, plus one for every two modes
_IF_SPLIT = 3  # factor on the number of prior draws once climbs have ended at several heights
_IF_SEVERAL = 8  # factor on the number of prior draws once there are several modes
_FOR_A_MIXTURE = 200  # a mixture density gets this many times 6**d further prior draws
_MIXTURES_WORK = 7e6  # array elements that the evaluations of those draws may read
_MOST_ROUNDS = 12
# Rounds in a row with no new mode that end the search, if climbs have ended at several heights.
_DRY_IF_SPLIT = 2
_DRY_IF_SEVERAL = 4  # such rounds if there are several modes. One round in six misses a narrow third mode
# The chain visits a climb's end by itself if its path has crossed the plane halfway there this often.
_CROSSINGS = 4
_ROUGH = 6.0  # extra nats of depth that a valley needs, to separate an end that may be only a ripple
# An end that the chain visits may be a ripple if it has this many nats less mass than the chain's mode. With
# a solver, every end that the chain visits may be one, since none is worth a tuning of its own.
_RIPPLE = 2.5

_Points = tuple[np.ndarray, np.ndarray]  # points, and their log densities


class FoundModes(NamedTuple):
    """The result of a search for other modes."""

    modes: list[Mode]  # the separate modes that matter, the heaviest first
    ends: Sequence[Mode]  # where the climbs ended. The first stands for the chain's own mode
    most_mass: float  # a generous estimate of the log mass of the chain's own mode
    is_open: bool = False  # new modes were still appearing when the search ended


def of_solver(
    tuning: TuningChain, oracle: Oracle, path: Path, known: Sequence[Mode], limit: float, is_conditional: bool
) -> FoundModes:
    """Sort the `known` ends of a search on a solver into separate modes.

    One more climb, of at most `limit` calls, first finds the peak of the chain's own mode. If other blocks
    have moved since that search, its ends are climbed from again too.
    """
    survey = _survey(tuning, oracle)
    peaks = PeakSearch(oracle, survey, survey.start)
    peaks.plan(limit)
    ends, negligible = [*peaks.finish(), *known], _NEGLIGIBLE_IF_COSTLY
    if is_conditional:
        again = climbed_again(oracle, survey, ends[0].call.x, known, limit)
        ends, negligible = (again or peaks).ends, NEGLIGIBLE_BESIDE_OTHERS
    sorter = _Sorter(ends[0], tuning, oracle, path, negligible, -np.inf)
    sorter.add(ends)
    return sorter.found(ends)


def everywhere(tuning: TuningChain, oracle: Oracle, path: Path, is_conditional: bool) -> FoundModes:
    """Search the whole prior for the modes of a compiled density.

    The search ends after one round with no new mode, or after several such rounds on a rugged posterior.
    """
    survey = _survey(tuning, oracle)
    peaks = PeakSearch(oracle, survey, survey.start)
    negligible = _NEGLIGIBLE_IF_CONDITIONAL if is_conditional else _NEGLIGIBLE
    sorter = _Sorter(peaks.finish()[0], tuning, oracle, path, negligible, _RIPPLE)
    prior, rng, d = survey.prior, oracle.rng, len(survey.start.x)
    draws, dry = int(np.clip(_WORK / oracle.size, *_DRAWS)), 0
    climbs = int(np.clip(_CLIMBING / oracle.size / d**2, *_CLIMBS))

    def screening() -> Screen:
        return Screen(rng, oracle.log_densities, prior, peaks.ends)

    for round_ in range(_MOST_ROUNDS):
        modes = sorter.distinct.heavy
        count = draws * (_IF_SEVERAL if len(modes) > 1 else _IF_SPLIT if peaks.is_split else 1)
        wanted = _MORE_CLIMBS + len(modes) // 2 if len(modes) > 1 else climbs
        near = prior.limited(screen.around(rng, prior, modes, count // 2))
        for points, lp in (*_cooled(oracle, prior, count), (near, oracle.log_densities(near))):
            peaks.add(screening().starts(points, lp, wanted))
            peaks.finish()
        if not round_:
            peaks.add(screening().odd_draws(_for_narrow_modes(oracle, d)))
        dry = 0 if sorter.add(peaks.finish()) else dry + 1
        enough = _DRY_IF_SEVERAL if len(modes) > 1 else _DRY_IF_SPLIT if peaks.is_split else 1
        if dry >= enough or len(modes) > MOST_MODES:
            break
    return sorter.found(peaks.ends)._replace(is_open=not dry)


def _cooled(oracle: Oracle, prior: Prior, count: int) -> list[_Points]:
    """Temper a population from `count` prior draws. Return its cold points, its hot points and the draws.

    The population loses light and narrow modes as it cools, so the earlier points are worth screening too.
    """
    draws, no_outputs = prior.limited(prior.draws(oracle.rng, count, is_joint=False)), np.zeros(0)
    population, parts = Population(oracle, oracle.domain, draws, HOTTEST), oracle.parts(draws, no_outputs)
    population.bounds = prior.limited(prior.reach)
    first, history = (draws, parts.sum(axis=0)), list[_Points]()
    with suppress(SurrogateFailure):  # the likelihood rules out every draw
        while population.power < 1 and len(history) < _MOST_RISES:
            chosen = population.cool(parts[1], max(count // _DRAWS_EACH, _FEWEST_PARTICLES))
            points, power = population.points, population.power
            lp = parts[0, chosen] + power * parts[1, chosen]
            population.walk(points, lp, partial(oracle.replay, outputs=no_outputs, power=power), _SWEEPS)
            parts = oracle.parts(points, no_outputs)
            history.insert(0, (points, parts.sum(axis=0)))
    cold, hot = history[:3], history[3::2]
    joined = (
        (np.vstack([x for x, _ in own]), np.hstack([lp for _, lp in own])) for own in (cold, hot) if own
    )
    return [*joined, first]


def _for_narrow_modes(oracle: Oracle, d: int) -> int:
    """Return the further draws that a search needs if the density is a sum or a maximum of components.

    The basin of a fit's peak is usually wide, however narrow the peak is. But a narrow component dominates
    only in a small ball, whose share of the prior falls exponentially with the dimension.
    """
    return int(min(_FOR_A_MIXTURE * 6.0**d, _MIXTURES_WORK / max(oracle.size, 16))) * oracle.is_mixture


def _survey(tuning: TuningChain, oracle: Oracle) -> Survey:
    survey = Survey.at(oracle, tuning.state.x[0])
    survey.prior.deviations = tuning.kernel.walk.widths[0] / tuning.rule.spread
    return survey


def _unless_a_spike(own: Mode, oracle: Oracle, x: np.ndarray, lp: float, root: np.ndarray) -> Mode:
    """Return the end of the chain's own climb, or if that is a spike, the wider mode that the chain is in.

    The chain's path has its highest log density `lp` at x, and `root` is a root of its covariance.
    """
    scale = own.gaussian.scale
    with algebra():
        _, lengths, axes = np.linalg.svd(root / scale)
    seen = Mode(own.call._replace(x=x, lp=lp), LocalGaussian(axes, lengths**-2, scale), is_top=True)
    return seen._replace(call=oracle.evaluate(x[None])[0]) if is_spike(own, seen) else own


class _Sorter:
    """Sorts the ends of climbs into modes, using the true density and the chain's path in its own mode."""

    def __init__(
        self,
        own: Mode,
        tuning: TuningChain,
        oracle: Oracle,
        path: Path,
        negligible: float,
        ripple: float,
    ) -> None:
        """An end that the chain visits may be a ripple if it has `ripple` nats less mass than `own`."""
        self._domain, self._S = tuning.kernel.domain.about(own.call.x[None]), tuning.S[0]
        x, lp = self._domain.wrapped(path.points), path.marks["lp"]
        with algebra():
            root = np.linalg.qr((x - x.mean(axis=0)) / math.sqrt(len(x)), mode="r")
            log_volume = np.log(np.abs(root.diagonal())).sum()
        if len(x) > x.shape[1] and np.isfinite(log_volume):
            own = _unless_a_spike(own, oracle, x[lp.argmax()], lp.max(), root)
        self._own, self._ripple = own, ripple
        self.distinct = Distinct(own, self._domain, negligible)
        self._steps, self._terrain = self._in_steps(x), Terrain(oracle.log_densities, x, lp)
        # Curvature underrates the volume of a curved mode, so the path's covariance counts too.
        self.most_mass = float(np.fmax(own.log_mass, own.call.lp + log_volume))

    def found(self, ends: Sequence[Mode]) -> FoundModes:
        """Leave out the ends in a funnel of the chain's own mode, which would pass for missed modes."""
        own, modes = self._own, self.distinct.heavy
        others = (end for end in ends if any(end is mode for mode in modes) or not towers_over(end, own))
        return FoundModes(modes, [own, *(end for end in others if end is not own)], self.most_mass)

    def _in_steps(self, points: np.ndarray) -> np.ndarray:
        """Return the offsets of the points from the chain's peak, whitened by the proposal's factor S."""
        with algebra():
            return np.linalg.solve(self._S, (self._domain.wrapped(points) - self._own.call.x).T).T

    def add(self, ends: Sequence[Mode]) -> bool:
        """Return whether any of the ends is a new mode."""
        before = len(self.distinct.modes)
        while self.distinct.add_next(ends, self._terrain, self._noise):
            pass
        return len(self.distinct.modes) > before

    def _noise(self, end: Mode) -> float:
        """Return the extra nats of depth that a valley needs to make this end a separate mode."""
        (there,) = self._in_steps(end.call.x[None])
        crossings = np.count_nonzero(np.diff(self._steps @ there > there @ there / 2))
        return _ROUGH if crossings >= _CROSSINGS and end.log_mass < self.most_mass - self._ripple else 0.0
