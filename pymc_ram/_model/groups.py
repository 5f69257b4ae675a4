"""A log density that splits into one part per group, all from one vectorised evaluation."""

from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._blackbox.repeats import Repeats, complaint
from .._kernels.chain import Chain, Stages
from .._kernels.groups import NO_GROUP, ORDINARY, TOTAL_TOLERANCE, NotIndependent, Ownership, add_held
from .._kernels.state import HUGE
from .._process.errors import blaming_model, is_from_model
from .block import BlockDensity, BlockGraph
from .ownership import COUPLED, distance, find_owners, is_void, small_changes, tolerance
from .separate import parts_of

# Step lengths in the search for owners, on the unconstrained scale. If a solver fails, the next is tried.
_PROBE_LENGTHS = (0.3, -1e-2, 1e-4, -1e-7)
_REPEATS = 5  # tries at repeating a call, since chains whose solvers share a file do not always collide
_NUDGE = 1e-3  # the distance of those tries from the chain's point x, relative to 1 + |x|
_DRAW_SLACK = 3.0  # multiplies the tolerances at the end of a draw, where the errors of several moves add up


class NotRepeatable(NotIndependent):
    """The groups seem dependent only because a solver gives different outputs for the same inputs."""


class GroupDensity(BlockDensity):
    """The log density of a block whose groups are conditionally independent, and accept or reject apart.

    Its output is every element of every term, followed by the terms' sizes. An element's *owner* is the one
    group that it depends on. Owners are found by probing, and never taken on trust:

    - an element without an owner is watched at every evaluation, and gets one before it can sway a decision;
    - a change of any index that the terms read starts a new search;
    - after each turn's last sweep, the elements that the groups kept must equal a fresh evaluation.
    """

    def __init__(self, block: BlockGraph) -> None:
        if random := [term.name for term in block.terms if term.is_random]:
            raise ValueError(
                f"`groups` cannot be used with {random[0]}: its log density is a random estimate, so "
                "the independence of the groups cannot be checked. Leave `groups` out."
            )
        parts = [
            term._replace(value=part)
            for term in block.terms
            for part in parts_of(term.value, set(block.values), block.model.check_bounds)
        ]
        self._names = [part.name for part in parts]
        super().__init__(replace(block, terms=parts))

    def _output(self, block: BlockGraph) -> TensorVariable:
        values = [term.value.ravel().astype("float64") for term in block.terms]
        return pt.concatenate([*values, pt.stack([value.shape[0] for value in values]).astype("float64")])

    def _elements(self, chain: Chain, x: np.ndarray) -> np.ndarray:
        chain.evaluations += 1
        with blaming_model(), self.gate.ledger.insisting():
            return np.array(self._bridge.function(x.ravel().copy(), *self.context.values)[0])

    def _terms_of(self, elements: np.ndarray) -> np.ndarray:
        """The index of each element's term. The sizes count as the last term's."""
        ends = np.cumsum(elements[-len(self._names) :])
        return np.searchsorted(ends, np.arange(len(elements)), side="right").clip(max=len(ends) - 1)

    def _check_repeats(self, chain: Chain) -> None:
        """Raise `NotRepeatable` if a repeated call gives other outputs. New points bypass any cache."""
        gate, x, rng = self.gate, chain.state.x, np.random.default_rng(0)
        gate.repeats = repeats = gate.repeats or Repeats()
        for _ in range(_REPEATS if gate.ops else 0):
            if not repeats.findings:
                for _ in range(2):
                    self._elements(chain, x + _NUDGE * (1 + np.abs(x)) * rng.standard_normal(x.shape))
                gate.repeat()
        if repeats.findings:
            raise NotRepeatable(
                f"{complaint(repeats.findings.values())} The groups along {self.layout.groups!r} cannot be "
                "sampled apart with such a function."
            )

    def _refuse(self, chain: Chain, elements: np.ndarray, blame: np.ndarray) -> NoReturn:
        """Raise `NotIndependent`, and name the terms that bear a large share of the elementwise `blame`."""
        self._check_repeats(chain)
        totals = np.abs(np.bincount(self._terms_of(elements), blame))
        guilty = np.flatnonzero(totals > (0 if blame.dtype == bool else totals.max() / 10))
        raise NotIndependent(
            f"The groups along {self.layout.groups!r} are not conditionally independent: an element of "
            f"the log density of {', '.join(dict.fromkeys(self._names[term] for term in guilty))} depends on "
            "more than one of them. Sample these variables without `groups`, or move what they share to "
            "another block. If the term is a black box, it must return separate values for each group, and "
            "a solver that they share needs tighter tolerances."
        )

    def _hold(self, chain: Chain, owner: np.ndarray, elements: np.ndarray) -> None:
        """Store the elements and owners in the chain, and sum the elements by group."""
        if chain.ownership and owner is chain.ownership.owner:
            chain.ownership.held[:] = elements
        else:
            chain.ownership = Ownership.of(owner, elements, len(chain.state.x))
        if len(self.target.terms) != len(elements):
            self._bind(len(elements))
        chain.program(_adding_held, _adding_held)[0].run(1, 0)

    def _search(self, chain: Chain, elements: np.ndarray) -> np.ndarray:
        """Find each element's owner by probing near the chain's point. Raise if groups are coupled."""
        x, evaluate = chain.state.x, partial(self._elements, chain)
        direction = np.random.default_rng(0).uniform(0.5, 1.0, x.shape) * (1 + 1e-3 * np.abs(x))
        for length in _PROBE_LENGTHS:
            y = x + length * direction
            found = find_owners(evaluate, x, elements, y, evaluate(y))
            if not (coupled := found.owner == COUPLED).any():
                if abs(found.leaks.sum()) > TOTAL_TOLERANCE:
                    self._refuse(chain, elements, found.leaks)
                return found.owner
            if not found.is_void[coupled].all():  # a solver that fails for one group may fail for all
                break
        return self._refuse(chain, elements, coupled)

    def check_early(self, chain: Chain) -> None:
        try:
            self.start(chain)
        except Exception as error:  # `initvals` may never take a chain to this point
            if not is_from_model(error):
                raise

    def _evaluate(self, chain: Chain, is_new_point: bool) -> None:
        known, structure = chain.ownership, self.context.structure()
        elements = self._elements(chain, chain.state.x)
        if is_new_point and not np.isfinite(elements).all():
            chain.state.members["lp"] = np.nan
        elif is_new_point or not known or structure != chain.checksum or len(elements) != len(known.owner):
            self._hold(chain, self._search(chain, elements), elements)
            chain.checksum = structure
        else:
            self._hold(chain, known.owner, elements)

    def find_owners(self, chain: Chain) -> None:
        """Find owners for the elements that have none, and that the latest proposal has changed."""
        state, (owner, held, *_) = chain.state, _ownership(chain)
        proposed = self.target.terms.copy()
        responded = (owner == NO_GROUP) & (distance(proposed, held) > tolerance(held))
        if responded.any() and self._has_failure_spread(owner, held, proposed):
            failed = ~(state.members["proposed_lp"] < np.inf)
            state.members["invalid"] += failed
            state.totals["invalid"] += failed.sum()
            state.y[:], state.members["correction"] = state.x, -np.inf
            return
        found = find_owners(partial(self._elements, chain), state.x, held, state.y, proposed).owner
        if (unowned := responded & (found < 0)).any():
            self._refuse(chain, held, unowned)
        owner = np.where((owner == NO_GROUP) & (found >= 0), found, owner)
        rest = small_changes(proposed, held) * (owner == NO_GROUP)
        if abs(rest.sum()) > TOTAL_TOLERANCE / 2:  # nearer the limit, the kernel would soon raise again
            self._refuse(chain, held, rest)
        self._hold(chain, owner, held)

    def _has_failure_spread(self, owner: np.ndarray, held: np.ndarray, proposed: np.ndarray) -> bool:
        """Whether a solver has failed for all of a term's groups at once.

        All groups then reject their proposals. That is exact, since the reverse move would fail as often.
        """
        terms, void = self._terms_of(held), is_void(proposed) & ~is_void(held)
        for term in np.unique(terms[void]):
            owned = (terms == term) & (owner != NO_GROUP)
            if 2 <= len(np.unique(owner[owned])) == len(np.unique(owner[owned & void])):
                return True
        return False

    def end_draw(self, chain: Chain, is_kept: bool) -> float:
        owner, held, *_ = _ownership(chain)
        fresh = self._elements(chain, chain.state.x)
        if self.is_native and not self.socket and (is_invalid := ~np.isfinite(fresh)).any():
            # An earlier, unchecked turn of a compiled scan has moved to a point of non-finite density.
            self._refuse(chain, fresh, is_invalid)
        if not np.array_equal(fresh, held):
            if (wrong := distance(fresh, held) > _DRAW_SLACK * tolerance(held)).any():
                self._refuse(chain, fresh, wrong)
            leaks = small_changes(fresh, held, HUGE if is_kept else ORDINARY)
            by_owner = np.bincount(owner - NO_GROUP, leaks)  # the groups' errors can cancel in the total
            if max(abs(by_owner.sum()), np.linalg.norm(by_owner)) > _DRAW_SLACK * TOTAL_TOLERANCE:
                self._refuse(chain, fresh, np.abs(leaks))
        return self.total(chain)

    def nearby_terms(self, chain: Chain) -> np.ndarray:
        return _ownership(chain).held

    def summands(self, chain: Chain) -> np.ndarray | None:
        return _ownership(chain).held[: -len(self._names)]

    def total(self, chain: Chain) -> float:
        return float(np.add.reduce(chain.ownership.held[: -len(self._names)])) if chain.ownership else np.nan


def _adding_held(chain: Chain) -> Stages:
    return Stages(settle=[add_held.bind(chain.state, chain.ownership)])


def _ownership(chain: Chain) -> Ownership:
    assert chain.ownership is not None
    return chain.ownership
