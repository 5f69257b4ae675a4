"""One chain: its state, joined to a density and a random generator."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._internals.numba.routines import Bound, Program
from . import groups, target, tempering
from .groups import Ownership, Unowned
from .necks import Frames
from .state import State
from .target import Target
from .tempering import Ladder
from .trace import Trace

_MOST_PROGRAMS = 16  # a chain empties its cache of bound programs when that holds more


@dataclass
class Stages:
    """The compiled routines of one iteration, in their order."""

    propose: list[Bound] = field(default_factory=list)
    confine: list[Bound] = field(default_factory=list)
    evaluate: list[Bound] = field(default_factory=list)
    decide: list[Bound] = field(default_factory=list)
    record: list[Bound] = field(default_factory=list)  # these see x, y and the decision
    move: list[Bound] = field(default_factory=list)
    settle: list[Bound] = field(default_factory=list)


class Correction(NamedTuple):
    """What became of one proposal that was made on a surrogate."""

    alpha: float
    shortfall: float  # the true log density less the surrogate's, where the chain stood
    surrogate_lp: float = np.nan  # the surrogate's log density at the proposal
    lp: float = np.nan  # the true log density at the proposal


class Evaluation(NamedTuple):
    """A point and its log density."""

    x: np.ndarray
    lp: float
    notes: Any = None  # whatever else the density would otherwise have to find again, should x be kept
    sums: tuple[float, float] | None = None  # the sums of the ordinary terms and of the huge terms, if known

    @property
    def parts(self) -> tuple[float, float]:
        return self.sums or (self.lp, 0.0)


class Run(NamedTuple):
    """A request for `iterations` of the stages that `build` returns. The chain caches those under `key`."""

    key: Hashable
    build: Callable[["Chain"], Stages]
    iterations: int


class Chain:
    """All that changes as one Markov chain runs, and the compiled programs that move it.

    A copy or an unpickled chain must be connected again, since addresses mean nothing elsewhere.
    """

    def __init__(self, x: np.ndarray, ladder: Ladder | None = None) -> None:
        self.state, self.ladder = State.at(x), ladder
        self.ownership: Ownership | None = None
        self.trace: Trace | None = None
        self.follows_priors = False  # whether a kernel adds the moves into necks, if the density has frames
        self.evaluations = 0  # since they were last read
        self.origin = self.state.x.copy()  # in a Gibbs scan: the point at which its turn began
        self.travel = np.zeros_like(self.origin)  # by coordinate: the sum of its turns' squared moves
        self.deferred: list[Run] | None = None  # if a list, `iterate` adds its runs here for a scan to make
        self.walkers: Any = None  # if set, tuning's `Walkers` make the iterations, in batches
        self.ahead: dict[int, dict[bytes, Evaluation]] = {}  # prefetched proposals, by iteration and point

        self.is_behind = False
        """The data or other blocks may have changed. The chain then catches up before it next moves."""
        self.checksum = 0  # of the density's data: shows whether a copied chain's values still hold
        self.calls_each = 1  # calls of the user's functions in one evaluation
        self.notes: Any = None  # whatever else the density keeps for this chain

        # With a surrogate:
        self.surrogate: Chain | None = None  # the chain that makes its proposals
        self.corrections: list[Correction] = []  # since they were last read
        self.turn = 0  # counts the moves so far, and so sets which kind comes next
        self.queue: list[tuple[Evaluation, Correction]] = []  # draws that were made together
        self._taken: Evaluation | None = None

    def connect(self, density: "Density", rng: np.random.Generator) -> None:
        self.density, self.rng = density, rng
        # The version of the density under which the chain's log densities were found, or -1 for none. Each
        # density counts its own versions.
        self.density_version = -1
        self._programs: dict[Hashable, tuple[Program, int]] = {}
        self._bound_to: tuple[object, ...] = (None,) * 5

    def is_connected(self, rng: np.random.Generator) -> bool:
        return vars(self).get("rng") is rng

    def __getstate__(self) -> dict[str, object]:
        left_out = "density", "density_version", "rng", "_programs", "_bound_to"
        return {name: value for name, value in vars(self).items() if name not in left_out}

    # Moving

    def catch_up(self) -> None:
        if self.is_behind:
            self.is_behind = False
            self.density.catch_up(self)

    def iterate(self, key: Hashable, build: Callable[["Chain"], Stages], iterations: int) -> None:
        """Run iterations of the stages that `build` returns, or queue them if a scan is collecting runs."""
        if self.deferred is not None:
            self.deferred.append(Run(key, build, iterations))
            return
        self.catch_up()
        if self.walkers:
            self.walkers.run(self, key, build, iterations)
        else:
            self.run(key, build, iterations)

    def run(
        self, key: Hashable, build: Callable[["Chain"], Stages], iterations: int, is_proposed: bool = False
    ) -> None:
        """Run the iterations now. With `is_proposed`, the first one takes the present y as its proposal."""
        cost = len(self.ladder.betas) if self.ladder else 1
        while True:
            program, evaluation = self.program(key, build)
            try:
                self.density.run(self, program, iterations, evaluation * is_proposed)
            except Unowned:  # the same proposals are judged again, or the move would depend on the failure
                self.evaluations += program.done + 1
                iterations, is_proposed = iterations - program.done, True
                self.density.find_owners(self)
            else:
                self.evaluations += cost * iterations
                return

    def program(self, key: Hashable, build: Callable[["Chain"], Stages]) -> tuple[Program, int]:
        """Return the cached program for `key`, and the index of its stage that evaluates the target."""
        state, ladder, ownership, trace, callback = self._bound_to
        if not (
            state is self.state and ladder is self.ladder and ownership is self.ownership
            and trace is self.trace and callback is self.density.target
        ) or len(self._programs) > _MOST_PROGRAMS:  # fmt: skip
            self._bound_to = self.state, self.ladder, self.ownership, self.trace, self.density.target
            self._programs = {}
        if key not in self._programs:
            stages = build(self)
            in_order = [stage for part in vars(stages).values() for stage in part]
            self._programs[key] = Program(in_order), len(stages.propose + stages.confine)
        return self._programs[key]

    # Evaluating

    def evaluation(self) -> Stages:
        """The stages that evaluate the target: for each level, for each group, or for a single member."""
        given = self.state, self.density.target
        if self.ladder:
            return Stages(evaluate=[tempering.evaluate.bind(*given, self.ladder)])
        if self.ownership:
            evaluate, hold = (
                each.bind(*given, self.ownership) for each in (groups.evaluate, groups.hold_accepted)
            )
            return Stages(evaluate=[evaluate], settle=[hold])
        return Stages(evaluate=[target.evaluate.bind(*given)])

    def refreshing(self) -> Bound:
        """A stage that does what `refresh` does, for a chain with no ladder."""
        if self.ownership:
            return groups.refresh.bind(self.state, self.density.target, self.ownership)
        return target.refresh.bind(self.state, self.density.target)

    def _evaluate(self, point: np.ndarray) -> np.ndarray:
        self.state.y[:] = point
        self.run(_evaluating, _evaluating, 1)
        return self.state.members

    def refresh(self) -> None:
        """Evaluate the log density at x."""
        self.catch_up()
        members, self.queue, self.ahead, self._taken = self._evaluate(self.state.x), [], {}, None
        for name in ("lp", "huge", "excess"):
            members[name] = members[f"proposed_{name}"]

    @property
    def here(self) -> Evaluation:
        """The present point and log density of a chain with one member."""
        x, taken = self.state.x[0], self._taken
        is_noted = taken and taken.x.tobytes() == x.tobytes()
        sums = self.state.members["lp"].item(0), self.state.members["huge"].item(0)
        return Evaluation(x.copy(), self.state.lp, taken.notes if taken and is_noted else None, sums)

    def annotate(self, notes: Any) -> None:
        """Attach notes to the present point. They hold until the chain moves, or is evaluated again."""
        self._taken = self.here._replace(notes=notes)

    def take(self, evaluation: Evaluation) -> None:
        """Move to an evaluated point that a kernel has accepted, and count one iteration."""
        members, self._taken = self.state.members, evaluation
        members["iterations"] += 1
        members["moves"] += evaluation.x.tobytes() != self.state.x.tobytes()
        self.state.x[:], members["lp"], members["huge"] = evaluation.x, evaluation.lp, 0.0

    def log_density(self, point: np.ndarray) -> float:
        """The only member's log density at a point, or -inf if it is invalid."""
        self._evaluate(point)
        return self.state.proposed_lp

    def evaluated(self, point: np.ndarray) -> Evaluation:
        lp, members = self.log_density(point), self.state.members
        return Evaluation(
            point.copy(), lp, None, (members["proposed_lp"].item(0), members["proposed_huge"].item(0))
        )

    def gains(self, points: np.ndarray) -> np.ndarray:
        """How far the log density lies above the present one, by point and member. The chain stays put."""
        found = np.empty((len(points), len(self.state.x)), self.state.members.dtype)
        for i, point in enumerate(points):
            self.state.members["correction"] = 0.0  # which `find_owners` may change
            found[i] = self._evaluate(point)
        with np.errstate(invalid="ignore"):
            ordinary, huge = found["proposed_lp"] - found["lp"], found["proposed_huge"] - found["huge"]
            return np.asarray(ordinary + huge + found["correction"])


class Density:
    """A compiled log density, with the hooks through which a chain evaluates it.

    One density can serve many chains in turn. A subclass may depend on data and on other blocks.
    """

    frames: Frames | None = None  # set if some priors' scales are sampled. It changes only with `target`

    def __init__(self, target: Target) -> None:
        self.target = target

    def catch_up(self, chain: Chain) -> None:
        """Evaluate the chain's point again, if the density has changed since that was last done."""
        if chain.density_version < 0:
            chain.density_version = 0
            chain.refresh()

    def run(self, chain: Chain, program: Program, iterations: int, first: int) -> None:
        """Run a program from its stage `first`. Every evaluation of the target happens inside this method."""
        program.run(iterations, first)

    def evaluate(self, chain: Chain, points: np.ndarray) -> list[Evaluation]:
        """Evaluate each point. A subclass may do so in parallel."""
        return list(map(chain.evaluated, points))

    def fetching(self, chain: Chain, points: np.ndarray) -> AbstractContextManager[None]:
        """A context in which these points will be evaluated, so that a subclass can batch their calls."""
        return nullcontext()

    def force(self) -> Target | None:
        """A callback that fills its terms with the gradient of the log density, if there is one."""
        return None

    def find_owners(self, chain: Chain) -> None:
        """With groups: find the owners of the elements that made an evaluation raise `Unowned`."""
        raise NotImplementedError

    def approximated_by(self, surrogate: Any, chain: Chain) -> "Density":
        """A cheap stand-in, for the delayed acceptance of this chain's moves."""
        raise NotImplementedError


def _evaluating(chain: Chain) -> Stages:
    return Stages(evaluate=chain.evaluation().evaluate)
