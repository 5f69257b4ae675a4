"""The model's log density on the unconstrained scale, and the calls that it costs."""

from collections.abc import Callable

import numpy as np
from pymc import Model

from .._blackbox.tape import Recording
from .._kernels.chain import Chain
from .._kernels.target import SurrogateFailure
from .._model.block import BlockDensity, BlockGraph
from .._model.layout import Layout
from .._model.oracle import Best, BlockOracle, CompiledOracle
from .._model.terms import block_terms
from .._process import calling
from .._results import stored_emulator
from .._surrogate.oracle import Unsuited
from .draws import refuse_model

_EVALUATIONS = 500  # unless the user sets a limit
_SPARE = 8  # calls, for those that are lost and made again


class Integrand:
    def __init__(
        self, model: Model, layout: Layout, x: np.ndarray, rng: np.random.Generator, max_calls: int | None
    ) -> None:
        """It is evaluated at the point x, which is a draw."""
        self._before, terms = calling.calls_made(), block_terms(model, model.value_vars)
        if random := [term.name for term in terms if term.is_random]:
            raise ValueError(f"The model has no evidence to give: the log density of {random[0]} is random.")
        self.density = BlockDensity(BlockGraph(model, model.value_vars, layout, terms, {}, {}, {}))
        self.density.gate.ledger.begin_chain()
        self._chain, self._x = Chain(x[None]), x
        self._chain.connect(self.density, rng)
        self._chain.notes = Recording() if self.density.feeders.has_boxes else None  # for the oracle
        self.density.start(self._chain)
        self.is_costly, self.at_draw = self.density.feeders.has_boxes, self._chain.state.lp
        if not np.isfinite(self.at_draw):
            refuse_model(f"its log density is {self.at_draw} at one of the draws")
        self.most_calls = max_calls or _EVALUATIONS * self._chain.calls_each
        self._oracle = (BlockOracle if self.is_costly else CompiledOracle)(self._chain, Best())

    @property
    def calls(self) -> int:
        return calling.calls_made() - self._before

    @property
    def left(self) -> int:
        """The evaluations that it may still make."""
        return (self.most_calls - _SPARE - self.calls) // self._chain.calls_each

    def is_random_at(self, x: np.ndarray) -> bool:
        """Whether a second evaluation of its first point differs, as an undeclared particle filter's does."""
        return self.is_costly and not self.density.layout.agree(self(x[None])[0], self.at_draw)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._where_valid(self._oracle.log_densities, points)

    def _where_valid(self, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        found, is_valid = np.full(len(points), -np.inf), (points < self.density.extent.ceiling).all(axis=1)
        if is_valid.any():
            found[is_valid] = function(points[is_valid])
        return found

    def emulated(self, vector: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray] | None:
        """The log density on a stored emulator, if there is one that can be taken up with few calls."""
        if not (self.is_costly and vector is not None and stored_emulator.calls_for(vector) < self.left / 2):
            return None
        try:
            surrogate = stored_emulator.unflatten(vector, self._oracle, self._x)._replace(level=-np.inf)
        except Unsuited as reason:
            refuse_model(str(reason))
        (chain := Chain(self._x[None])).connect(
            self.density.approximated_by(surrogate, self._chain), self._chain.rng
        )

        def one(x: np.ndarray) -> float:
            try:
                return chain.log_density(x)
            except SurrogateFailure:
                return -np.inf

        return lambda points: self._where_valid(lambda valid: np.array(list(map(one, valid))), points)
