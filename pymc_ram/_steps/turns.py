"""A step that alternates with others, several times in a draw."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pymc import Model
from pymc.model import modelcontext

from .._chain.chain import Chain, Statistics
from .._chain.learner import Learner
from .._learners.factor import FactorLearner
from .._learners.jumps import JumpLearner
from .._learners.turns import TurnLearner, review
from .._model.layout import Point
from .._results.record import Saved
from .arguments import Options, Vars
from .base import AdaptiveStep
from .team import Team, team_of

# Costs, in elements of a compiled log density:
_TURN, _EVALUATION, _PYTHON_CALL = 5000, 10, 1_000_000


class TurnTaker(AdaptiveStep):
    """With `take_turns`, the team's leader makes all of a draw's moves, and each step reports its own."""

    def __init__(self, vars: Vars, options: Options, *, model: Model | None, **kwargs: Any) -> None:
        self._team: Team[TurnTaker] = team_of(modelcontext(model))
        super().__init__(vars, options, model=model, **kwargs)
        if options.take_turns and self._density.is_random:
            raise ValueError(
                "`take_turns` and `interweave` cannot be used with a random log density, as of a Simulator."
            )

    def _learners(self, factor: FactorLearner) -> list[Learner]:
        learners, options = super()._learners(factor), self._options
        if not options.take_turns:
            return learners
        jumps = next((each for each in learners if isinstance(each, JumpLearner)), None)
        is_paced = "steps_per_draw" in options.auto
        return [
            *learners,
            TurnLearner(self._layout, jumps, is_paced=is_paced, is_extra=bool(self._naming.carried)),
        ]

    def _begin_chain(self, rng: np.random.Generator) -> None:
        super()._begin_chain(rng)
        self._team.leave(self)

    def _restore(self, saved: Saved, point: Point) -> None:
        super()._restore(saved, point)
        self._sit()

    def _take_over(self, point: Point) -> None:
        super()._take_over(point)
        self._sit()

    def _sit(self) -> None:
        if self._options.take_turns and self._chain:
            self._team.sit(self, self._header.name)
        else:
            self._team.leave(self)

    def _relocate(self, chain: Chain, x: np.ndarray) -> None:
        if self._options.take_turns:
            chain.kernel.move_to(x)
            chain.driver.forget_log_density()  # so that it is evaluated once, when it is needed
        else:
            super()._relocate(chain, x)

    def _draw(self, point: Point) -> tuple[Point, list[Statistics]]:
        if not self._options.take_turns:
            return super()._draw(point)
        if team := self._team.to_play(self, self._header.name):
            point = _play(team, point)
        chain = self._at(point, evaluates=not self._naming.carried)
        self._sit()
        chain.count_draw()
        return point, [self._names.for_pymc(chain.report(chain.density.total(chain.driver)), chain)]

    def _at(self, point: Point, evaluates: bool) -> Chain:
        self._show_others(point)
        chain = self._chain_at(self._layout.ravel(point).data)
        if evaluates:
            chain.density.catch_up(chain.driver)
        return chain

    def _turn(self, point: Point, iterations: int) -> Point:
        chain = self._at(point, evaluates=True)
        x, start = chain.kernel.walkers.x, chain.kernel.walkers.x.tobytes()
        chain.move(iterations)
        if self._layout.groups:  # once the others have moved, nothing would show what the sweeps got wrong
            chain.density.end_draw(chain.driver, is_kept=not chain.is_tuning)
        after = (
            point
            if x.tobytes() == start
            else {**point, **self._layout.unravel(x), **self._density.carried(x)}
        )
        if chain.is_tuning:
            _learner(chain).note_turn(point, after)
        return after

    @property
    def _cost(self) -> float:
        return _PYTHON_CALL if self._density.feeders.has_boxes else _EVALUATION + self._density.size


def _learner(chain: Chain) -> TurnLearner:
    assert isinstance(learner := chain.learners[-1], TurnLearner)
    return learner


def _play(team: Sequence[TurnTaker], point: Point) -> Point:
    """One draw's turns. Each block's are spread evenly over the rounds, and all have one in the last."""
    _review(team)
    woven = {slot.name for step in team if step._naming.carried for slot in step._layout.slots}
    chains = [_prepared(step, point, woven if len(team) > 1 else ()) for step in team]
    counts = [_learner(chain).turns_now(chain) for chain in chains]
    rounds = max(counts)
    for i in range(rounds):
        for step, chain, count in zip(team, chains, counts, strict=True):
            if (turn := (i + 1) * count // rounds) > i * count // rounds:
                iterations = turn * chain.iterations // count - (turn - 1) * chain.iterations // count
                point = step._turn(point, iterations)
    return point


def _prepared(step: TurnTaker, point: Point, relieved: Collection[str]) -> Chain:
    """Its chain: started, connected or frozen if that is due."""
    chain = step._chain
    if not (chain and chain.is_connected(step.rng) and chain.is_tuning == step.tune):
        chain = step._at(point, evaluates=False)
    chain.monitor.relieved = relieved
    return chain


def _review(team: Sequence[TurnTaker]) -> None:
    tuning = [(step, step._chain) for step in team if step._chain and step._chain.is_tuning]
    if tuning and (not tuning[0][0].tune or _learner(tuning[0][1]).is_review_due(tuning[0][1])):
        moved = {slot.name for step in team for slot in step._layout.slots}
        is_whole = all(moved.issuperset(step.shared) for step in team)
        learners, costs = [_learner(chain) for _, chain in tuning], [step._cost for step, _ in tuning]
        review(learners, costs, _TURN, tuning[0][1].draws, is_whole)
