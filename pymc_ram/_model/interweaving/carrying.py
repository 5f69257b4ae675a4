"""The terms of an interweaving move, in which a block h carries other variables z along with it.

From the point (h0, z0) at which a turn begins, the block samples h from p(h, z(h)) |dz(h) / dz0|. A *frame*,
such as a prior's location and scale, defines standardised coordinates for z, and z(h) holds those fixed. So
the target is the conditional law of h given these coordinates, whatever the frame is.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import Variable, clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ... import _compat
from ..._blackbox.gate import is_users
from ..._graphs import as_tensor, lowered, nodes_that_run
from ..layout import Point
from ..terms import Term, block_terms
from .maps import Reparametrisation
from .partial import MOST_EFFECTS, Effect, StandIn
from .predictors import Columns, holding_predictors, parameters_of, predictors_of, rows_of
from .priors import family_of, following_prior


class Carrying(NamedTuple):
    """The graphs of one interweaving move. Its `terms` include the log Jacobians."""

    terms: list[Term]
    origins: list[TensorVariable]  # the block's variables as they were when the turn began, under their names
    values: dict[str, TensorVariable]  # the new values of the carried variables, by name
    stand_in: StandIn | None = None  # set if a population's effects are carried by partial non-centring


class Reads(NamedTuple):
    """The other value variables that a variable's prior and linear predictors depend on.

    A block that holds any of them may be able to carry the variable.
    """

    prior: set[Variable]  # read by the prior's location or scale
    location: set[Variable]  # read by the prior's location
    predictors: set[Variable]  # read by the linear predictors that the variable enters
    follows_python: bool  # whether the prior's location or scale calls the user's functions
    predicts_by_python: bool  # whether the predictors call the user's functions


class Interweaver:
    """Reads a model for the ways in which its variables can be carried."""

    def __init__(self, model: Model, point: Point, terms: Sequence[Term] | None = None) -> None:
        """Pass all of the model's `terms`, to avoid deriving them again."""
        self._model, self._point, self._terms = _compat.mended(model), point, terms
        self._reads: dict[Variable, Reads] = {}

    @cached_property
    def _parameters(self) -> list[TensorVariable]:
        return parameters_of(self._model)

    def _predictors(self, value: TensorVariable) -> tuple[TensorVariable, list[Variable]]:
        """Return a plain tensor that stands for `value`, and the linear predictors as functions of it."""
        if not _compat.has_dims(value):
            return value, predictors_of(self._model, value, self._parameters)
        tensor = as_tensor(value).type()
        graphs = clone_replace(self._parameters, {value: value.type.filter_variable(tensor)})
        return tensor, predictors_of(self._model, tensor, list(map(lowered, graphs)))

    def reads(self, value: TensorVariable) -> Reads:
        if value not in self._reads:
            frame = found.frame if (found := following_prior(self._model, value)) else []
            graphs = frame, frame[:1], self._predictors(value)[1]
            prior, location, predictors = (
                set(ancestors(each)).intersection(self._model.value_vars) - {value} for each in graphs
            )
            self._reads[value] = Reads(
                prior, location, predictors, *(bool(nodes_that_run(is_users, each)) for each in graphs[::2])
            )
        return self._reads[value]

    def _maps(
        self, block: Collection[Variable], carried: Sequence[TensorVariable]
    ) -> dict[Variable, Reparametrisation]:
        """Return how each variable is carried: first those that follow their priors, then the others."""
        maps: dict[Variable, Reparametrisation] = {}
        for value in carried:
            if (found := following_prior(self._model, value)) and found.reads & {*block, *maps}:
                maps[value] = found
        for value in (value for value in carried if value not in maps):
            if not self.reads(value).predictors & {*block, *maps}:
                raise ValueError(
                    f"`interweave` has {self._name(value)}, but the block gives no location or scale to its "
                    "prior, and shares no linear predictor with it."
                )
            tensor, predictors = self._predictors(value)
            maps[value] = holding_predictors(tensor, self._point[value.name].shape, predictors)
        for i, (value, found) in enumerate(maps.items()):
            if later := [other for other in list(maps)[i:] if other in found.reads]:
                raise ValueError(
                    f"`interweave` has {self._name(value)} and {self._name(later[0])}, which cannot be "
                    "carried together. Give each a step of its own."
                )
        return maps

    def _name(self, value: Variable) -> str:
        return str(self._model.values_to_rvs[value].name)

    def effects(self, axes: Mapping[TensorVariable, int]) -> dict[TensorVariable, Effect] | None:
        """Describe a population's effects for partial non-centring, given the subjects' axis in each.

        Return None unless they can all be carried at once.
        """
        found = {}
        for value in (v for v in self._model.continuous_value_vars if v in axes):
            reads, prior = self.reads(value), following_prior(self._model, value)
            columns = Columns(self._point[value.name].shape, axes[value])
            is_multivariate = (family_of(self._model.values_to_rvs[value]) or "").startswith("multivariate")
            if not prior or reads.follows_python or (is_multivariate and (axes[value] or value.ndim != 2)):
                return None
            if reads.predicts_by_python or any(v in axes for v in reads.prior | reads.predictors):
                return None
            tensor, predictors = self._predictors(value)
            rows = rows_of(tensor, columns, predictors) if predictors else None
            found[value] = Effect(columns, prior.frame, is_multivariate, rows)
        return found if sum(each.columns.count for each in found.values()) <= MOST_EFFECTS else None

    def carry(
        self, block: Sequence[TensorVariable], carried: Sequence[TensorVariable],
        subjects: Mapping[TensorVariable, int] | None = None,
    ) -> Carrying:  # fmt: skip
        """Build the move in which `block` carries the `carried` variables.

        If the block shares a population's emulators, `subjects` holds that population's effects and their
        axes.
        """
        origins, stand_in = {value: value.type(name=value.name) for value in block}, None
        moved: dict[Variable, TensorVariable] = {}

        def put(value: TensorVariable, new: TensorVariable) -> None:
            shaped = pt.specify_shape(new, self._point[value.name].shape)
            moved[value] = value.type.filter_variable(shaped.astype(value.dtype))

        jacobians = []
        if subjects and set(carried) == set(subjects) and (effects := self.effects(subjects)):
            is_centred = any(not self.reads(value).prior.isdisjoint(block) for value in effects)
            places, log_jacobian = (stand_in := StandIn(effects, self._point, is_centred)).move(origins)
            for value, new in places.items():
                put(value, new)
            jacobians.append(Term.of(self._name(carried[0]), log_jacobian))
        for value, found in ({} if stand_in else self._maps(block, carried)).items():
            before, after = (clone_replace(list(found.frame), new) for new in (origins, moved))
            new, log_jacobian = found.move(as_tensor(value), before, after)
            put(value, new)
            jacobians.append(Term.of(self._name(value), log_jacobian))
        terms = block_terms(self._model, [*block, *carried], self._terms)
        graphs = clone_replace([term.value for term in terms], moved)
        terms = [Term.of(term.name, graph) for term, graph in zip(terms, graphs, strict=True)]
        values = {value.name: as_tensor(new) for value, new in moved.items()}
        return Carrying(terms + jacobians, list(origins.values()), values, stand_in)
