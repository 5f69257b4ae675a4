"""Choosing a model's blocks, and the interweaving moves between them, for `auto_blocks`."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pymc import Model
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..._blackbox.gate import is_users
from ..._graphs import nodes_that_run
from .. import classes
from ..interweaving.carrying import Interweaver, Reads
from ..interweaving.priors import location_index
from ..layout import Point
from ..terms import Term
from .independence import Axes, Reader

Carry = tuple[set[Variable], set[Variable]]  # some of a block's variables, and those that they carry

# The shortest axis that is split into groups. A shorter vector, such as one mean for each trait, mixes
# better in a joint block with related variables.
_FEWEST_GROUPS = 5
# The shortest axis that is split in a variable with a hierarchical prior, which needs interweaving. It is
# also the fewest elements in a variable that is carried.
_FEWEST_EFFECTS = 3
_LARGEST_MOVE = 40  # the most dimensions in an interweaving move that joins several groups or moves


@dataclass(frozen=True)
class Choice:
    """One planned step: its variables, the axes of its groups, and the variables that it carries."""

    values: tuple[TensorVariable, ...]
    axes: Axes | None = None
    carried: tuple[TensorVariable, ...] = ()
    takes_turns: bool = True
    is_emulated: bool = False  # whether the step shares the emulators of a population's solver


class Planner:
    """Finds the conditionally independent groups of some variables, and plans a Gibbs scan's steps."""

    def __init__(
        self, model: Model, values: Sequence[TensorVariable], terms: Sequence[Term], point: Point
    ) -> None:
        self._model, self._values, self._terms, self._point = model, values, terms, point
        self._reader, self._interweaver = (
            Reader(model, terms, point),
            Interweaver(model, point, terms if len(values) == len(model.value_vars) else None),
        )

    def groups(self, coupled: Collection[Variable]) -> list[Axes]:
        """Return the variables and axes of each block with groups. Variables in `coupled` are left out."""
        return self._groups([value for value in self._values if value not in coupled])

    def with_labels(self, axes: Axes) -> Axes:
        """Return `axes` with the discrete variables added that give each of these groups a class label."""
        for value in (v for v in self._model.discrete_value_vars if classes.count_of(self._model, v)):
            shape = self._point[value.name].shape if self._share_a_term(value, axes) else ()
            joined = ({**axes, value: i} for i, length in enumerate(shape) if length == self._count(axes))
            axes = next(filter(self._reader.are_independent, joined), axes)
        return axes

    def choose(
        self,
        groups: Sequence[Axes],
        may_emulate: bool,
        feeders: Collection[Variable] = (),
        subjects: Axes | None = None,
    ) -> list[Choice]:
        """Return the steps in the order of a sweep. With no groups, all variables make one block.

        If a population's solver is emulated, `feeders` are the variables that it reads, and `subjects` are
        the subjects' effects with their axes.
        """
        if not groups:
            return [Choice(tuple(self._values), takes_turns=False)]
        grouped = [Choice(tuple(axes), axes) for axes in groups]
        in_groups = {value for axes in groups for value in axes}
        dense = self._dense([value for value in self._values if value not in in_groups], set(feeders))
        if len(grouped + dense) == 1:
            return [replace(grouped[0], takes_turns=bool(feeders))]
        emulated = self._emulated(dense, in_groups) if may_emulate else []
        emulated = [choice for choice in emulated if set(feeders).isdisjoint(choice.values)]
        dense = [choice for choice in dense if choice not in emulated]
        alone = [replace(choice, takes_turns=False) for choice in emulated]
        moves = self._interweaving_moves(dense, grouped, bool(feeders))
        return [*alone, *dense, *(self._joined(moves, subjects) if subjects else moves), *grouped]

    def _in_order(self, values: Collection[Variable]) -> tuple[TensorVariable, ...]:
        return tuple(value for value in self._values if value in values)

    def _count(self, axes: Axes | None) -> int:
        return next((self._point[v.name].shape[axis] for v, axis in (axes or {}).items()), 1)

    # Blocks

    def _groups(self, values: Iterable[TensorVariable]) -> list[Axes]:
        """Collect variables into blocks with groups.

        Variables that share a term and an axis go together, since they are correlated within a group.
        """
        found: list[Axes] = []
        for value in values:
            alone = list(self._independent_axes(value))
            joined = (
                (i, {**axes, **own})
                for i, axes in enumerate(found)
                for own in alone
                if self._count(own) == self._count(axes) and self._share_a_term(value, axes)
            )
            if match := next((each for each in joined if self._reader.are_independent(each[1])), None):
                found[match[0]] = match[1]
            elif alone:
                found.append(alone[0])
        return found

    def _independent_axes(self, value: TensorVariable) -> Iterator[Axes]:
        """Yield the axes along which the variable is conditionally independent, the longest first."""
        shape = self._point[value.name].shape
        has_sampled_prior = any(term.prior_of is value and len(term.variables) > 1 for term in self._terms)
        for axis in map(int, np.argsort(np.negative(shape), kind="stable")):
            fewest = _FEWEST_EFFECTS if has_sampled_prior else _FEWEST_GROUPS
            if shape[axis] >= fewest and self._reader.are_independent({value: axis}):
                yield {value: axis}

    def _share_a_term(self, value: Variable, others: Collection[Variable]) -> bool:
        return any(value in term.roots and not term.roots.isdisjoint(others) for term in self._terms)

    def _dense(self, values: Sequence[TensorVariable], feeders: set[Variable]) -> list[Choice]:
        """Collect the ungrouped variables into blocks: those that appear in the same term go together.

        A likelihood does not join the variables of its location to those of its other parameters. Nor does it
        join the solver's `feeders` to other variables, since those can move without a call of the solver.
        """
        observed = {str(rv.name): rv for rv in self._model.observed_RVs}
        blocks = [{value} for value in values]
        for term in self._terms:
            sides = self._sides(observed[term.name]) if term.name in observed else []
            meetings = [each for side in sides for each in (side & feeders, side - feeders)]
            for meeting in meetings or [set(term.roots)]:
                if met := [block for block in blocks if block & meeting]:
                    blocks = [block for block in blocks if block not in met] + [set().union(*met)]
        ordered = sorted(map(self._in_order, blocks), key=lambda block: values.index(block[0]))
        return [Choice(block) for block in ordered]

    def _sides(self, observed: TensorVariable) -> list[set[Variable]]:
        """Return the value variables of a likelihood's location, and those of its other parameters.

        If the distribution has no known location, return all of them as one set.
        """
        sides = [observed.owner.inputs]
        if (at := location_index(observed)) is not None:
            given = observed.owner.op.dist_params(observed.owner)
            sides = [[given[at]], [*given[:at], *given[at + 1 :]]]
        values = self._model.rvs_to_values
        return [{values[v] for v in ancestors(side, blockers=values) if v in values} for side in sides]

    def _emulated(self, dense: Sequence[Choice], effects: Collection[TensorVariable]) -> list[Choice]:
        """Return the ungrouped blocks that get an emulator of their own, and take no turns in the scan.

        An emulator saves more calls than turns would, but it cannot learn a black box that reads all the
        groups. A block that gives the effects a location or a scale is left out, since it must interweave to
        get through the funnel's neck.
        """
        boxes = nodes_that_run(is_users, [term.value for term in self._terms])
        reads = (set(ancestors(node.inputs)) for node in boxes)
        inputs = {v for read in reads if read.isdisjoint(effects) for v in read}
        return [
            choice
            for choice in dense
            if not inputs.isdisjoint(choice.values)
            and all(self._interweaver.reads(effect).prior.isdisjoint(choice.values) for effect in effects)
        ]

    # Interweaving

    def _interweaving_moves(
        self, dense: Sequence[Choice], grouped: Sequence[Choice], is_emulated: bool
    ) -> list[Choice]:
        """Return the interweaving moves for these blocks.

        Under emulation, no variable is carried with a prior or a predictor that reads a solver's outputs, as
        the prior of a missing value does. Carrying it would take true calls.
        """
        effects = {
            v
            for v in self._values
            if self._point[v.name].size >= _FEWEST_EFFECTS
            and any(v in choice.values for choice in (*dense, *grouped))
        }
        effects = {v for v in effects if not (is_emulated and self._interweaver.reads(v).follows_python)}
        reads = {value: self._interweaver.reads(value) for value in self._in_order(effects)}
        for value in (value for value in reads if is_emulated and reads[value].predicts_by_python):
            reads[value] = reads[value]._replace(predictors=set())
        moves: list[Choice] = []
        for block in (*dense, *grouped):
            finer = [v for c in grouped if self._count(c.axes) > self._count(block.axes) for v in c.values]
            own = set(block.values).intersection(self._values)  # leaves out class labels
            for values, carried in (
                *_with_priors(own, reads),
                *_against_effects(own, reads, filter(reads.__contains__, finer)),
            ):
                axes = block.axes and {value: block.axes[value] for value in values}
                if (move := Choice(self._in_order(values), axes, self._in_order(carried))) not in moves:
                    moves.append(move)
        return [sound for move in moves if (sound := self._sound_form(move, reads))]

    def _joined(self, moves: list[Choice], subjects: Axes) -> list[Choice]:
        """Merge the moves that carry the subjects' effects, since a subject's data may correlate them."""
        own = [move for move in moves if not move.axes and set(move.carried) <= set(subjects)]
        values = self._in_order({value for move in own for value in move.values})
        size = sum(self._point[value.name].size for value in values)
        if not (
            0 < size <= _LARGEST_MOVE
            and set(subjects) <= set(self._values)
            and self._interweaver.effects(subjects)
        ):
            return moves
        return [*(move for move in moves if move not in own), Choice(values, None, self._in_order(subjects))]

    def _sound_form(self, move: Choice, reads: Mapping[Variable, Reads]) -> Choice | None:
        """Return the move, without its groups if they are not independent, or None if it cannot be made."""
        try:
            terms = self._interweaver.carry(move.values, move.carried).terms
        except ValueError:  # these variables cannot be carried together
            return None
        if not move.axes or Reader(self._model, terms, self._point).are_independent(move.axes):
            return move
        return replace(move, axes=None) if self._may_be_dense(move, reads) else None

    def _may_be_dense(self, move: Choice, reads: Mapping[Variable, Reads]) -> bool:
        """Whether a move whose groups are not independent may be made as one joint update instead.

        It may if it is small and moves only parameters of the carried variables' priors. An example is one
        mean or scale for each column, which the likelihood couples once the effects are carried.
        """
        is_of_priors = set(move.values) <= {parent for child in move.carried for parent in reads[child].prior}
        size = sum(self._point[value.name].size for value in move.values)
        return is_of_priors and size <= _LARGEST_MOVE


def _with_priors(block: set[Variable], reads: Mapping[Variable, Reads]) -> Iterator[Carry]:
    """Yield the non-centred moves: one carries the block's children, and one their descendants too."""
    children = {value for value in reads if reads[value].prior & block}
    parents = block & {parent for child in children for parent in reads[child].prior}
    if lineage := children - parents:
        yield parents, set(lineage)
        for value in reads:
            if reads[value].prior & lineage and value not in parents:
                lineage.add(value)
        yield parents, lineage


def _against_effects(
    block: set[Variable], reads: Mapping[Variable, Reads], effects: Iterable[Variable]
) -> Iterator[Carry]:
    """Yield the moves that an effect can offset, so that a linear predictor stays the same.

    Such a move changes a variable in the effect's predictor, or the prior mean of another effect in it.
    """
    for value in effects:
        own = reads[value]
        if fixed := (own.predictors & block) - own.prior:
            yield fixed, {value}
        for other in (other for other in reads if other in own.predictors and not own.prior & block):
            if means := reads[other].location & block:
                yield means, {other, value}
