"""An emulator of the black boxes, on which the chain tunes and makes its proposals.

    survey -> scouting -> training -> delayed acceptance

From scouting on, the learners after this one are idle. If the emulator does not pay, they start afresh.
"""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from .._adaptation.fast_start.phase import adopt
from .._adaptation.modes.climb import Summit
from .._adaptation.modes.multistart import Scouting
from .._algebra import algebra
from .._blackbox.tape import Script
from .._chain.learner import Host, Learner
from .._kernels.driver import Kernel
from .._model.block import BlockDensity
from .._results import stored_emulator as storage
from .._results.record import Saved
from .._surrogate import design
from .._surrogate import emulator as emulating
from .._surrogate.noise_scale import Spread
from .._surrogate.oracle import Oracle
from .._surrogate.probe import Poor, Unsuited, script_at, survey
from .delayed import DelayedAcceptance
from .modes import COMPARABLE, ModeWatch, Sighting
from .rehearsal import Rehearsal
from .training import TOO_SHORT, Training

_log = logging.getLogger("pymc.ram")

_WAIT = 20  # draws of ordinary tuning beside other blocks, so that those have left their starting points
_THOROUGH = 2  # a kept move has so many times the iterations that the rehearsal needs, since they are cheap


class EmulatorLearner(Learner):
    statistics = {"emulator_share": np.float64, "emulator_acceptance_rate": np.float64}

    def __init__(
        self, stand_ins: Sequence[Learner], *, is_required: bool, is_alone: bool, evaluations: int | None
    ) -> None:
        """`stand_ins` are for the rehearsal. `evaluations` is the user's number for a draw."""
        self._stand_ins, self._is_required, self._is_alone = stand_ins, is_required, is_alone
        self._evaluations = evaluations
        self._script: Script = ()
        self._spread: Spread | None = None
        self._idle: Sequence[Learner] = ()
        self._stage: Scouting | Training | Saved | DelayedAcceptance | None = None
        self._begins_at: int | None = None
        self._alphas: list[float] = []
        self._acceptance = 0.0

    def annexes(self, d: int) -> Mapping[str, int]:
        return {"emulator": storage.width(d)}

    def equip(self, kernel: Kernel) -> None:
        emulating.callback()  # which compiles it before any fork
        self._rule = kernel.rule

    def start(self, chain: Host) -> None:
        self._begins_at = 0 if self._is_alone else _WAIT

    def spend(self, chain: Host, budget: int) -> int:
        self._alphas = []
        try:
            is_learning = chain.draws == self._begins_at or isinstance(self._stage, Scouting | Training)
            if is_learning and chain.monitor.repeats.findings:
                raise Unsuited("a black box gave two results for the same inputs")
            if chain.draws == self._begins_at:
                self._begin(chain)
            elif isinstance(self._stage, Saved):
                self._resume(chain, self._stage)
            match self._stage:
                case Scouting():
                    self._scout(chain, self._stage)
                case Training():
                    self._alphas = self._stage.advance(self._oracle(chain))
                case DelayedAcceptance():
                    self._alphas = self._stage.draw(chain, self._oracle(chain))
                case _:
                    return budget
        except (Unsuited, Poor) as error:
            self._give_up(chain, error)
        return 0

    def _oracle(self, chain: Host) -> Oracle:
        assert isinstance(chain.driver.density, BlockDensity)
        return Oracle(chain.driver.density, chain.driver, self._script, self._spread, chain.monitor.see)

    def _take_over(self, chain: Host) -> None:
        at = list(chain.learners).index(self) + 1
        chain.learners, self._idle = chain.learners[:at], chain.learners[at:]

    def _begin(self, chain: Host) -> None:
        chain.driver.catch_up()
        self._survey, call = survey(self._oracle(chain), chain.kernel.walkers.x[0])
        self._script, self._spread = self._survey.script, self._survey.spread
        self._stage = Scouting(self._survey, call)
        self._take_over(chain)

    def _scout(self, chain: Host, scouting: Scouting) -> None:
        """Each draw makes one more climb. Beside other blocks one makes all, so that heights compare."""
        oracle, climbs = self._oracle(chain), 0
        while not (scouting.is_done or (self._is_alone and climbs > chain.draws)):
            scouting.send(oracle)
            climbs += 1
        if not scouting.is_done:
            return
        best = scouting.best
        chain.kernel.move_to(best.call.x[None])
        chain.driver.refresh()
        self._remember(best, scouting.rivals)
        calls, root = design.around(oracle, best, self._survey)
        with algebra():
            lower = np.linalg.qr(root, mode="r").T
            adopt(chain.kernel, (self._rule.spread * lower * np.sign(lower.diagonal()))[None])
        self._stage = Training(oracle, self._survey, calls, self._rehearsal(chain), self._is_alone)

    def _remember(self, best: Summit, rivals: Sequence[Summit]) -> None:
        # The usual log density, from a summit's. Other blocks' moves would spoil a later comparison.
        below = len(best.call.x) / 2 if self._is_alone else -np.inf
        seen = [
            Sighting(rival.call.x, rival.call.lp - below, rival.log_mass - below, is_summit=True)
            for rival in rivals
            if rival.log_mass > best.log_mass - COMPARABLE
        ]
        for learner in (*self._stand_ins, *self._idle):
            if isinstance(learner, ModeWatch):
                learner.seen += seen

    def _rehearsal(self, chain: Host) -> Rehearsal:
        walkers = chain.kernel.walkers
        kernel = Kernel.at(walkers.x, chain.kernel.proposal.S, self._rule, self._oracle(chain).density.extent)
        return Rehearsal(chain, kernel, self._stand_ins)

    def _give_up(self, chain: Host, error: Unsuited | Poor) -> None:
        if isinstance(error, Poor):
            advice = _MORE_TUNING if str(error) == TOO_SHORT else _SMOOTH
            chain.monitor.note("emulator", _POOR.format(error, advice))
        elif self._is_required:
            raise ValueError(f"{chain.monitor.naming.title}: `emulate` is True, but {error}.") from None
        else:
            _log.info(f"{chain.monitor.naming.title} has no emulator: {error}.")
        idle, self._idle, self._stage = self._idle, (), None
        chain.learners = [*chain.learners, *idle]
        for learner in idle:
            learner.forget(chain)
            learner.start(chain)

    def freeze(self, chain: Host) -> None:
        stage, idle, self._begins_at = self._stage, self._idle, None
        if stage is None:
            return
        try:
            if not isinstance(stage, Training):
                raise Poor(TOO_SHORT)
            rehearsal = stage.finish(self._oracle(chain))
        except Poor as error:
            self._give_up(chain, error)
            for learner in idle:
                learner.freeze(chain)
            return
        kernel, iterations = rehearsal.chain.kernel, rehearsal.chain.iterations
        chain.kernel.rule, chain.kernel.proposal = kernel.rule, kernel.proposal
        chain.kernel.jumps = kernel.jumps
        chain.driver.bend(kernel.curve)
        chain.iterations = self._evaluations or iterations  # for a run that is resumed without the emulator
        frozen = storage.Frozen(stage.fit.emulator, stage.fit.anchors, stage.moves, _THOROUGH * iterations)
        self._stage = DelayedAcceptance(rehearsal, frozen, self._evaluations)

    def check(self, chain: Host) -> None:
        if isinstance(self._stage, DelayedAcceptance):
            self._stage.check(chain)

    def report(self, chain: Host) -> dict[str, float]:
        if self._alphas:
            self._acceptance = sum(self._alphas) / len(self._alphas)
        if isinstance(self._stage, Training | DelayedAcceptance):
            learned = self._stage.rehearsal.chain.learned()
        else:
            learned = {name: value for learner in self._idle for name, value in learner.report(chain).items()}
        share = len(self._alphas) / max(chain.driver.tally.evaluations, len(self._alphas), 1)
        return {**learned, "emulator_share": share, "emulator_acceptance_rate": self._acceptance}

    def save(self, chain: Host) -> dict[str, np.ndarray]:
        if not isinstance(self._stage, DelayedAcceptance):
            return {}
        own = {"iterations": np.array([chain.iterations]), "emulator": storage.flatten(self._stage.frozen)}
        return {**self._stage.rehearsal.chain.save(), **own}

    def restore(self, chain: Host, saved: Saved) -> None:
        """The rest waits for the first draw, since it needs calls."""
        annex = saved.annexes["emulator"]
        if annex.content is not None:
            self._stage = saved
        elif annex.is_lost:
            chain.monitor.note("emulator", _LOST.format(annex.pieces))
        elif self._is_required:
            raise ValueError(
                f'{chain.monitor.naming.title}: `emulate` is True, but the run has no emulator. Use "auto".'
            )

    def _resume(self, chain: Host, saved: Saved) -> None:
        content = saved.annexes["emulator"].content
        assert content is not None
        self._script = script_at(self._oracle(chain), chain.kernel.walkers.x[0])[0]
        self._spread = storage.spread_of(content)
        frozen, rehearsal = storage.unflatten(content, self._oracle(chain)), self._rehearsal(chain)
        rehearsal.restore(self._oracle(chain), frozen.emulator, saved)
        self._stage = DelayedAcceptance(rehearsal, frozen, self._evaluations)
        self._take_over(chain)


_POOR = (
    "The emulator of its black boxes was given up: {}. The chain calls them in every iteration instead. {}"
)
_MORE_TUNING = "Raise `tune` (1,000 is usual), or pass emulate=False."
_SMOOTH = (
    "An emulator needs smooth outputs: tighten a solver's tolerances, and return predictions rather than a "
    "log likelihood. Or pass emulate=False to skip the attempt."
)
_LOST = (
    "The run is too short or too thinned to hold its emulator, which takes {} consecutive draws. The chain "
    "goes on without it, and will make more calls."
)
