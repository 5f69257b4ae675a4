"""The map in whose latent space jumps are made, where the target is too curved for a linear one."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from .._adaptation.transport.fit import Fit
from .._adaptation.transport.sample import Sample
from .._adaptation.transport.screen import misfit
from .._adaptation.transport.search import STRONG, Search
from .._algebra import algebra
from .._chain.learner import Host, Learner
from .._kernels.domain import MARGIN
from .._kernels.trace import Path
from .._results import record as _record
from .._results import stored_map as storage
from .jumps import JumpLearner
from .rounds import Rounds

LARGEST = 40
"""In more dimensions, tuning has too few effective draws for a map, and fitting one would take too long."""

_SUSPECT = 0.1  # of `misfit`; one direction that is as curved as can be gives 0.25
_WORTH_IT = 0.1  # nats of gain over a Gaussian
_GOOD_ENOUGH = 0.7  # an acceptance rate of full-length jumps; a perfect map gives about 0.8
_FEWEST_PER_DIMENSION = 15  # distinct points
_MANY_POINTS = 3000  # beyond which the older ones are thinned
_LIGHT_RANGE = 7.0  # interquartile ranges that the points span if the tails are light; a Gaussian's span 5
_WIDEST = 50.0  # the box's margin over the points' range. The mouth of a funnel widens exponentially
_EAGER_ROUNDS, _MOST_ROUNDS = 11, 15  # with a fit. Between these, every third round has one, for long tunings


class CurveLearner(Learner):
    """After each round in which jumps fell short: fit a map to the path, and use it if it is worth it."""

    def __init__(self, rounds: Rounds, jumps: JumpLearner) -> None:
        self._rounds, self._jumps = rounds, jumps

    def annexes(self, d: int) -> Mapping[str, int]:
        return {"curve": storage.width(d)}

    def start(self, chain: Host) -> None:
        self._points, self._lp = np.zeros((0, chain.kernel.walkers.x.shape[1])), np.zeros(0)
        self._search, self._gain = Search(), 0.0
        self._failures = self._rest = 0  # the second counts the rounds until the next fit

    def forget(self, chain: Host) -> None:
        chain.driver.bend(None)
        self.start(chain)

    def tune(self, chain: Host) -> None:
        if not self._rounds.has_ended:
            return
        self._remember(self._rounds.path)
        self._rest -= 1
        is_needless = self._gain < STRONG and self._jumps.full_length_acceptance >= _GOOD_ENOUGH
        if is_needless or self._rest > 0 or self._search.rounds >= _MOST_ROUNDS:
            return
        with algebra(), suppress(np.linalg.LinAlgError):
            self._refit(chain)

    def _remember(self, path: Path) -> None:
        """Add the round's points to the older ones, and drop all before the log density reached its level."""
        thin = slice(None, None, 1 + (len(self._lp) + len(path.points) > _MANY_POINTS))
        points, lp = np.vstack([self._points[thin], path.points]), np.r_[self._lp[thin], path.marks["lp"]]
        arrival = int(np.argmax(lp >= np.median(lp[len(lp) // 2 :])))
        self._points, self._lp = points[arrival:], lp[arrival:]

    def _refit(self, chain: Host) -> None:
        kernel, sample = chain.kernel, Sample.of(self._points, self._lp)
        if len(sample.weights) < _FEWEST_PER_DIMENSION * (len(sample.points) + 1):
            return
        if kernel.curve is None and not misfit(sample) > _SUSPECT:
            return
        best = self._search.best(sample, _box(self._points, kernel.walkers.extent[0]), chain.driver.rng)
        if best and best.gain > (0.0 if kernel.curve else _WORTH_IT):
            self._adopt(chain, best)
        elif kernel.curve is None:
            self._rest = self._failures = self._failures + 1

    def _adopt(self, chain: Host, best: Fit) -> None:
        if self._gain < STRONG <= best.gain and self._search.rounds < _EAGER_ROUNDS // 2:
            self._rounds.hasten()
        self._gain = best.gain
        self._rest = 3 if self._search.rounds >= _EAGER_ROUNDS else 1 + (best.gain < STRONG)
        self._jumps.follow(chain, best.curve, is_strong=best.gain > STRONG, neck=best.order.neck)

    def freeze(self, chain: Host) -> None:
        quarter = len(self._lp) // 4
        if chain.kernel.curve and quarter and self._lp[-quarter:].min() < np.median(self._lp[:quarter]):
            chain.monitor.withdraw("climbing")  # the log density came down again: those were visits to a neck
        if self._gain > STRONG and self._jumps.full_length_acceptance:
            chain.monitor.withdraw("acceptance")  # of the walk, which no S could suit, and jumps relieve
        self.start(chain)  # which frees the points

    def save(self, chain: Host) -> dict[str, np.ndarray]:
        return {} if chain.kernel.curve is None else {"curve": storage.flatten(chain.kernel.curve)}

    def restore(self, chain: Host, saved: _record.Saved) -> None:
        chain.driver.bend(storage.curve_of(saved))
        if (annex := saved.annexes["curve"]).is_lost:
            chain.monitor.note(
                "curve",
                "The run is too short or too thinned to hold the curve that its jumps followed, which takes "
                f"{annex.pieces} consecutive draws. The chain goes on without it, and will mix more "
                "slowly.",
            )


def _box(points: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """As far again as the chain has gone, or more in heavy tails. Beyond that, polynomials go wild."""
    low, first, third, high = np.quantile(points, [0, 0.25, 0.75, 1], axis=0)
    heaviness = np.fmin(np.fmax((high - low) / (third - first) / _LIGHT_RANGE, 1.0) ** 2, _WIDEST)
    margin = np.where(extent["is_log"], np.minimum(high - low, MARGIN), heaviness * (high - low))
    return np.array([low - margin, high + margin])
