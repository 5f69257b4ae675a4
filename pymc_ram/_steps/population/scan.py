"""The operations on a population's blocks that its kernel needs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..._internals.numba.routines import Bound
from ..._kernels.chain import Chain
from ..._kernels.darting import Peaks
from ..._kernels.groups import NotIndependent
from ..._kernels.metropolis import Metropolis
from ..._kernels.target import SurrogateFailure
from ..._model.layout import Point
from ..._model.population import placing, socket
from ..._model.population.density import SubjectDensity
from ..._process.errors import is_from_model
from ..._surrogate.members import Emulators
from ..block import Block
from ..sweeps import Sweeps


class PopulationScan:
    """Implements `Scan` of `_kernels/population.py`, where the methods are described.

    The `host` is the subjects' block, which makes the solver calls for all blocks.
    """

    def __init__(self, sweeps: Sweeps, host: Block) -> None:
        """`sweeps` may lack the host: in a chain's first draw, each later block joins and moves alone."""
        assert isinstance(host.density, SubjectDensity)
        self.sweeps, self.host, self.density, self.size = sweeps, host, host.density, len(sweeps.blocks)
        self.solver, self.population = host.density.solver, host.density.solver.subjects
        self._blocks = [block for block in {*sweeps.blocks, host} if block.density.socket]
        self._bound: tuple[Emulators, Bound] | None = None

    @property
    def rng(self) -> np.random.Generator:
        return self.host.rng

    def inputs_at(self, point: Point) -> np.ndarray:
        return self.population.inputs_at(point)

    def _answer(self, emulators: Emulators) -> Bound:
        if not self._bound or self._bound[0] is not emulators:
            self._bound = emulators, emulators.answer()
        return self._bound[1]

    def _plug(self, answer: Bound) -> None:
        """Make `answer` supply the solver's outputs to every block that reads them."""
        for block in self._blocks:
            assert block.density.socket
            block.density.socket.use(answer)
            block.density.context.forget()

    def use_solver(self) -> None:
        self._plug(self.density.true.bound)

    @contextmanager
    def emulating(self, emulators: Emulators | None) -> Iterator[None]:
        """Evaluate the blocks on the emulators, or on the solver if `emulators` is None.

        An error that emulated outputs cause in the model is raised as a `SurrogateFailure`.
        """
        self._plug(self._answer(emulators) if emulators else self.density.true.bound)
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
        self._plug(socket.given(self.solver.as_results(self.solver.hold(self.inputs_at(point)))))

    def is_held(self, point: Point) -> bool:
        held = self.solver.memory.held
        return bool(held and self.solver.are_alike(held.inputs, self.inputs_at(point)).all())

    def log_densities(self, point: Point) -> np.ndarray:
        host, layout = self.host, self.host.layout
        assert host.sampler
        host.show(point)
        return self.density.by_subject(host.sampler.chain, layout.batch_at(point))

    def sweep(
        self, point: Point, blocks: Sequence[int], is_backward: bool = False, at_least_once: bool = False
    ) -> Point:
        return self.sweeps.draw(point, blocks, is_backward, at_least_once)

    def chain_of(self, block: int) -> Chain:
        return self.sweeps.members[block].chain

    def step(self, point: Point, block: int) -> Point:
        return self.sweeps.blocks[block].turn(point, 1)

    def subjects_at(self, point: Point) -> tuple[Chain, Metropolis]:
        sampler = self.host.begin_turn(point)
        return sampler.chain, sampler.metropolis

    def peaks_at(self, point: Point, peak_inputs: np.ndarray) -> Peaks:
        def inputs_at(x: np.ndarray) -> np.ndarray:
            return self.inputs_at(point | self.host.layout.unravel(x))

        assert self.host.sampler
        peaks = self.host.sampler.metropolis.peaks
        assert peaks
        places = peaks.places.copy()
        for k, wanted in enumerate(peak_inputs):
            places[:, k] = placing.effects_for(wanted, self.population.inputs, inputs_at, places[:, k])
        return peaks._replace(places=places)

    def end_turn(self, point: Point, is_true: bool) -> Point:
        """Return the point after the subjects' turn.

        Outputs that were put together from several calls are now and then forgotten, so that they are checked
        against one fresh call.
        """
        if is_true and self.solver.memory.has_joint_calls and self.solver.memory.count_assembly():
            self.solver.forget()
        return self.host.after_turn(point)
