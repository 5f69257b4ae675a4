"""One chain of a model with a solver for each subject, from its start through tuning to its kept draws."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..._adaptation.population import PopulationTuner
from ..._adaptation.report import Phase, Report
from ..._adaptation.turns import TurnTuner
from ..._blackbox.handover import Known
from ..._diagnostics import tuning
from ..._kernels.darting import Peaks
from ..._kernels.groups import NO_GROUP
from ..._kernels.population import SUBJECTS, CorrectedScan, dart
from ..._kernels.target import SurrogateFailure
from ..._model.layout import Point
from ..._model.population.density import SubjectDensity
from ..._model.population.solver import SolutionLog
from ..._results import stored_population
from ..._results.codec import Tree, decode
from ..._results.record import Saved
from ..._surrogate.member_fits import MemberFits
from ..._surrogate.members import Emulators
from ..block import Block
from .modes import search
from .oracle import PopulationOracle
from .state import PopulationState

_PROBES = 3  # draws in which a block must leave the solver's inputs unchanged, to count as needing no calls
_SEARCH_AT = 60, 150  # the draw of the first search for modes: with accurate emulators, and at the latest
_LATER = 3  # the second search comes after this many times the draws of the first
_SETTLING = 3, 20  # exact draws discarded before the first kept one: with good emulators, and with poor ones


def host_of(blocks: Sequence[Block], joined: Sequence[Block]) -> Block | None:
    """Return the subjects' block, which calls the solver for all blocks, or None if the scan has none.

    Raise if `blocks` do not agree on emulating the solver. `joined` lists all of the scan's blocks so far.
    """
    host = next((block for block in joined if block.plan.given.take_turns), None)
    if not host or not isinstance(host.density, SubjectDensity):
        if strays := [block for block in blocks if block.density.socket]:
            raise ValueError(
                f"{strays[0].plan.naming.title} takes turns with emulate=True. So the first step that "
                "takes turns must have the subjects as its `groups`, and emulate=True too. `auto_blocks` "
                "logs such steps."
            )
        return None
    effects, ops = {slot.name for slot in host.layout.slots}, [op.node.op for op in host.density.gate.ops]
    for block in (block for block in blocks if block is not host):
        if other := block.density.socket:
            fits = host.density.socket and other.size == host.density.socket.size and not block.plan.subjects
        else:
            read = {*block.others, *(slot.name for slot in block.layout.slots)}
            fits = effects.isdisjoint(read) or not any(op.node.op in ops for op in block.density.gate.ops)
        if not fits:
            raise ValueError(
                f"{block.plan.naming.title} reads the solver that {host.plan.naming.title} emulates. "
                "Build both with emulate=True, one after the other, or neither."
            )
    return host


class PopulationLife(PopulationOracle):
    """Makes each draw of a population's scan, with the chain's tuner or, after tuning, its kernel."""

    def draw(self, point: Point) -> Point:
        state = self._state(point)
        for each in self.stand_ins:
            each.show(state.stand_in)
        if self.host not in self.sweeps.blocks:
            self.use_solver()
            point = self.sweeps.draw(point)
            self._count_calls(state.phase)  # the host has reported already, and its chain may be put aside
            return point
        if state.tuner and self.host.tune:
            return self._tune(state, state.tuner, point)
        if state.tuner:
            point = self._freeze(state, state.tuner, point)
        kernel = state.kernel
        assert kernel
        self._prepare(kernel, point)
        point = kernel.draw(self, point, self.sweeps.members[SUBJECTS].sampler.draws, state.counts)
        state.handed = self._handed(None if kernel.is_exact else kernel.emulators, point)
        if kernel.is_exact:
            self.hold(point)
        return self.sweeps.settle(point)

    def _prepare(self, kernel: CorrectedScan, point: Point) -> None:
        """Get the blocks ready for a kept draw.

        After another step has moved, a grouped block may have to find again which terms belong to which
        group. That is done on the emulators, since held outputs do not respond to any group.
        """
        may_look = any(m.port is None or m.port.reads_other_steps for m in self.sweeps.members)
        if kernel.emulators and (may_look or not kernel.is_exact):
            with suppress(SurrogateFailure), self.emulating(kernel.emulators):
                self.sweeps.prepare(point)
        if kernel.is_exact:
            self.hold(point)
            self.sweeps.prepare(point)

    def _handed(self, emulators: Emulators | None, point: Point) -> Sequence[Known]:
        """Return the solver's outputs that the Deterministics get at a draw: emulated ones, or else true."""
        if not emulators:
            return self.solver.for_the_record(self.inputs_at(point))
        if not self.solver.tokens:
            return ()
        return self.solver.handed(self.inputs_at(point), self.predicted(emulators, point))

    def _state(self, point: Point) -> PopulationState:
        host = self.host
        if host.sampler and (state := host.sampler.population):
            self.solver.memory = state.memory
            return state
        saved, memory = host.saved, SolutionLog(self.population)
        self.density.use_solver(memory)
        sampler = host.at_point(point, evaluates=False)
        assert host.plan.subjects
        sampler.population = state = PopulationState(memory, self.population.count)
        if saved:
            self._keep(state, self._restored(saved))
        else:
            stopped = host.plan.subjects.checkpoint.subjects
            earlier = self._stored(decode(stopped)).emulators if stopped.size else host.plan.earlier
            state.tuner = PopulationTuner(host.plan.subjects, MemberFits(self.population.inputs), earlier)
        return state

    def _stored(self, annex: Tree) -> CorrectedScan:
        if (kernel := stored_population.scan_of(annex)).emulators and not self.population.fit(
            kernel.emulators
        ):
            raise ValueError(f"{self.host.plan.naming.title}: The solver is not that of the saved run.")
        return kernel

    def _restored(self, saved: Saved) -> CorrectedScan:
        assert self.host.sampler
        if (annex := saved.annexes["subjects"]).content is not None:
            return self._stored(annex.content)
        if annex.is_lost:
            self.host.sampler.monitor.note(
                [tuning.lost("set of emulators", annex.pieces, "make far more calls")]
            )
        return CorrectedScan(None)

    def _tune(self, state: PopulationState, tuner: PopulationTuner, point: Point) -> Point:
        try:
            with self.emulating(tuner.emulators):
                self.sweeps.prepare(point)
            point = self._look_for_modes(state, tuner, point)
            point = tuner.advance(self, point)
            # Interweaving waits until there are emulators, on which it costs no calls.
            is_early = tuner.is_emulating and not tuner.emulators
            blocks = [i for i, each in enumerate(self.sweeps.members) if not (is_early and each.is_carrying)]
            with self.emulating(tuner.emulators):
                after = dart(self, self.sweeps.draw(point, blocks), tuner.peak_inputs)
        except SurrogateFailure as reason:
            if tuner.emulators and tuner.valid:  # the emulators may have led the chain anywhere since
                point = self.mixed(point, tuner.valid, np.ones(self.population.count + 1, bool))
            tuner.give_up(reason)
            self._tell(tuner)
            return self._tune(state, tuner, point)
        state.handed = self._handed(tuner.emulators, after)
        tuner.note_draw(after, state.memory.solves)
        return after

    def _tell(self, tuner: PopulationTuner) -> None:
        assert self.host.sampler
        report = Report(0, np.zeros(0), emulator_failure=tuner.failure)
        self.host.sampler.monitor.note(tuning.emulator(report, self.host.plan.naming))

    def _valid(self, tuner: PopulationTuner, point: Point) -> Point:
        """Return the point, with any subjects that the emulators have led astray put back.

        They go back to the tuner's last valid point. If that is not enough, every variable goes back.
        """
        assert tuner.valid
        self.use_solver()
        if not (is_invalid := tuner.is_astray(self.log_densities(point))).any():
            return point
        mended = self.mixed(point, tuner.valid, np.r_[is_invalid[:-1], False])
        is_sound = not tuner.is_astray(self.log_densities(mended)).any()
        return mended if is_sound else self.mixed(point, tuner.valid, np.ones_like(is_invalid))

    def _freeze(self, state: PopulationState, tuner: PopulationTuner, point: Point) -> Point:
        """End tuning, and return the point from which the kept draws start.

        The chain has followed the emulated posterior so far, so it first makes a few exact draws that are not
        kept.
        """
        free: tuple[int, ...] = ()
        if emulators := tuner.emulators:
            self.solver.allow_for(emulators)
            with suppress(SurrogateFailure), self.emulating(emulators):
                free = self._free_blocks(point)
        self._keep(state, kernel := tuner.freeze(free))
        self._tell(tuner)
        if not kernel.is_exact:
            tuned = self.host.sampler and self.host.sampler.tuned
            assert tuned
            tuned.report.validation = tuner.validation
        elif emulators:
            point = self._valid(tuner, point)
            for draw in range(_SETTLING[kernel.rates.together < 1]):
                point = kernel.draw(self, point, draw, state.counts)
            state.forget_counts()
            self._count_calls(Phase.TUNING)
        return point

    def _look_for_modes(self, state: PopulationState, tuner: PopulationTuner, point: Point) -> Point:
        """Search for the subjects' modes, if that is due.

        The search makes true calls, since an emulator knows only the modes that it was trained in.
        """
        own, done = self.host.sampler and self.host.sampler.tuner, state.searches
        if not (isinstance(own, TurnTuner) and (modes := own.group_modes)):
            return point
        due = _LATER * done[0] if done else _SEARCH_AT[not tuner.is_sound]
        if own.tuning.draws < due or len(done) > 1 or not tuner.can_search(self):
            return point
        point = self._valid(tuner, point) if tuner.emulators else point
        search(self, modes, point, is_first=not done)
        done.append(own.tuning.draws)
        self._count_calls(Phase.SEARCH)
        counts = peaks.counts if (peaks := own.metropolis.peaks) else np.ones(1, np.intp)
        tuner.peaks_have_moved(counts, self._peak_inputs(point, peaks))
        return point

    def _peak_inputs(self, point: Point, peaks: Peaks | None) -> np.ndarray:
        """Return the solver's inputs with all subjects at their first peak, at their second, and so on.

        The result is empty unless other variables change the subjects' own inputs, as in a non-centred model.
        Only then do the peaks move with the other blocks.
        """
        layout, is_own = self.host.layout, self.population.inputs.owner != NO_GROUP
        real = (name for name in self.population.names if np.asarray(point[name]).dtype.kind == "f")
        moved = point | {name: point[name] + 0.1 for name in real} | layout.unravel(layout.batch_at(point))
        if not peaks or self.solver.are_alike(self.inputs_at(point), self.inputs_at(moved))[is_own].all():
            return np.zeros(0)
        ranks = peaks.places.swapaxes(0, 1)[: peaks.counts.max()]
        return np.array([self.inputs_at(point | layout.unravel(x)) for x in ranks])

    def _count_calls(self, purpose: Phase) -> None:
        assert self.host.sampler
        self.host.sampler.account.count(self.density, purpose)

    def _keep(self, state: PopulationState, kernel: CorrectedScan) -> None:
        state.tuner, state.kernel = None, kernel
        self.solver.allow_for(kernel.emulators)

    def _free_blocks(self, point: Point) -> tuple[int, ...]:
        """Return the indices of the blocks that leave the solver's inputs unchanged in a short trial."""

        def is_free(block: int) -> bool:
            after, inputs = point, self.inputs_at(point)
            for _ in range(_PROBES):
                after = self.sweeps.draw(after, [block], at_least_once=True)
            return bool(self.solver.are_alike(inputs, self.inputs_at(after)).all())

        self.sweeps.prepare(point)
        return tuple(filter(is_free, range(SUBJECTS + 1, self.size)))
