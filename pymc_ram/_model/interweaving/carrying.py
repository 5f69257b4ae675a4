"""A block's terms when it carries other variables.

From the point (h0, z0) at which a turn begins, the block samples h from p(h, z(h)) |dz(h) / dz0|. That is its
conditional law given the carried variables' places in their frames, whatever those frames are.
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
    terms: list[Term]
    origins: list[TensorVariable]  # the block's variables as they were when the turn began, under their names
    values: dict[str, TensorVariable]  # of the carried variables, by name
    stand_in: StandIn | None = None  # for the likelihood, if they are all of a population's effects


class Reads(NamedTuple):
    """The other variables that each of a variable's frames would follow."""

    prior: set[Variable]
    location: set[Variable]  # of the prior
    predictors: set[Variable]
    follows_python: bool  # the prior's frame calls the user's functions
    predicts_by_python: bool  # and so do the predictors


class Interweaver:
    """Reads a model for the ways in which its variables can be carried."""

    def __init__(self, model: Model, point: Point, terms: Sequence[Term] | None = None) -> None:
        """`terms` are all of the model's, if they are at hand."""
        self._model, self._point, self._terms = _compat.mended(model), point, terms
        self._reads: dict[Variable, Reads] = {}

    @cached_property
    def _parameters(self) -> list[TensorVariable]:
        return parameters_of(self._model)

    def _predictors(self, value: TensorVariable) -> tuple[TensorVariable, list[Variable]]:
        """They are functions of the first result, which is a tensor."""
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
        """Those that follow their priors come first."""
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
        """A population's, along the axes of its subjects. None unless they can be carried all at once."""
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
        """`subjects` are a population's effects and their axes, if the block shares its emulators."""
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
