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
from .._internals.pytensor import stored
from .._kernels.chain import Chain
from .._kernels.domain import redraw_fractions
from .._model import replay
from .._model.block import BlockDensity
from .._model.context import Watch
from .._model.layout import Point
from .._model.link import Link
from .._model.population.density import SubjectDensity
from .._process import pymc_workers
from .._results.record import Header, Saved
from .._surrogate import member_fits
from .plan import Plan
from .sampler import Sampler
from .statistics import Statistics

# Rough costs, by which a Gibbs scan shares out its turns. The unit is one element of a compiled log density.
_EVALUATION = 100  # the overhead of one evaluation
_PYTHON_CALL = 1_000_000  # an evaluation that calls the user's Python
_COORDINATE = 20  # a proposal for one coordinate of a group
_OUTPUT = 20  # one emulated output
_TOKENS: WeakKeyDictionary[Model, str] = WeakKeyDictionary()


class Membership(NamedTuple):
    """A block's model, in a form that can be sent to any process: a unique token and the variables' names."""

    token: str
    variables: Sequence[str]

    @classmethod
    def of(cls, model: Model) -> "Membership":
        names = [model.values_to_rvs[value].name for value in model.value_vars]
        return cls(_TOKENS.setdefault(model, uuid.uuid4().hex), names)


class Block:
    """A set of variables that one step samples, with their compiled log density and the current `Sampler`.

    One block serves all chains in turn. It makes a chain's sampler at the first draw, because only then does
    PyMC pass the starting point.
    """

    rng: np.random.Generator

    def __init__(
        self, plan: Plan, density: BlockDensity, header: Header, others: Mapping[str, SharedVariable],
        membership: Membership,
    ) -> None:  # fmt: skip
        self.plan, self.density, self.header, self.layout = plan, density, header, density.layout
        self.others, self.membership = others, membership
        self.tune = True
        self.sampler: Sampler | None = None
        # A saved state to restore. It waits here until the scan has joined the block to a population's
        # solver.
        self.saved: Saved | None = None
        self.foreign: Sequence[str] = ()  # the variables that no step of this package moves

    @cached_property
    def link(self) -> Link | None:
        return Link.of(self.density, self.others)

    @cached_property
    def data(self) -> Watch:
        """The shared variables that the density reads, other than the values of other blocks."""
        return Watch([v for v in self.density.context.watch.variables if v not in self.others.values()])

    @property
    def functions(self) -> list[str]:
        """The names of the user's Python functions."""
        return [op.name for op in self.density.gate.ops]

    @property
    def cost(self) -> float:
        """The rough cost of one iteration, in elements of a compiled log density."""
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
        self.density.gate.log.clear()
        if self.functions:
            pymc_workers.watch_pymc_worker(self.functions)

    def _new_sampler(self, x: np.ndarray, rng: np.random.Generator) -> Sampler:
        (sampler := Sampler(self.plan, self.header, x, self.density)).connect(self.density, rng)
        return sampler

    def _spare(self, point: Point) -> Sampler:
        """Return an unstarted sampler at the point, which belongs to none of the run's chains."""
        self.show(point)
        return self._new_sampler(self.layout.batch_at(point), np.random.default_rng(0))

    def chain_aside(self, point: Point) -> Chain:
        """Return an extra chain started at the point. Its calls count toward the block's own chain."""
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
            member_fits.compile_early()
        elif self.functions:
            replay.compile_early()
        elif self.plan.searches:
            replay.Sums(self.density.is_prior, self.density.extent.ceiling).stages(spare.chain)
        if (self.plan.given.take_turns or not self.others) and self.link:
            self.link.compile_early(spare.chain, point)

    def log_density(self, point: Point) -> float:
        """Return the sum of the block's terms at any point, without moving the block's chain."""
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
        """Continue the chain of a `sampler` that has just been set through `sampling_state`."""
        if self.sampler:
            self.show(point)
            self.sampler.connect(self.density, self.rng)
            self.density.take_over(self.sampler.chain)

    def economise(self, economy: Economy) -> None:
        """Set the run's budget and batch size for the chains that begin from now on."""
        self.plan = self.plan.economised(economy)

    def freeze(self) -> None:
        """End tuning now. Otherwise it ends at the first kept draw."""
        # The subjects' block of a population can be frozen only by its whole scan.
        if self.sampler and self.sampler.tuner and not self.plan.subjects:
            self.sampler.freeze()

    def review(self) -> tuple[Message | None, bool]:
        """Check the chain now. Return any new warning, and whether more draws may well bring another."""
        if not self.sampler:
            return None, False
        self.sampler.check()
        return self.sampler.monitor.message(), self.sampler.monitor.is_in_doubt

    def best(self, point: Point) -> tuple[float, Point]:
        """Return the highest log density seen in tuning, and its point.

        Log densities are comparable only if one block without groups holds every variable. Otherwise return
        -inf and the given point.
        """
        is_whole = len(self.layout.slots) == len(self.membership.variables) and not self.layout.groups
        if not (self.sampler and is_whole and self.sampler.best.lp > -np.inf):
            return -np.inf, point
        return self.sampler.best.lp, self.layout.unravel(self.sampler.best.x[None])

    # One draw

    def show(self, point: Point) -> None:
        """Give the log density the point's values of the variables outside the block."""
        for name, shared in self.others.items():
            if stored(shared) is not point[name]:
                shared.set_value(point[name], borrow=True)

    def at(self, flat: np.ndarray) -> Sampler:
        """Return the sampler at this position: started, connected, moved or frozen as needed."""
        layout, sampler = self.layout, self.sampler
        if sampler is None:
            sampler = self._begin(layout.to_batch(flat))
        else:
            if not sampler.chain.is_connected(self.rng):  # `sampling_state` was set
                sampler.connect(self.density, self.rng)
            # Compare in the variables' own precision, since the chain's x may keep more digits.
            if flat.tobytes() != layout.from_batch(sampler.chain.state.x).tobytes():
                self._relocate(sampler, layout.to_batch(flat))
        if sampler.tuner and not self.tune:
            sampler.freeze()
        return sampler

    def _relocate(self, sampler: Sampler, x: np.ndarray) -> None:
        domain, chain = sampler.metropolis.domain, sampler.chain
        chain.state.x[: len(x)] = domain.wrapped(x) if len(domain.circles) else x
        if self.plan.given.take_turns:
            chain.density_version = -1  # the new point is then evaluated once, when it is needed
        elif not sampler.is_approximate:
            self.density.relocate(chain)

    def draw(self, flat: np.ndarray) -> tuple[np.ndarray, Statistics]:
        """Run all of a draw's iterations in one turn. Return the new position and the statistics."""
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
        """Return the model's point after a turn that began at `point`."""
        assert self.sampler
        chain, before = self.sampler.chain, self.layout.batch_at(point)
        # Check the groups' independence now. Once other blocks have moved, an error would no longer show.
        if self.layout.groups:
            self.density.end_draw(chain, is_kept=not self.sampler.tuner)
        if (x := chain.state.x).tobytes() == before.tobytes():
            return point
        chain.travel += np.square(x - before)
        return {**point, **self.layout.unravel(x), **self.density.carried(x)}

    def end_turns(self, point: Point, is_there: bool) -> Statistics:
        """End a draw made of turns, and return its statistics.

        `is_there`: the chain is already at `point`.
        """
        sampler = self.sampler if is_there else self.at_point(point, evaluates=not self.plan.naming.carried)
        assert sampler
        if isinstance(sampler.tuner, TurnTuner):
            sampler.tuner.note_draws(point, 1)
        return sampler.end_draw(self.density.total(sampler.chain))
