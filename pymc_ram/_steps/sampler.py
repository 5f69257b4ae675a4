"""One chain of one block, through its life: start, tune, freeze and draw; or restore, and draw."""

import copy
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from pymc.exceptions import SamplingError

from .._adaptation import noise, plain_kernel
from .._adaptation.checkpoint import Checkpoint
from .._adaptation.emulating import EmulatingTuner
from .._adaptation.report import Phase, Report, Tuned
from .._adaptation.tuner import Tuner
from .._adaptation.turns import TurnTuner
from .._diagnostics import counts, group_modes, modes, necks, solvers, tuning
from .._diagnostics.monitor import Finding, Monitor
from .._kernels.chain import Chain, Run
from .._kernels.log import Log
from .._kernels.metropolis import Metropolis
from .._kernels.necks import beside_them
from .._kernels.scan import Share
from .._kernels.surrogate import SurrogateKernel
from .._kernels.target import UNDERVALUED
from .._kernels.trace import Trace
from .._model.block import BlockDensity
from .._model.layout import Point
from .._model.oracle import Best
from .._results import stored_kernel
from .._results.codec import Tree, encode
from .._results.record import Header, Saved
from .._results.recorder import Recorder
from .ahead import Ahead
from .calls import CallAccount
from .plan import Plan
from .population.state import PopulationState
from .restoring import restored
from .statistics import DrawStatistics, Statistics

_REST = 31  # draws for which a tuner that has settled rests, after each that it makes


class Approximation(NamedTuple):
    """How accurate the draws of an `exact=False` run are, as measured by true calls."""

    error: float  # the largest error of a probability
    held_out: int  # the number of calls, not used in the fit, that measured the error
    doubt: str | None  # why the draws cannot be vouched for, if they cannot


class Sampler:
    """One chain of one block, with its statistics and its warnings.

    A tuner moves the chain until `freeze`, and a fixed kernel afterwards. A copy must be given its density
    and its random generator again, with `connect`.
    """

    def __init__(self, plan: Plan, header: Header, x: np.ndarray, density: BlockDensity) -> None:
        self.plan, self.chain, self.draws = plan, Chain(x, density.ladder), 0
        self.tuner: Tuner | None = None
        self.tuned: Tuned | None = None
        self.population: PopulationState | None = None  # set if the groups are an emulated solver's subjects
        self.monitor, self.best = Monitor(plan.naming.title), Best()
        self.account = CallAccount(self.monitor)
        self._recorder = Recorder(header)
        self._resumed: Saved | None = None
        self._statistics = DrawStatistics(plan)
        self.interwoven: Collection[str] = ()  # variables with an interweaving move, set by the scan
        self.foreign: Collection[str] = ()  # variables that no step of this package moves
        self.lacks_calls = False  # the run has ended tuning early, because the calls ran out
        self.draws_to_rest = 0  # the next tuning draws in which the chain stays where it is
        self.queue = Ahead()  # draws that were made in bulk. Only the first block of a scan has any
        self._phase = Phase.TUNING  # the phase of the latest move
        self._visits: group_modes.Visits | None = None
        self._keep_trace(self.chain)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Copy the chain's state, and share the parts that never change, such as a frozen kernel."""
        shared: list[object] = [self.plan, self.plan.naming, self._recorder.header, self._resumed]
        if self.tuned and not self._adapts:
            shared.append(self.tuned)
        if self.population and self.population.kernel:
            shared.append(self.population.kernel)
        memo.update({id(each): each for each in shared})
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def connect(self, density: BlockDensity, rng: np.random.Generator) -> None:
        self.chain.connect(density, rng)
        density.gate.serve(self.account.repeats)

    @property
    def density(self) -> BlockDensity:
        assert isinstance(self.chain.density, BlockDensity)
        return self.chain.density

    @property
    def metropolis(self) -> Metropolis:
        source = self.tuned.kernel if self.tuned else self.tuner
        assert source
        return source.metropolis

    @property
    def share(self) -> Share:
        if self.tuner:
            return Share(self.tuner.tuning.iterations, self.tuner.tuning.turns)
        assert self.tuned
        return Share(self.tuned.kernel.iterations, self.tuned.kernel.metropolis.turns)

    @property
    def phase(self) -> Phase:
        """The phase of the draw that is under way, or else of the next draw."""
        if self.population:
            return self.population.phase
        return self.tuner.phase if self.tuner else Phase.DRAWING if self.tuned else Phase.TUNING

    @property
    def is_emulating(self) -> bool:
        if self.population:
            return self.population.is_emulating
        return self.tuner.is_emulating if self.tuner else bool(self.chain.surrogate)

    @property
    def draws_at_once(self) -> int:
        return self.tuned.kernel.draws_at_once if self.tuned else 1

    @property
    def report(self) -> Report | None:
        """What tuning has reported, so far or at its end."""
        return self.tuned.report if self.tuned else self.tuner.news if self.tuner else None

    @property
    def is_approximate(self) -> bool:
        return bool(self.tuned and not self.tuned.kernel.is_exact)

    def _keep_trace(self, chain: Chain) -> None:
        if self.plan.keeps_trace and not chain.trace:
            chain.trace = Trace.empty(chain.state.x.shape[1])

    # Starting, tuning and drawing

    def start(self) -> None:
        self._evaluate_first_point()
        self.account.check_seed(self.density, self.chain.rng)
        self.tuner = self.plan.tuner(self.chain, self.best)

    def restore(self, saved: Saved) -> None:
        self._evaluate_first_point()
        self.density.restore(self.chain, saved.lp)
        self.draws, self._resumed = saved.draw, saved
        self.keep(restored(saved, self.plan, self.chain, self.monitor))

    def _evaluate_first_point(self) -> None:
        self.density.start(self.chain)
        if self.density.is_noisy and self.plan.tuning.is_noisy:
            noise.find_estimate(self.chain, self.plan.walk.widths)
        if not np.isfinite(self.chain.state.members["lp"]).all():
            raise SamplingError(
                f"{self.plan.naming.title}: the log density at the starting point is not finite. "
                f"Pass other `initvals`; `model.debug()` shows which term is to blame."
                + self.density.failure()
            )

    def freeze(self) -> None:
        assert self.tuner
        tuned, options = self.tuner.freeze(), self.plan.tuning
        if isinstance(kernel := tuned.kernel, Metropolis):
            if self.density.priors and options.thinning != "fixed":
                kernel = replace(kernel, iterations=beside_them(kernel.iterations))
            if options.is_plain:
                kernel = plain_kernel.in_batches(plain_kernel.shortened(kernel, options), options)
            tuned = tuned._replace(kernel=kernel)
        tuned.report.lacks_calls |= self.lacks_calls
        self.monitor.note(
            tuning.findings(tuned.report, self.plan.naming, not self.plan.extent.is_periodic.all())
        )
        self.monitor.news = modes.news(tuned.report.mode_weights) or group_modes.news(
            tuned.report, self.plan.naming
        )
        if self.plan.tuning.is_conditional or self.plan.naming.layout.groups:
            self.account.stop_repeating()
        if not tuned.kernel.is_exact:
            self.account.stop_repeating(at_once=True)
        self.keep(tuned)

    def train_again(self, points: np.ndarray, lp: np.ndarray, calls: float, discarded: int) -> None:
        """Train the emulator further, on kept draws that a frozen copy of this sampler has led to.

        Those draws are given up, and their `discarded` calls are booked as checks of the emulator.
        """
        assert isinstance(self.tuner, EmulatingTuner)
        self.account.add(discarded, Phase.CHECKING)
        self.chain.is_behind = True
        self.tuner.train_again(points, lp, calls)
        self.account.count(self.density, Phase.TRAINING)

    def checkpoint(self) -> Checkpoint:
        found = self.tuner.checkpoint() if self.tuner else Checkpoint(self.metropolis.walk.S)
        return self.population.added_to(found) if self.population else found

    def keep(self, tuned: Tuned) -> None:
        """Drop the tuner. From now on, only the tuned kernel moves the chain."""
        self.tuner, self.tuned, self._first_kept, self.draws_to_rest = None, tuned, self.draws + 1, 0
        tuned.kernel.adopt(self.chain)
        self._keep_trace(self.chain.surrogate or self.chain)
        (self.chain.surrogate or self.chain).follows_priors = True
        emulator = tuned.kernel.surrogate if isinstance(tuned.kernel, SurrogateKernel) else None
        self._statistics.begin_kept_draws(emulator.undervalued if emulator else UNDERVALUED)
        if (peaks := tuned.kernel.metropolis.peaks) and (weights := tuned.report.group_weights) is not None:
            self._visits = group_modes.Visits(peaks, weights)

    def move(self, iterations: int) -> None:
        """Run the iterations, given the present values of the data and of the other blocks."""
        self.chain.is_behind, self._phase = True, self.phase
        if self.tuned:
            self.tuned.kernel.advance(self.chain, iterations)
        elif self.draws_to_rest:
            self.chain.catch_up()
        elif self.tuner:
            self.tuner.move(iterations)

    def only_iterates(self, iterations: int) -> bool:
        """Whether the next iterations can be listed in advance by `runs`, with no tuning between them."""
        return not self.tuner or (isinstance(self.tuner, TurnTuner) and iterations <= self.tuner.deferrable)

    def runs(self, iterations: int) -> list[Run]:
        """Return the runs of iterations that `move` would make, for the caller to make instead."""
        self.chain.deferred = runs = list[Run]()
        try:
            self.move(iterations)
        finally:
            self.chain.deferred, self.chain.is_behind = None, False
        return runs

    def end_draw(self, stored_lp: float | None = None) -> Statistics:
        """Learn from the moves since the last draw, or check them. Return the draw's statistics."""
        chain, density, monitor, self.draws = self.chain, self.density, self.monitor, self.draws + 1
        if self.draws_to_rest:
            self.draws_to_rest -= 1
        elif self.tuner:
            self.best.see(chain.state.x[0], chain.state.lp)
            self.tuner.learn()
            self.draws_to_rest = _REST * self.tuner.may_rest
            monitor.note(tuning.emulator(news, self.plan.naming) if (news := self.tuner.news) else ())
        lp = density.end_draw(chain, is_kept=not self.tuner) if stored_lp is None else stored_lp
        name, kernel = self._recorder.header.name, self.metropolis
        self.account.has_room = self.is_emulating and self.plan.spares_a_worker
        has_calls = density.gate.ops or density.socket
        self._phase = self.population.phase if self.population else self._phase
        totals: Statistics = self.account.after_draw(chain, density, name, self._phase) if has_calls else {}
        if has_calls:
            self.account.tell_of_noise(self.report, density, chain.rng, bool(self.tuner))
        if self.population:
            solves, moves = self.population.end_draw()
            totals["total_evals"] = self.account.hand_over(solves, name, self.population.handed)
            totals |= self._statistics.of_emulator(moves, solves)
        if self.plan.emulates:
            totals |= {**self.account.by_purpose, "phase": self._phase.value}
        statistics = self._statistics.of(chain, kernel, is_frozen=not (self.tuner or self._adapts))
        if self._visits:
            self._visits.add(chain.state.x[None])
        if not self.tuner and monitor.count_kept_draws(1):
            self.check()
        may_wait = self.tuner and self.draws > 1 and not monitor.is_urgent
        statistics["warning"], statistics[name] = (
            None if may_wait else monitor.message(),
            self._row(lp, statistics),
        )
        statistics["doubts"] = monitor.doubts
        statistics["lp"] = density.total(chain) if density.is_random else lp
        return statistics | totals if totals else statistics

    @property
    def longest_stretch(self) -> int:
        """The most draws that can be made in one compiled call, or 0 if each draw needs Python."""
        if self._adapts or self.chain.ladder:
            return 0
        if isinstance(self.tuner, TurnTuner):
            return self.tuner.longest_stretch
        return self.monitor.until_check if self.tuned and self.monitor.kept else 0

    def end_stretch(self, log: Log, points: Point) -> Statistics:
        """Do for several draws what `end_draw` does for one, and return the statistics as columns.

        The draws count only once they have passed `hand_over`.
        """
        draws = self.draws + np.arange(1, len(log.lp) + 1)
        if isinstance(self.tuner, TurnTuner):
            self.tuner.note_draws(points, len(draws))
            for _ in draws:
                self.tuner.learn()
        statistics = self._statistics.of_stretch(log, self.metropolis, is_frozen=not self.tuner)
        figures = log.lp, statistics["acceptance_rate"], self._target, statistics["proposal_scale"]
        statistics[self._recorder.header.name] = self._recorder.rows(log.x, draws, figures, not self.tuner)
        statistics |= {"lp": log.lp, "doubts": self.monitor.doubts, "warning": None}
        if self._visits:
            self._visits.add(log.x)
        if not self.tuner and self.monitor.count_kept_draws(len(draws)):
            self.check()
        return statistics

    def end_rest(self) -> Statistics:
        """Return the statistics of the draws in which the tuner rests, as columns."""
        log, self.draws_to_rest = Log.empty(self.chain.state, self.draws_to_rest), 0
        log.x[:], log.lp[:] = self.chain.state.x, self.density.total(self.chain)
        return self.end_stretch(log, {})

    def hand_over(self, statistics: Statistics, count: int, is_last: bool) -> None:
        """Count some draws of a stretch. Its last kept draw gets what the checks have found."""
        self.draws += count
        if is_last and not self.tuner:
            statistics.update(doubts=self.monitor.doubts, warning=self.monitor.message())

    @property
    def _adapts(self) -> bool:
        return bool(self.tuned and not self.tuned.kernel.is_frozen)

    @property
    def _target(self) -> float:
        source = self.tuned or (self.tuner and self.tuner.tuning)
        assert source
        return source.rule_state.rule.target_accept if self.plan.has_target else np.nan

    def _row(self, lp: float, statistics: Statistics) -> np.ndarray:
        """Return the vector statistic that stores this draw's state and a piece of the kernel."""
        recorder, state = self._recorder, self.chain.state
        if self.tuned and recorder.wants_kernel(self._adapts, self.draws):
            recorder.take(*self._parts(), self.draws)
        replicas = stored_kernel.replicas(state) if self.plan.levels else None
        figures = lp, statistics["acceptance_rate"], self._target, statistics["proposal_scale"]
        return recorder.rows(state.x, self.draws, figures, bool(self.tuned), replicas)

    def _parts(self) -> tuple[dict[str, np.ndarray], dict[str, Tree]]:
        assert self.tuned
        arrays, annexes = stored_kernel.parts_of(self.tuned, self.plan.naming.layout.members)
        return arrays, annexes | (self.population.annexes() if self.population else {})

    def whole_kernel(self) -> np.ndarray:
        """Encode the whole kernel, for a run that stores it once instead of in pieces.

        Any saved parts that a resumed chain has not used are stored again unchanged.
        """
        header, (arrays, annexes) = self._recorder.header, self._parts()
        if saved := self._resumed:
            old = {name: annex.content for name, annex in saved.annexes.items() if annex.content}
            header, arrays, annexes = saved.header, {**saved.arrays, **arrays}, annexes | old
        taken = self.draws if self._adapts else saved.taken if saved else self._first_kept
        return encode(header.state(arrays) | {"annexes": annexes, "taken": taken})

    # Warnings

    @property
    def lingers(self) -> bool:
        """Whether the chain lingers where the emulator is far too low, and the run is to train it again."""
        findings = counts.undervalued(self._statistics.strays, self.chain.turn)
        return bool(self.tuned and self.tuned.report.may_train_again) and any(
            each.message for each in findings
        )

    def approximation(self) -> Approximation | None:
        """Return the measured accuracy of draws from an emulator, or None if it has not been measured."""
        if not (self.tuned and (validation := self.tuned.report.validation)):
            return None
        held_out = len(validation.true)
        if doubt := tuning.doubt_of_modes(self.tuned.report, self.monitor.has_told("modes")):
            return Approximation(np.nan, held_out, doubt)  # the calls have measured only one mode
        if self.chain.surrogate and (trace := self.chain.surrogate.trace):
            validation = validation.with_draws(trace.path().points)
        return Approximation(validation.error, held_out, validation.doubt)

    def check(self) -> None:
        """Look for trouble in the kept draws. This calls no solver, and changes no draw."""
        if self.tuned:
            self.account.collect_failures(self.chain, self.density, is_tuning=False)
            self.monitor.note_check(self._findings(self.tuned))

    def _findings(self, tuned: Tuned) -> Iterator[Finding]:
        chain, density, naming, draws = self.chain, self.density, self.plan.naming, self.monitor.kept
        members, since = (each[: naming.layout.members] for each in (chain.state.members, tuned.report.since))
        is_noisy = self.plan.tuning.is_noisy or tuned.report.is_estimate
        yield from counts.proposals(members, since, naming, is_noisy)
        yield from counts.failure_value(members, density.total(chain), density.nearby_terms(chain), naming)
        yield from solvers.other_steps(self.foreign if density.is_random else ())
        yield from solvers.caught(self.account.failures)
        yield from self._visits.findings(draws, naming) if self._visits else ()
        yield from self.population.findings(naming) if self.population else ()
        if density.gate.ledger.recorded:
            yield from tuning.poor_outputs(tuned.report)
        advice = counts.ONE_BLOCK if self.plan.tuning.is_conditional else counts.TRAIN_AGAIN
        for finding in counts.undervalued(self._statistics.strays, chain.turn, advice):
            yield finding._replace(message="") if tuned.report.may_train_again else finding
        if chain.ladder:
            yield from counts.ladder(
                chain.state, chain.ladder.betas, self._statistics.round_trips, tuned.report
            )
        if (trace := (chain.surrogate or chain).trace) and not density.is_random:
            path = trace.path()
            yield from modes.findings(tuned.report.modes, path, draws, self.plan.extent.is_periodic, naming)
            labels = self.metropolis.labels(path.points)
            # The solver may reject every move between modes that the chain on its emulator makes.
            visited = np.array(self._statistics.labels, int) if chain.surrogate else labels
            yield from modes.exchange(tuned.report.mode_weights, visited, draws)
            for label in np.unique(labels):
                own = path.part(labels == label)
                own_draws = draws * len(own.points) // len(labels)
                yield from necks.findings(own, own_draws, self.interwoven, density.frames, naming)
