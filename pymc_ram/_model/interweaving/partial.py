"""Partial non-centring (Papaspiliopoulos, Roberts and Sköld, 2003), for all effects of a subject at once.

A subject's data may fix some combinations of its effects, and leave others to the prior. Then neither the
centred nor the non-centred move goes far. This move holds the effects fixed after standardising them by a
normal law that is close to their conditional posterior: the prior, times a normal stand-in for the
likelihood, which tuning learns.

The stand-in is exp(pull^T u - u^T precision u / 2). Here u = R v + b are the effects v as they enter their
linear predictors, with R and b as in `predictors.py`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable, clone_replace
from pytensor.tensor import TensorVariable

from ..._algebra import algebra
from ..._graphs import as_tensor, lowered
from ..compiling import Compiler
from ..layout import Point
from ..terms import Term
from .maps import Frame
from .predictors import Columns, factor, solved

MOST_EFFECTS = 6  # the most effects for each subject, since the graph grows as the cube of their number
_FIXED = 1e12  # a precision so high that the move holds the linear predictors fixed
_Matrix = dict[tuple[int, int], TensorVariable | float]  # the nonzero entries, each for all subjects


class Effect(NamedTuple):
    """The prior and the linear predictors of one variable that holds effects for each subject."""

    columns: Columns
    prior: Frame  # a location, and a scale or a Cholesky factor
    is_multivariate: bool
    predictors: Sequence[Frame] | None  # the rows of [R | b] from their diagonals on, or None if u = v


class _EffectsLaw(NamedTuple):
    """The prior of all effects v of a subject, and their map u = R v + b, as graphs over all subjects."""

    precision: _Matrix  # the prior's precision
    location: list[TensorVariable]  # the prior's location
    R: _Matrix
    b: list[TensorVariable | float]

    @classmethod
    def of(cls, effects: Sequence[Effect]) -> "_EffectsLaw":
        law = cls({}, [], {}, [])
        for columns, (location, scale), is_multivariate, predictors in effects:
            own = range(first := len(law.b), first + columns.count)
            law.location.extend(columns.split(pt.broadcast_to(location, columns.shape)))
            if is_multivariate:
                root = pt.linalg.solve_triangular(scale, np.eye(len(own)), lower=True, check_finite=False)
                matrix = (root.T @ root)[::-1, ::-1]  # `Columns` puts the last effect first
                law.precision.update({(i, j): matrix[i - first, j - first] for i in own for j in own})
            else:
                weights = columns.split(pt.broadcast_to(scale**-2, columns.shape))
                law.precision.update({(i, i): weight for i, weight in zip(own, weights, strict=True)})
            for i, (*row, shift) in zip(own, predictors or [(1.0, 0.0)] * len(own), strict=True):
                law.R.update({(i, i + j): entry for j, entry in enumerate(row)})
                law.b.append(shift)
        return law


def _times(matrix: _Matrix, vector: Sequence[TensorVariable | float]) -> list[TensorVariable]:
    return [
        sum(v * matrix[i, j] for j, v in enumerate(vector) if (i, j) in matrix) for i in range(len(vector))
    ]


class StandIn:
    """The normal approximation of each subject's likelihood, and the move that one block makes with it.

    Its parameters are an array of shape (subjects, d, d + 1): the precision, with the pull as a last column.
    """

    def __init__(self, effects: Mapping[TensorVariable, Effect], point: Point, is_centred: bool) -> None:
        """Until `show` gives it a fit, the move is non-centred if `is_centred`, and otherwise centred."""
        self._columns = {value: effect.columns for value, effect in effects.items()}
        law, subjects = _EffectsLaw.of(list(effects.values())), next(iter(self._columns.values())).groups
        d = len(law.b)
        self._first = np.tile(np.eye(d, d + 1) * (0.0 if is_centred else _FIXED), (subjects, 1, 1))
        self._shared = pytensor.shared(self._first.copy(), shape=self._first.shape)
        self._frame = self._frame_of(law)

        u = [each + shift for each, shift in zip(_times(law.R, self._split()), law.b, strict=True)]
        matrices = (matrix.get(at, 0.0) for matrix in (law.precision, law.R) for at in np.ndindex(d, d))
        gaps = [v - location for v, location in zip(self._split(), law.location, strict=True)]
        table = pt.stack([each + np.zeros(subjects) for each in (*u, *gaps, *matrices)], axis=1)
        read = Term.of("", table).variables
        arrays = [pt.tensor(name=v.name, dtype=v.dtype, shape=np.shape(point[v.name])) for v in read]
        given = {v: v.type.filter_variable(array) for v, array in zip(read, arrays, strict=True)}
        self._table = Compiler(None, {}).function(arrays, [lowered(clone_replace(table, given))])

    def _split(self) -> list[TensorVariable]:
        return [each for value, own in self._columns.items() for each in own.split(as_tensor(value))]

    def _frame_of(self, law: _EffectsLaw) -> Frame:
        own, transposed = range(len(law.b)), {(j, i): entry for (i, j), entry in law.R.items()}
        data: _Matrix = {(i, j): self._shared[:, min(i, j), max(i, j)] for i in own for j in own}
        pushed = (_times(data, [law.R.get((i, j), 0.0) for i in own]) for j in own)
        gram = [
            [entry + law.precision.get((i, j), 0.0) for i, entry in enumerate(_times(transposed, column))]
            for j, column in enumerate(pushed)
        ]
        slopes = [each - self._shared[:, i, -1] for i, each in enumerate(_times(data, law.b))]
        right = map(pt.sub, _times(transposed, slopes), _times(law.precision, law.location))
        return [entry for row in factor(gram, list(right)) for entry in row]

    def move(
        self, origins: Mapping[Variable, Variable]
    ) -> tuple[dict[Variable, TensorVariable], TensorVariable]:
        """Return the effects' new values and the log Jacobian, for a move of the block from its `origins`."""
        dtype = min((value.dtype for value in self._columns), key=lambda each: np.dtype(each).itemsize)
        new, log_jacobian = solved(self._split(), clone_replace(self._frame, origins), self._frame, dtype)
        columns = iter(new)
        moved = {v: own.join([next(columns) for _ in range(own.count)]) for v, own in self._columns.items()}
        return moved, log_jacobian

    def show(self, array: np.ndarray) -> None:
        """Use a chain's fitted parameters. An empty array, if it has none, selects the default."""
        self._shared.set_value(array if array.shape == self._first.shape else self._first, borrow=True)

    def fitted(self, points: Sequence[Point]) -> np.ndarray:
        """Return the parameters that turn the prior of u into a normal law with these draws' moments."""
        inputs, d = (
            [each.variable for each in self._table.maker.inputs if not each.implicit],
            len(self._first[0]),
        )
        tables = np.array(
            [self._table(*(np.asarray(each[v.name], v.dtype) for v in inputs))[0] for each in points]
        )
        u, gaps, precision, R = np.split(tables, [d, 2 * d, 2 * d + d * d], axis=2)
        precision, R = (each.reshape(*u.shape, d) for each in (precision, R))
        with algebra():
            means = u - (R @ gaps[..., None])[..., 0]
            prior = np.mean(R @ np.linalg.solve(precision, R.swapaxes(2, 3)), axis=0) + _covariance(means)
            white = np.linalg.inv(np.linalg.cholesky(prior + 1e-12 * prior * np.eye(d)))
            variances, axes = np.linalg.eigh(white @ _covariance(u) @ white.swapaxes(1, 2))
            axes, ratios = axes.swapaxes(1, 2) @ white, 1 / variances.clip(1 / _FIXED, 1.0)[..., None]
            data, whole = (axes.swapaxes(1, 2) @ (each * axes) for each in (ratios - 1, ratios))
            pull = whole @ u.mean(axis=0)[..., None] - (whole - data) @ means.mean(axis=0)[..., None]
        return np.concatenate([data, pull], axis=2)


def _covariance(draws: np.ndarray) -> np.ndarray:
    gaps = draws - draws.mean(axis=0)
    return np.asarray(np.einsum("ngi,ngj->gij", gaps, gaps) / len(draws))
