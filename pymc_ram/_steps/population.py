"""A Gibbs scan whose blocks share a population's solver, through a chain's life."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from .._adaptation.population import PopulationTuner
from .._adaptation.report import Phase, Report
from .._adaptation.turns import TurnTuner
from .._blackbox.handover import Known
from .._diagnostics import tuning
from .._kernels import mixture
from .._kernels.chain import Chain
from .._kernels.darting import Peaks
from .._kernels.groups import NO_GROUP, NotIndependent
from .._kernels.metropolis import Metropolis
from .._kernels.population import SUBJECTS, CorrectedScan, dart
from .._kernels.target import SurrogateFailure
from .._model.layout import Point
from .._model.population import placing, socket
from .._model.population.density import SubjectDensity
from .._model.population.solver import Memory
from .._numba.routines import Bound
from .._process.errors import is_from_model
from .._results import stored_population
from .._results.record import Saved
from .._surrogate.subjects import fit
from .._surrogate.subjects.emulator import Emulators
from . import subject_modes
from .block import Block
from .population_state import PopulationState
from .sweeps import Sweeps

_PROBES = 3  # draws, in which a block must leave the inputs alone to count as free
_LONGER = 2  # draws' turns in a proposal. With rare interweaving, a chain could stay in a neck for 100 draws
_SEARCH_AT = 60, 150  # draws: with sound emulators, and in any case
_LATER = 3  # times as many draws, after which it searches once more
_SETTLING = 3, 20  # corrected draws before the first kept one, with good emulators and with poor ones


def host_of(blocks: Sequence[Block], joined: Sequence[Block]) -> Block | None:
    """The block that has the solver, if any of these need one. `joined` are all of the scan's so far."""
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


class PopulationScan:
    """It is the kernel's `Scan`, and the tuner's `Oracle`."""

    def __init__(self, sweeps: Sweeps, host: Block) -> None:
        """In a chain's first draw, a block may come alone, after the host."""
        assert isinstance(host.density, SubjectDensity)
        self._sweeps, self._host, self._density, self.size = sweeps, host, host.density, len(sweeps.blocks)
        self._solver, self._subjects = host.density.solver, host.density.solver.subjects
        self._blocks = [block for block in {*sweeps.blocks, host} if block.density.socket]
        self._stand_ins = [block.density.stand_in for block in sweeps.blocks if block.density.stand_in]
        self._bound: tuple[Emulators, Bound] | None = None

    @property
    def rng(self) -> np.random.Generator:
        return self._host.rng

    # A draw

    def draw(self, point: Point) -> Point:
        state = self._state(point)
        for each in self._stand_ins:
            each.show(state.stand_in)
        if self._host not in self._sweeps.blocks:
            self.use_solver()
            point = self._sweeps.draw(point)
            self._count_calls(state.phase)  # the host has reported already, and its chain may be put aside
            return point
        if state.tuner and self._host.tune:
            return self._tune(state, state.tuner, point)
        if state.tuner:
            point = self._freeze(state, state.tuner, point)
        kernel = state.kernel
        assert kernel
        self._prepare(kernel, point)
        point = kernel.draw(self, point, self._sweeps.members[SUBJECTS].sampler.draws, state.counts)
        state.handed = self._handed(None if kernel.is_exact else kernel.emulators, point)
        if kernel.is_exact:
            self.hold(point)
        return self._sweeps.settle(point)

    def _prepare(self, kernel: CorrectedScan, point: Point) -> None:
        """If another step has moved, groups may look for their terms again. Held outputs would show none."""
        may_look = any(m.port is None or m.port.reads_other_steps for m in self._sweeps.members)
        if kernel.emulators and (may_look or not kernel.is_exact):
            with suppress(SurrogateFailure), self.emulating(kernel.emulators):
                self._sweeps.prepare(point)
        if kernel.is_exact:
            self.hold(point)
            self._sweeps.prepare(point)

    def _handed(self, emulators: Emulators | None, point: Point) -> Sequence[Known]:
        """What the Deterministics get at a draw."""
        if not emulators:
            return self._solver.for_the_record(self.inputs_at(point))
        if not self._solver.tokens:
            return ()
        return self._solver.handed(self.inputs_at(point), self.predicted(emulators, point))

    def _state(self, point: Point) -> PopulationState:
        host = self._host
        if host.sampler and (state := host.sampler.population):
            self._solver.memory = state.memory
            return state
        saved, memory = host.saved, Memory(self._subjects)
        self._density.use_solver(memory)
        sampler = host.at_point(point, evaluates=False)
        assert host.plan.subjects
        sampler.population = state = PopulationState(memory, self._subjects.count)
        if saved:
            self._keep(state, self._restored(saved))
        else:
            stopped = host.plan.subjects.checkpoint.subjects
            earlier = self._unflattened(stopped).emulators if stopped.size else host.plan.earlier
            state.tuner = PopulationTuner(host.plan.subjects, earlier)
        return state

    def _unflattened(self, vector: np.ndarray) -> CorrectedScan:
        if (kernel := stored_population.unflatten(vector)).emulators and not self._subjects.fit(
            kernel.emulators
        ):
            raise ValueError(f"{self._host.plan.naming.title}: The solver is not that of the saved run.")
        return kernel

    def _restored(self, saved: Saved) -> CorrectedScan:
        assert self._host.sampler
        if (annex := saved.annexes["subjects"]).content is not None:
            return self._unflattened(annex.content)
        if annex.is_lost:
            self._host.sampler.monitor.note(
                [tuning.lost("set of emulators", annex.pieces, "make far more calls")]
            )
        return CorrectedScan(None)

    def _tune(self, state: PopulationState, tuner: PopulationTuner, point: Point) -> Point:
        try:
            with self.emulating(tuner.emulators):
                self._sweeps.prepare(point)
            point = self._look_for_modes(state, tuner, point)
            point = tuner.advance(self, point)
            is_early = tuner.is_emulating and not tuner.emulators  # interweaving can wait until it is free
            blocks = [i for i, each in enumerate(self._sweeps.members) if not (is_early and each.is_carrying)]
            with self.emulating(tuner.emulators):
                after = dart(self, self._sweeps.draw(point, blocks), tuner.peak_inputs)
        except SurrogateFailure as reason:
            if tuner.emulators and tuner.valid:  # they may have led it anywhere since
                point = self.mixed(point, tuner.valid, np.ones(self._subjects.count + 1, bool))
            tuner.give_up(reason)
            self._tell(tuner)
            return self._tune(state, tuner, point)
        state.handed = self._handed(tuner.emulators, after)
        tuner.note_draw(after, state.memory.solves)
        return after

    def _tell(self, tuner: PopulationTuner) -> None:
        assert self._host.sampler
        report = Report(0, np.zeros(0), emulator_failure=tuner.failure)
        self._host.sampler.monitor.note(tuning.emulator(report, self._host.plan.naming))

    def _valid(self, tuner: PopulationTuner, point: Point) -> Point:
        """A point near this one of the emulated posterior, which the true one could have reached too."""
        assert tuner.valid
        self.use_solver()
        if not (is_invalid := tuner.is_astray(self.log_densities(point))).any():
            return point
        mended = self.mixed(point, tuner.valid, np.r_[is_invalid[:-1], False])
        is_sound = not tuner.is_astray(self.log_densities(mended)).any()
        return mended if is_sound else self.mixed(point, tuner.valid, np.ones_like(is_invalid))

    def _freeze(self, state: PopulationState, tuner: PopulationTuner, point: Point) -> Point:
        """The chain has followed the emulated posterior, so it first makes a few draws that are not kept."""
        free: tuple[int, ...] = ()
        if emulators := tuner.emulators:
            self._solver.allow_for(emulators)
            with suppress(SurrogateFailure), self.emulating(emulators):
                free = self._free_blocks(point)
        self._keep(state, kernel := tuner.freeze(free))
        self._tell(tuner)
        if not kernel.is_exact:
            tuned = self._host.sampler and self._host.sampler.tuned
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
        """With true calls, if that is due. An emulator knows only the modes that it has been trained in."""
        own, done = self._host.sampler and self._host.sampler.tuner, state.searches
        if not (isinstance(own, TurnTuner) and (modes := own.group_modes)):
            return point
        due = _LATER * done[0] if done else _SEARCH_AT[not tuner.is_sound]
        if own.tuning.draws < due or len(done) > 1 or not tuner.can_search(self):
            return point
        point = self._valid(tuner, point) if tuner.emulators else point
        subject_modes.search(self, self._sweeps.blocks, modes, point, is_first=not done)
        done.append(own.tuning.draws)
        self._count_calls(Phase.SEARCH)
        tuner.peaks_have_moved(bool(peaks := own.metropolis.peaks), self._peak_inputs(point, peaks))
        return point

    def _peak_inputs(self, point: Point, peaks: Peaks | None) -> np.ndarray:
        """By rank. There are none unless other variables change the subjects' own inputs."""
        layout, is_own = self._host.layout, self._subjects.inputs.owner != NO_GROUP
        real = (name for name in self._subjects.names if np.asarray(point[name]).dtype.kind == "f")
        moved = point | {name: point[name] + 0.1 for name in real} | layout.unravel(layout.batch_at(point))
        if not peaks or self._solver.are_alike(self.inputs_at(point), self.inputs_at(moved))[is_own].all():
            return np.zeros(0)
        ranks = peaks.places.swapaxes(0, 1)[: peaks.counts.max()]
        return np.array([self.inputs_at(point | layout.unravel(x)) for x in ranks])

    def _count_calls(self, purpose: Phase) -> None:
        assert self._host.sampler
        self._host.sampler.account.count(self._density, purpose)

    def _keep(self, state: PopulationState, kernel: CorrectedScan) -> None:
        state.tuner, state.kernel = None, kernel
        if kernel.emulators:
            self._solver.allow_for(kernel.emulators)

    def _free_blocks(self, point: Point) -> tuple[int, ...]:
        def is_free(block: int) -> bool:
            after, inputs = point, self.inputs_at(point)
            for _ in range(_PROBES):
                after = self._sweeps.draw(after, [block], at_least_once=True)
            return bool(self._solver.are_alike(inputs, self.inputs_at(after)).all())

        self._sweeps.prepare(point)
        return tuple(filter(is_free, range(SUBJECTS + 1, self.size)))

    # For the kernel

    def _answer(self, emulators: Emulators) -> Bound:
        if not self._bound or self._bound[0] is not emulators:
            self._bound = emulators, emulators.answer()
        return self._bound[1]

    def _plug(self, answer: Bound) -> None:
        for block in self._blocks:
            assert block.density.socket
            block.density.socket.use(answer)
            block.density.context.forget()

    def use_solver(self) -> None:
        self._plug(self._density.true.answer)

    @contextmanager
    def emulating(self, emulators: Emulators | None) -> Iterator[None]:
        """With None, it uses the solver."""
        self._plug(self._answer(emulators) if emulators else self._density.true.answer)
        try:
            yield
        except NotIndependent as error:
            if not emulators:
                raise
            raise SurrogateFailure("it couples groups that are crossed with the subjects") from error
        except Exception as error:
            if not (emulators and is_from_model(error)):
                raise
            raise SurrogateFailure(
                f"its outputs made the model raise {type(error).__name__} ({error})"
            ) from error

    def hold(self, point: Point) -> None:
        self._plug(socket.given(self._solver.as_results(self._solver.hold(self.inputs_at(point)))))

    def is_held(self, point: Point) -> bool:
        held = self._solver.memory.held
        return bool(held and self._solver.are_alike(held.inputs, self.inputs_at(point)).all())

    def log_densities(self, point: Point) -> np.ndarray:
        host, layout = self._host, self._host.layout
        assert host.sampler
        host.show(point)
        return self._density.by_subject(host.sampler.chain, layout.batch_at(point))

    def sweep(self, point: Point, blocks: Sequence[int], is_reversible: bool) -> Point:
        """A reversible run makes no call, so it can afford more than tuning has measured."""
        if not is_reversible:
            return self._sweeps.draw(point, blocks)
        for i in blocks:
            mixture.draw_phase(self.rng, self._sweeps.members[i].chain.state)
        is_backward = self.rng.random() < 0.5
        for _ in range(_LONGER):
            point = self._sweeps.draw(point, blocks, is_backward, at_least_once=True)
        return point

    def step(self, point: Point, block: int) -> Point:
        return self._sweeps.blocks[block].turn(point, 1)

    def subjects_at(self, point: Point) -> tuple[Chain, Metropolis]:
        sampler = self._host.begin_turn(point)
        return sampler.chain, sampler.metropolis

    def peaks_at(self, point: Point, peak_inputs: np.ndarray) -> Peaks:
        def inputs_at(x: np.ndarray) -> np.ndarray:
            return self.inputs_at(point | self._host.layout.unravel(x))

        assert self._host.sampler
        peaks = self._host.sampler.metropolis.peaks
        assert peaks
        places = peaks.places.copy()
        for k, wanted in enumerate(peak_inputs):
            places[:, k] = placing.effects_for(wanted, self._subjects.inputs, inputs_at, places[:, k])
        return peaks._replace(places=places)

    def end_turn(self, point: Point, is_true: bool) -> Point:
        """Now and then, rows that were put together from several calls are compared with one fresh call."""
        if is_true and self._solver.memory.has_joint_calls and self._state(point).count_assembly():
            self._solver.forget()
        return self._host.after_turn(point)

    # For the tuner

    @property
    def features(self) -> int:
        return self._subjects.inputs.features

    @property
    def subjects(self) -> int:
        return self._subjects.count

    @property
    def calls_each(self) -> int:
        return self._subjects.calls_each

    def inputs_at(self, point: Point) -> np.ndarray:
        return self._subjects.inputs_at(point)

    def solve(self, points: Sequence[Point], is_venture: bool = False) -> list[tuple[np.ndarray, np.ndarray]]:
        found = []
        for point, solution in zip(
            points, self._solver.solve(list(map(self.inputs_at, points)), is_venture), strict=True
        ):
            self._plug(socket.given(self._solver.as_results(solution)))
            found.append((solution.outputs, self.log_densities(point)))
        return found

    def emulated(self, emulators: Emulators, points: Sequence[Point]) -> np.ndarray:
        with self.emulating(emulators):
            return np.array(list(map(self.log_densities, points)))

    def predicted(self, emulators: Emulators, point: Point) -> np.ndarray:
        answer, subjects = self._answer(emulators), self._subjects
        return socket.results(answer.address, answer.table, self.inputs_at(point), subjects.results)[
            : subjects.outputs
        ]

    def coordinates(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        layout = self._host.layout
        rest = (value for name, value in point.items() if name not in {slot.name for slot in layout.slots})
        return layout.batch_at(point), np.concatenate([np.zeros(0), *rest], axis=None)

    def stand_in_for(self, path: Sequence[Point]) -> np.ndarray:
        with suppress(np.linalg.LinAlgError):
            if self._stand_ins and np.isfinite(found := self._stand_ins[0].fitted(path)).all():
                return found
        return np.zeros(0)

    def spread(self, point: Point, centre: Point, factor: float, nudge: float) -> Point:
        real = [name for name in self._subjects.names if np.asarray(point[name]).dtype.kind == "f"]
        found = {name: centre[name] + factor * (point[name] - centre[name]) for name in real}
        for member in (each for each in self._sweeps.members if not each.is_carrying):
            S = member.sampler.metropolis.walk.S
            steps = member.block.layout.unravel((S @ self.rng.standard_normal((*S.shape[:2], 1)))[..., 0])
            found |= {name: found[name] + nudge * step for name, step in steps.items() if name in found}
        return point | {name: np.asarray(value, point[name].dtype) for name, value in found.items()}

    def flattened(self, emulators: Emulators, point: Point, power: float, count: int) -> list[Point]:
        assert self._host.sampler
        layout, S, found = self._host.layout, self._host.sampler.metropolis.walk.S, []
        with self.emulating(emulators), np.errstate(invalid="ignore"):
            x, heights = layout.batch_at(point), self.log_densities(point)[:-1]
            for step in range(1, 1 + count * (gap := 4 * layout.d)):
                y = x + (S @ self.rng.standard_normal((*x.shape, 1)))[..., 0] / (power * layout.d) ** 0.5
                new = self._density.by_subject(self._host.sampler.chain, y)[:-1]
                moves = power * (heights - new) < self.rng.exponential(size=len(x))
                x, heights = np.where(moves[:, None], y, x), np.where(moves, new, heights)
                found += [point | layout.unravel(x)] * (step % gap == 0)
        return found

    def at_peaks(self, point: Point, peak_inputs: np.ndarray, choices: np.ndarray) -> Point:
        assert self._host.sampler
        if not self._host.sampler.metropolis.peaks:
            return point
        peaks = self.peaks_at(point, peak_inputs)
        x, rows = self._host.layout.batch_at(point), np.arange(self._subjects.count)
        shifts = (
            peaks.places[rows, (choices * peaks.counts).astype(int)] - peaks.places[rows, peaks.labels(x)]
        )
        return point | self._host.layout.unravel(x + shifts)

    def mixed(self, point: Point, other: Point, is_other: np.ndarray) -> Point:
        layout = self._host.layout
        rest = {
            name: other[name] for member in self._sweeps.members for name in member.writes if is_other[-1]
        }
        x, y = (layout.batch_at(each) for each in (point, other))
        return point | rest | layout.unravel(np.where(is_other[:-1, None], y, x))

    def fit(self, wanted: np.ndarray, x: np.ndarray, y: np.ndarray, most: int | None = None) -> Emulators:
        solver, subjects = self._solver, self._subjects
        return fit.fit(
            subjects.inputs, solver.memory.owner, solver.call_of_output, wanted, x, y, subjects.count, most
        )
