"""True calls of a population's solver. A subject's outputs are reused while its inputs are unchanged."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._blackbox.gate import Gate
from ..._blackbox.handover import Known
from ..._blackbox.ledger import Answer, OwnOp
from ..._blackbox.performer import name_of
from ..._kernels.groups import NO_GROUP
from ..._process import slow_calls
from ..._process.dispatch import Lost
from ..._surrogate.members import Emulators
from ..ownership import distance, owners_by_size
from .calls import inputs_of, runner
from .subjects import Subjects

_RECENT = 48  # solutions that are remembered, which is enough for one turn on the true solver
# A change by less than this share of an input's spread counts as none. An interweaving move that is meant to
# hold the input fixed changes it by less.
_UNIMPORTANT = 1e-6
_ROUNDING = 256 * float(np.finfo(np.float64).eps)  # the relative difference between two graphs of one input
_LONGEST_GAP = 32  # the most moves between two checks of a call for several subjects. It adds 1% more calls
_LEAK = 1e-6  # the share of its size by which an output may change, and still belong to no subject


class Solution(NamedTuple):
    """The inputs and outputs of all of the solver's calls at one point, each as one vector."""

    inputs: np.ndarray
    outputs: np.ndarray
    has_failed: np.ndarray  # for each output: whether its call raised an exception that was caught
    is_assembled: np.ndarray  # for each call: whether its outputs were pieced together from earlier calls


class SolutionLog:
    """One chain's recent solutions, and the subject that each output belongs to. It is plain data."""

    def __init__(self, subjects: Subjects) -> None:
        self.held: Solution | None = None  # the solution at the chain's point
        self.recent: list[Solution] = []
        # The tolerance within which each input counts as unchanged. Row 0 is absolute, and row 1 relative.
        self.slack = np.outer([0.0, _ROUNDING], np.ones(len(subjects.inputs.owner)))
        self.solves = 0  # solves of some or all subjects, since this count was last read

        # All outputs of a call for one subject belong to that subject. In a call for several subjects,
        # each output is watched, and gets its owner when it first changes.
        owner, call = subjects.inputs.owner, subjects.inputs.call
        owners = [np.unique(owner[(call == i) & (owner != NO_GROUP)]) for i in range(len(subjects.calls))]
        sizes = [each.sizes[1] for each in subjects.calls]
        self.owner = np.repeat([each[0] if len(each) == 1 else NO_GROUP for each in owners], sizes)
        self.is_watched = np.repeat([len(each) > 1 for each in owners], sizes)
        self.has_joint_calls, self.doubts = bool(self.is_watched.any()), 0
        self._assemblies = 0

    def count_assembly(self) -> bool:
        """Count a move whose outputs may be pieced together. Return whether to check them afresh."""
        self._assemblies += 1
        return self._assemblies.bit_count() == 1 or self._assemblies % _LONGEST_GAP == 0


class PopulationSolver:
    """Calls the true solver through one block's gate, for each of that block's chains in turn."""

    def __init__(self, subjects: Subjects, gate: Gate, recorded: Sequence[OwnOp]) -> None:
        """`recorded` are the Ops that the model's Deterministics call."""
        self.subjects, self._gate, self.memory = subjects, gate, SolutionLog(subjects)
        self._runners, tokens = [runner(call, gate) for call in subjects.calls], {op.token for op in recorded}
        nodes = enumerate(call.node for call in subjects.calls)
        self._recorded = {i: node for i, node in nodes if node and getattr(node.op, "token", None) in tokens}
        ends = np.cumsum([(0, 0), *(call.sizes for call in subjects.calls)], axis=0).T.tolist()
        self._inputs, self._outputs = (list(map(slice, each, each[1:])) for each in ends)
        self.call_of_output = np.repeat(np.arange(len(self._runners)), np.diff(ends[1]))
        self._is_single = np.array([not self.memory.is_watched[part].any() for part in self._outputs])
        # These identify the functions whose results are handed over to the Deterministics.
        self.tokens = {node.op.token for node in self._recorded.values()}
        # Whether to assume that, in a call for several subjects, none affects the outputs of another.
        self.trusts_rows = True

    def results(self, inputs: np.ndarray) -> np.ndarray:
        return self.as_results(self.solve([inputs])[0])

    def as_results(self, solution: Solution) -> np.ndarray:
        """Return the results of the `Solve` Op for a solution.

        The term of a subject whose call has failed is NaN, in case the model would hide its NaN outputs.
        """
        terms = np.zeros(self.subjects.count + 1)
        terms[self.memory.owner[solution.has_failed]] = np.nan
        return np.r_[solution.outputs, terms]

    def hold(self, inputs: np.ndarray) -> Solution:
        """Solve at the inputs of the chain's own point. Keep that solution, and forget the others."""
        (self.memory.held,), self.memory.recent = self.solve([inputs]), []
        return self.memory.held

    def forget(self) -> None:
        self.memory.held, self.memory.recent = None, []

    def allow_for(self, emulators: Emulators | None) -> None:
        """Set each input's tolerance from the width of the region in which any emulators were fitted."""
        slack, is_log = (_UNIMPORTANT * emulators.spreads, emulators.is_log) if emulators else (0.0, 0)
        self.memory.slack[0] = slack * (is_log == 0)
        self.memory.slack[1] = np.maximum(slack * is_log, _ROUNDING)

    def are_alike(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Whether each input agrees within its tolerance. Each block's graph rounds in its own way."""
        with np.errstate(invalid="ignore"):
            near = np.abs(first - second) <= self.memory.slack[0] + self.memory.slack[1] * np.abs(first)
        return np.asarray(near | (first == second) | (np.isnan(first) & np.isnan(second)))

    def solve(self, points: Sequence[np.ndarray], is_venture: bool = False) -> list[Solution]:
        """Return the solution for each vector of inputs, making the calls as one batch if possible.

        `is_venture` marks exploratory points that no chain need visit. A call that raises there counts as
        failed, and its exception is not passed on.
        """
        memory, (solutions, missing) = self.memory, zip(*map(self._recall, points), strict=True)
        wanted = [(solution, i) for solution, own in zip(solutions, missing, strict=True) for i in own]
        with slow_calls.watching() if is_venture else nullcontext():
            self._make(wanted, is_venture)
        for solution, own in zip(solutions, missing, strict=True):
            self._watch(solution, own)
            memory.held, memory.recent = memory.held or solution, [solution, *memory.recent[: _RECENT - 1]]
            memory.solves += bool(own)
        return list(solutions)

    def _recall(self, inputs: np.ndarray) -> tuple[Solution, list[int]]:
        """Return a solution filled with the outputs that are known, and the indices of the calls to be made.

        A *row* is one subject's part in one call. Each call has a last row for what all subjects share.
        """
        memory, size = self.memory, len(self.call_of_output)
        found = Solution(
            inputs, np.full(size, np.nan), np.zeros(size, bool), np.zeros(len(self._runners), bool)
        )
        is_missing = np.ones((len(self._runners), self.subjects.count + 1), bool)
        known = list(filter(None, [memory.held, *memory.recent]))
        changes = ~self.are_alike(
            inputs, np.reshape([each.inputs for each in known], (len(known), len(inputs)))
        )
        for i in np.argsort(changes.sum(axis=1), kind="stable"):
            holds = is_missing & self._rows_that_hold(known[i], changes[i])
            is_part = holds.any(axis=1) & (known[i].is_assembled | ~holds.all(axis=1))
            found.is_assembled[is_part] = True
            own = holds[self.call_of_output, memory.owner]
            found.outputs[own], found.has_failed[own] = known[i].outputs[own], known[i].has_failed[own]
            if not (is_missing := is_missing & ~holds).any():
                break
        return found, np.flatnonzero(is_missing.any(axis=1)).tolist()

    def _rows_that_hold(self, known: Solution, has_changed: np.ndarray) -> np.ndarray:
        """Return which rows of a known solution the changed inputs leave valid, by call and subject.

        A call that has failed is reused only as a whole, since any of its subjects may have caused the
        failure.
        """
        inputs, changed = self.subjects.inputs, np.zeros((len(self._runners), self.subjects.count + 1), bool)
        changed[inputs.call[has_changed], inputs.owner[has_changed]] = True
        is_whole = self._is_single | (not self.trusts_rows)
        is_whole[self.call_of_output[known.has_failed]] = True
        return np.asarray(~(changed | np.where(is_whole, changed.any(axis=1), changed[:, NO_GROUP])[:, None]))

    def _make(self, wanted: Sequence[tuple[Solution, int]], is_venture: bool = False) -> None:
        """Make the calls, each given as a solution and a call's index, and write their outputs in place."""
        has_failed = self._gate.ledger.has_failed
        before = has_failed.copy()

        def make(index: np.ndarray | int) -> None:
            (solution, i), has_failed[0] = wanted[int(index)], 0
            call, part = self.subjects.calls[i], self._outputs[i]
            outputs = self._runners[i](call.arguments(solution.inputs[self._inputs[i]]))
            if not has_failed[0] and (shapes := tuple(map(np.shape, outputs))) != call.outputs:
                raise ValueError(
                    f"{name_of(call.part.outputs[0].owner.op)} returned arrays of shapes {shapes}, and "
                    f"earlier of {call.outputs}. To emulate it they must stay the same: return NaN where it "
                    "fails, or pass emulate=False."
                )
            solution.has_failed[part], solution.is_assembled[i] = has_failed[0], False
            solution.outputs[part] = np.nan if has_failed[0] else np.concatenate(outputs, axis=None)

        try:
            with self._gate.fetching(make, np.arange(len(wanted))):
                for index, (solution, i) in enumerate(wanted):
                    try:
                        make(index)
                    except Exception as error:
                        if isinstance(error, Lost):  # the call killed every worker that it was sent to
                            self._gate.ledger.failures.add(
                                "a call", Answer([], f"ChildProcessError: {error}")
                            )
                        elif not is_venture:
                            raise
                        part = self._outputs[i]
                        solution.has_failed[part], solution.outputs[part] = True, np.nan
        finally:
            has_failed[:] = before

    def _watch(self, new: Solution, made: Sequence[int]) -> None:
        """Find the subjects of the outputs that have changed for the first time.

        If shared inputs have changed too, no decision depends on the result, so the search is made only on
        the 1st, 2nd, 4th, ... such occasion.
        """
        memory, inputs = self.memory, self.subjects.inputs
        if not (made and (old := memory.held) and memory.is_watched.any()):
            return
        with np.errstate(invalid="ignore"):
            has_responded = distance(new.outputs, old.outputs) > _LEAK * np.nan_to_num(np.abs(old.outputs))
        has_responded &= memory.is_watched & ~new.has_failed & ~old.has_failed
        is_shared = inputs.owner == NO_GROUP
        for i in (i for i in made if has_responded[self._outputs[i]].any()):
            part, own = self._outputs[i], self._inputs[i]
            if np.isnan(new.outputs[part]).all():  # one subject's failure has spoiled all outputs
                continue
            is_sure = (self.are_alike(new.inputs, old.inputs) | ~is_shared)[own].all()
            memory.doubts += not is_sure
            if is_sure or memory.doubts.bit_count() == 1:
                there = new.outputs[part] if is_sure else None
                owner = owners_by_size(
                    partial(self._mixed, i, old, new), self.subjects.count, old.outputs[part], there
                )
                is_new = memory.is_watched[part] & (owner >= 0)
                memory.owner[part][is_new], memory.is_watched[part][is_new] = owner[is_new], False
                # An output that changed but got no owner is a leak between subjects, which is judged later.
                memory.is_watched[part] &= ~(has_responded[part] & is_sure)

    def _mixed(self, i: int, old: Solution, new: Solution, is_moved: np.ndarray) -> np.ndarray:
        """Make call `i` with the new inputs for the subjects in `is_moved`, and the old ones for the rest."""
        inputs = np.where(np.r_[is_moved, False][self.subjects.inputs.owner], new.inputs, old.inputs)
        self._make([(mixed := Solution(inputs, *map(np.copy, old[1:])), i)])
        return np.asarray(mixed.outputs[self._outputs[i]])

    def for_the_record(self, inputs: np.ndarray) -> list[Known]:
        """Hold the solution at the chain's point, and return the calls that the Deterministics will ask for.

        A solution that was pieced together is solved afresh, since a Deterministic may read an output that
        depends on several subjects, such as a mean.
        """
        solution = self.hold(inputs)
        if self.tokens and solution.is_assembled.any():
            self.forget()
            solution = self.hold(inputs)
        return self.handed(inputs, solution.outputs)

    def handed(self, inputs: np.ndarray, outputs: np.ndarray) -> list[Known]:
        """The calls that the model's Deterministics will ask for."""
        found = []
        for i, node in self._recorded.items():
            call = self.subjects.calls[i]
            given = inputs_of(node, call.arguments(inputs[self._inputs[i]]))
            found.append(Known(node.op.token, given, call.results(outputs[self._outputs[i]])))
        return found
