"""What one chain stores about a population's solver and its emulators."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._adaptation.checkpoint import Checkpoint
from ..._adaptation.population import PopulationTuner
from ..._adaptation.report import Phase
from ..._blackbox.handover import Known
from ..._diagnostics import counts
from ..._diagnostics.monitor import Finding
from ..._diagnostics.naming import Naming
from ..._kernels.chain import Correction
from ..._kernels.population import CorrectedScan, Counts
from ..._kernels.state import MEMBER
from ..._model.population.solver import SolutionLog
from ..._results import stored_population
from ..._results.codec import Tree, encode

_ADVICE = "Raise `tune`, so that the emulators train for longer, or pass emulate=False."


class PopulationState:
    """A chain's recent solutions, its counts, and its tuner or, after tuning, its kernel.

    The sampler of the subjects' block holds this state.
    """

    def __init__(self, memory: SolutionLog, subjects: int) -> None:
        self.memory, self.counts = memory, Counts(subjects)
        self.tuner: PopulationTuner | None = None
        self.kernel: CorrectedScan | None = None
        self.handed: Sequence[Known] = ()  # the outputs at the latest draw, for the Deterministics
        self.searches: list[int] = []  # the draws at which the subjects' modes were searched for

    @property
    def phase(self) -> Phase:
        return self.tuner.phase if self.tuner else Phase.DRAWING

    @property
    def is_emulating(self) -> bool:
        return self.tuner.is_emulating if self.tuner else bool(self.kernel and self.kernel.emulators)

    @property
    def stand_in(self) -> np.ndarray:
        source = self.tuner or self.kernel
        assert source
        return source.stand_in

    def forget_counts(self) -> None:
        self.counts = Counts(len(self.counts.strays))

    def end_draw(self) -> tuple[int, list[Correction]]:
        """Return and clear the draw's number of solves, and the emulated proposals that those have judged."""
        found, self.memory.solves, self.counts.corrections = (
            (self.memory.solves, self.counts.corrections),
            0,
            [],
        )
        return found

    def annexes(self) -> dict[str, Tree]:
        if not ((kernel := self.kernel) and (kernel.emulators or len(kernel.peak_inputs))):
            return {}
        return {"subjects": stored_population.annex_of(kernel)}

    def added_to(self, checkpoint: Checkpoint) -> Checkpoint:
        if not ((source := self.tuner or self.kernel) and source.emulators):
            return checkpoint
        return checkpoint._replace(
            subjects=encode(stored_population.annex_of(CorrectedScan(source.emulators)))
        )

    def findings(self, naming: Naming) -> Iterator[Finding]:
        own, members = self.counts, np.zeros((2, len(self.counts.strays)), MEMBER)
        members["iterations"][0], members["moves"][0], members["invalid"][0] = (
            own.judged,
            own.judged,
            own.invalid,
        )
        yield from counts.proposals(members[0], members[1], naming)
        yield from counts.undervalued(int(own.strays.max()), own.judged, _ADVICE)
