"""A block of variables: its compiled log density, and the chain that it is running."""

import uuid
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pymc import Model
from pytensor.compile import SharedVariable

from .._adaptation.options import Economy
from .._adaptation.turns import TurnTuner
from .._diagnostics.monitor import Message
from .._kernels.chain import Chain
from .._kernels.domain import redraw_fractions
from .._model import replay
from .._model.block import BlockDensity
from .._model.layout import Point
from .._model.link import Link
from .._model.population.density import SubjectDensity
from .._process import pymc_workers
from .._results.record import Header, Saved
from .._surrogate.subjects import emulator
from .plan import Plan
from .sampler import Sampler
from .statistics import Statistics

# In elements of a compiled log density: the costs of an evaluation and a call, and then of a proposal for
# one coordinate of a group and of one emulated output.
_EVALUATION, _PYTHON_CALL, _COORDINATE, _OUTPUT = 100, 1_000_000, 20, 20
_TOKENS: WeakKeyDictionary[Model, str] = WeakKeyDictionary()


class Membership(NamedTuple):
    """What a block knows of its model, in any process."""

    token: str
    variables: Sequence[str]

    @classmethod
    def of(cls, model: Model) -> "Membership":
        names = [model.values_to_rvs[value].name for value in model.value_vars]
        return cls(_TOKENS.setdefault(model, uuid.uuid4().hex), names)


class Block:
    """One block serves all chains in turn. A chain begins at its first draw, which brings its first point."""

    rng: np.random.Generator

    def __init__(
        self, plan: Plan, density: BlockDensity, header: Header, others: Mapping[str, SharedVariable],
        membership: Membership,
    ) -> None:  # fmt: skip
        self.plan, self.density, self.header, self.layout = plan, density, header, density.layout
        self.others, self.membership = others, membership
        self.tune = True
        self.sampler: Sampler | None = None
        self.saved: Saved | None = (
            None  # to be restored, once its scan has joined it to a population's solver
        )
        self.foreign: Sequence[str] = ()  # the variables that no step of ours moves

    @cached_property
    def link(self) -> Link | None:
        return Link.of(self.density, self.others)

    @property
    def functions(self) -> list[str]:
        """The names of the user's Python functions."""
        return [op.name for op in self.density.gate.ops]

    @property
    def cost(self) -> float:
        """Of one iteration."""
        if self.density.feeders.has_boxes:
            return _PYTHON_CALL
        emulated = (
            _OUTPUT * socket.size
            if (socket := self.density.socket) and self.density.feeders.has_subjects
            else 0
        )
        return (
            _EVALUATION
            + self.density.size
            + _COORDINATE * self.layout.size * bool(self.layout.groups)
            + emulated
        )

    # Between chains

    def begin_chain(self, rng: np.random.Generator) -> None:
        self.rng, self.tune, self.sampler, self.saved, self.foreign = rng, True, None, None, ()
        self.density.gate.ledger.begin_chain()
        if self.functions:
            pymc_workers.watch_pymc_worker(self.functions)

    def _new_sampler(self, x: np.ndarray, rng: np.random.Generator) -> Sampler:
        (sampler := Sampler(self.plan, self.header, x, self.density)).connect(self.density, rng)
        return sampler

    def _spare(self, point: Point) -> Sampler:
        """It belongs to no chain, and has not started."""
        self.show(point)
        return self._new_sampler(self.layout.batch_at(point), np.random.default_rng(0))

    def chain_aside(self, point: Point) -> Chain:
        """One more, which has started there. Its calls count as those of the block's own chain."""
        self.show(point)
        (chain := Chain(self.layout.batch_at(point))).connect(self.density, self.rng)
        self.density.start(chain)
        return chain

    def prepare(self, point: Point) -> None:
        """Compile before any fork, and raise what would otherwise be raised at the first draw."""
        spare = self._spare(point)
        self.density.check_early(spare.chain)
        self.plan.tuner(spare.chain, spare.best).compile()
        if self.plan.subjects:
            emulator.compile_early()
        elif self.functions or self.plan.searches:
            replay.compile_early()
        if self.plan.given.take_turns and self.link:
            self.link.compile_early(spare.chain, point)

    def log_density(self, point: Point) -> float:
        """The sum of the block's terms at any point, apart from any chain."""
        if isinstance(self.density, SubjectDensity):
            self.density.use_solver()
        self.density.start(chain := self._spare(point).chain)
        return self.density.total(chain)

    def restore(self, saved: Saved, point: Point) -> None:
        self.show(point)
        self.saved = saved
        if not self.density.socket:
            self._begin(saved.x)

    def _begin(self, x: np.ndarray) -> Sampler:
        saved, self.saved, sampler = self.saved, None, self._new_sampler(x, self.rng)
        if saved:
            sampler.restore(saved)
        else:
            sampler.start()
        self.sampler = sampler
        return sampler

    def take_over(self, point: Point) -> None:
        """Go on from a `sampler` that has just been set."""
        if self.sampler:
            self.show(point)
            self.sampler.connect(self.density, self.rng)
            self.density.take_over(self.sampler.chain)

    def economise(self, economy: Economy) -> None:
        """For the chains that begin from now on."""
        self.plan = self.plan.economised(economy)

    def freeze(self) -> None:
        """Before the first kept draw would do so."""
        if self.sampler and self.sampler.tuner and not self.plan.subjects:  # that takes the whole scan
            self.sampler.freeze()

    def review(self) -> tuple[Message | None, bool]:
        """Check the chain now. Return any new warning, and whether more draws may well bring another."""
        if not self.sampler:
            return None, False
        self.sampler.check()
        return self.sampler.monitor.message(), self.sampler.monitor.is_in_doubt

    def best(self, point: Point) -> tuple[float, Point]:
        """The best point of tuning. Log densities compare only in a single block, so otherwise this one."""
        is_whole = len(self.layout.slots) == len(self.membership.variables) and not self.layout.groups
        if not (self.sampler and is_whole and self.sampler.best.lp > -np.inf):
            return -np.inf, point
        return self.sampler.best.lp, self.layout.unravel(self.sampler.best.x[None])

    # One draw

    def show(self, point: Point) -> None:
        for name, shared in self.others.items():
            if shared.container.data is not point[name]:
                shared.set_value(point[name], borrow=True)

    def at(self, flat: np.ndarray) -> Sampler:
        """The sampler at this position: started, connected, moved or frozen if that is due."""
        layout, sampler = self.layout, self.sampler
        if sampler is None:
            sampler = self._begin(layout.to_batch(flat))
        else:
            if not sampler.chain.is_connected(self.rng):  # `sampling_state` was set
                sampler.connect(self.density, self.rng)
            if flat.tobytes() != layout.from_batch(sampler.chain.state.x).tobytes():  # x keeps more digits
                self._relocate(sampler, layout.to_batch(flat))
        if sampler.tuner and not self.tune:
            sampler.freeze()
        return sampler

    def _relocate(self, sampler: Sampler, x: np.ndarray) -> None:
        domain, chain = sampler.metropolis.domain, sampler.chain
        chain.state.x[: len(x)] = domain.wrapped(x) if len(domain.circles) else x
        if self.plan.given.take_turns:
            chain.density_version = -1  # so that it is evaluated once, when it is needed
        elif not sampler.is_approximate:
            self.density.relocate(chain)

    def draw(self, flat: np.ndarray) -> tuple[np.ndarray, Statistics]:
        """All of a draw's iterations, in one turn."""
        sampler = self.at(flat)
        sampler.foreign = self.foreign
        redraw_fractions(self.rng, sampler.chain.state, self.layout.is_label)
        sampler.move(sampler.share.iterations)
        statistics = sampler.end_draw()
        return self.layout.from_batch(sampler.chain.state.x), statistics

    # Several turns in a draw

    def at_point(self, point: Point, evaluates: bool) -> Sampler:
        self.show(point)
        sampler = self.at(self.layout.ravel(point).data)
        if evaluates:
            self.density.catch_up(sampler.chain)
        return sampler

    def begin_turn(self, point: Point) -> Sampler:
        sampler = self.at_point(point, evaluates=True)
        redraw_fractions(self.rng, sampler.chain.state, self.layout.is_label)
        return sampler

    def turn(self, point: Point, iterations: int) -> Point:
        self.begin_turn(point).move(iterations)
        return self.after_turn(point)

    def after_turn(self, point: Point) -> Point:
        """Where the turn that began at this point has led."""
        assert self.sampler
        chain, before = self.sampler.chain, self.layout.batch_at(point)
        if self.layout.groups:  # once the others have moved, nothing would show what the sweeps got wrong
            self.density.end_draw(chain, is_kept=not self.sampler.tuner)
        if (x := chain.state.x).tobytes() == before.tobytes():
            return point
        chain.travel += np.square(x - before)
        return {**point, **self.layout.unravel(x), **self.density.carried(x)}

    def end_turns(self, point: Point, is_there: bool) -> Statistics:
        """`is_there`: the chain has been brought to the point already."""
        sampler = self.sampler if is_there else self.at_point(point, evaluates=not self.plan.naming.carried)
        assert sampler
        if isinstance(sampler.tuner, TurnTuner):
            sampler.tuner.note_draw(point)
        return sampler.end_draw(self.density.total(sampler.chain))
