"""An emulator for each mode in turn, with more climbs for as long as new modes appear."""

from collections.abc import Callable, Iterator

import numpy as np

from .._kernels.target import SurrogateFailure
from .._surrogate.emulator import Surrogate
from .._surrogate.nodes import Nodes
from .._surrogate.oracle import Call, Oracle
from .._surrogate.training import Training
from .first_fit import FirstFit
from .modes.climb import Mode
from .modes.distinct import Distinct
from .modes.ends import COMPARABLE
from .modes.ways import Terrain
from .report import Phase, Report
from .surrogate_chain import DRAWS
from .training_schedules import Schedule

_MOST_MODES = 12  # each makes the surrogate slower, and a saved run longer
_NEGLIGIBLE = 6.0  # nats of mass
_CLIMBS, _SINCE = 10, 2  # for each mode; and times those that it took to find the latest
_NOISE = 4.0  # times an emulator's error: by so much the peak of a solver's ripple may lie above it
_AT_AN_END = 3.0  # log odds, which is within 5% of an interval's end
_FEW_NATS, _ALIKE = 6.0, 6.0  # below the usual log density, for a call there; and for its mirror image
_LEAST_CALLS = 30  # for each input, without which no training begins
_ABOVE, _MOST_SURPRISES = 4.0, 2  # nats, more than a ripple; and climbs, since a neck rises without end
_HASTE = 50  # draws of the surrogate chain in each of the true chain's


class ModeByMode:
    """Most posteriors have one mode, and then this makes no call, but at a few of its mirror images."""

    def __init__(
        self, oracle: Oracle, fit: FirstFit, first: Schedule, mode: Mode,
        begin: Callable[[Mode], Schedule], left: Callable[[], float],
    ) -> None:  # fmt: skip
        """`first` trains at the `mode`, `begin` starts a training at another, and `left` counts calls."""
        self._oracle, self._fit, self._search, self._begin, self._left = oracle, fit, fit.search, begin, left
        self._distinct = Distinct(mode, oracle.domain, _NEGLIGIBLE)
        self._under_way: tuple[Mode, Schedule] | None = mode, first
        self._first, self.chain = first, first.chain
        self.modes: list[Mode] = []  # these two have been trained
        self.trainings: list[Training] = []
        self._is_done = self._has_run_dry = False
        self._highest, self._climbs = max(end.call.lp for end in self._search.ends.modes), 0

    @property
    def phase(self) -> Phase:
        if self._under_way:
            return self._under_way[1].phase
        return Phase.TUNING if self._is_done else Phase.TRAINING if self._search.is_done else Phase.SEARCH

    @property
    def is_training(self) -> bool:
        return bool(self._under_way and self.phase == Phase.TRAINING)

    def has_met_a_better_mode(self) -> bool:
        """Climb from a call that is far above every known peak, if training has made one."""
        calls = self._under_way[1].training.nodes.calls if self._under_way else []
        high = max(calls, key=lambda call: call.lp, default=None)
        if not high or high.lp < self._highest + _ABOVE or self._climbs >= _MOST_SURPRISES:
            return False
        ends, heaviest = self._search.ends, self._distinct.heavy[0]
        self._search.add([high.x])
        self._search.go_on(self._left() / 2)
        self._fit.advance_by(np.inf)
        self._highest, self._climbs = max(high.lp, *(end.call.lp for end in ends.modes)), self._climbs + 1
        return ends.best.log_mass > heaviest.log_mass + COMPARABLE and not heaviest.holds(ends.best.call.x)

    @property
    def surrogate(self) -> Surrogate:
        first, *others = (training.surrogate for training in self.trainings)
        return first._replace(others=tuple(others))

    def advance(self, rounds: int) -> None:
        if self._under_way:
            self._train(*self._under_way, rounds)
        elif not self._search.is_done:
            self._fit.advance_by(rounds)
        elif not self._is_done:
            self._next()
        else:
            self.chain.advance(_HASTE if self.chain.draws < DRAWS else 1)

    def _train(self, mode: Mode, schedule: Schedule, rounds: int) -> None:
        try:
            schedule.advance(rounds)
        except SurrogateFailure as failure:
            self._fail(mode, failure)
        if self._under_way and schedule.phase == Phase.TUNING:
            self.modes.append(mode)
            self.trainings.append(schedule.training)
            self._under_way = None
            if len(self.modes) > 1:  # an emulator may have ended a ridge too soon
                self._distinct.reconsider(mode, *self._terrain())
            self._search_on(mode, schedule)

    def _fail(self, mode: Mode, failure: SurrogateFailure) -> None:
        """A light mode is not worth the emulators of the others."""
        if not self.modes or mode.log_mass > self._distinct.heavy[0].log_mass - COMPARABLE:
            raise failure
        self._under_way = None

    def _search_on(self, mode: Mode, schedule: Schedule) -> None:
        starts, count = self._mirror_images(mode, schedule), len(self._distinct.heavy)
        climbs = max(_CLIMBS * count, _SINCE * self._search.ends.number_of(mode)) if count > 1 else 0
        if starts or climbs:
            self._search.add(starts, climbs)
            self._search.go_on(self._left() / 2)

    def _mirror_images(self, mode: Mode, schedule: Schedule) -> list[np.ndarray]:
        """Those that the solver puts about as high as the originals, and the emulator does not."""
        nodes, oracle = schedule.training.nodes, self._oracle
        pairs = [
            (image, call.lp - _ALIKE)
            for call, image in (*_across_ends(oracle, nodes), *_across_zero(oracle, nodes, mode.call))
            if schedule.chain.log_density(image) < call.lp - _ALIKE
        ]
        if not 0 < len(pairs) <= self._left():
            return []
        images, lowest = map(np.array, zip(*pairs, strict=True))
        return list(images[oracle.log_densities(images) > lowest])

    def _next(self) -> None:
        while mode := self._new_mode():
            if len(self.modes) < _MOST_MODES and self._left() > _LEAST_CALLS * len(
                self.trainings[0].nodes.inputs
            ):
                try:
                    self._under_way = mode, self._begin(mode)
                    self.chain = self._under_way[1].chain
                except SurrogateFailure as failure:
                    self._fail(mode, failure)
                return
        self._has_run_dry = not self._search.is_cut
        self._end_training()

    def _terrain(self) -> tuple[Terrain, float]:
        """As the emulators so far have it, and their noise. Where they have no calls, they are low."""
        self.chain.use(self.surrogate)
        calls = [call for training in self.trainings for call in training.nodes.fit.nodes]
        terrain = Terrain(
            self.chain.log_densities, np.array([c.x for c in calls]), np.array([c.lp for c in calls])
        )
        return terrain, _NOISE * max(training.error for training in self.trainings)

    def _new_mode(self) -> Mode | None:
        terrain, noise = self._terrain()
        return self._distinct.add_next(self._search.ends.modes, terrain, lambda _: noise)

    def _end_training(self) -> None:
        if self.chain is not self._first.chain:
            self.chain.tune_in(
                [mode for mode in self.modes if any(mode is each for each in self._distinct.modes)]
            )
        self._is_done = True

    def finish(self) -> None:
        """Tuning may end before every mode has had its turn."""
        if not self.modes:
            self._first.finish()
        if not self._is_done:
            while self._new_mode():
                pass
            self._end_training()
        self.chain.advance(DRAWS - self.chain.draws)

    def tell(self, report: Report) -> None:
        heavy = self._distinct.heavy
        comparable = (mode for mode in heavy if mode.log_mass > heavy[0].log_mass - COMPARABLE)
        report.modes_left_out = sum(not any(mode is each for each in self.modes) for mode in comparable)
        report.has_open_search = len(heavy) > 1 and not self._has_run_dry


def _negated(x: np.ndarray, i: int) -> np.ndarray:
    return np.where(np.arange(len(x)) == i, -x, x)


def _across_ends(oracle: Oracle, nodes: Nodes) -> Iterator[tuple[Call, np.ndarray]]:
    """If a parameter is periodic, a mode that leans on one end of its interval goes on at the other."""
    high = [call for call in nodes.calls if call.lp > nodes.level - _FEW_NATS]
    for i in nodes.inputs[oracle.is_interval[nodes.inputs]] if high else ():
        for side in (-1, 1):
            call = high[int(np.argmax([side * each.x[i] for each in high]))]
            if side * call.x[i] > _AT_AN_END:
                yield call, _negated(call.x, i)


def _across_zero(oracle: Oracle, nodes: Nodes, peak: Call) -> Iterator[tuple[Call, np.ndarray]]:
    """Data often lose a parameter's sign. The solver is spared a sign that the prior speaks against."""
    assert peak.outputs is not None
    for i in nodes.inputs[~oracle.is_log[nodes.inputs]]:
        own, other = oracle.replay(np.array([peak.x, image := _negated(peak.x, i)]), peak.outputs, prior=True)
        if other > own - _ALIKE:
            yield peak, image
