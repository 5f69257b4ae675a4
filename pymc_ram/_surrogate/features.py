"""The space in which an emulator measures distances."""

from typing import NamedTuple, Self

import numpy as np

from .._kernels.transport import FIRST_BASE, Curve, transport_all
from .emulator import NO_CURVE

_WILD = 1e3  # a residual of a curve, far from where that was fitted
_FLAT = 1e-15  # a variance of standardised features that is only rounding


class Features(NamedTuple):
    """The first fields of an `Emulator`."""

    inputs: np.ndarray
    exps: np.ndarray
    curve: Curve
    centre: np.ndarray
    matrix: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        others: np.ndarray,
        inputs: np.ndarray,
        exps: np.ndarray,
        curve: Curve | None,
        power: float,
    ) -> Self:
        """Whiten these points, and then stretch each axis again by this power of its old length.

        Predictions are nearly linear across a narrow ridge, so distances there should count for little.
        """
        own = np.zeros(0, np.intp) if curve else np.ascontiguousarray(inputs, np.intp)
        exps = exps[own].astype(np.intp)
        raw = _raw(x, others, own, exps, curve or NO_CURVE)
        centre, width = raw.mean(axis=0), raw.std(axis=0)
        if curve:  # its residuals are white already
            centre[: x.shape[1]], width[: x.shape[1]] = 0.0, 1.0
        width[width <= 1e-13 * np.abs(centre)] = np.inf
        lengths, axes = np.ones(len(centre)), np.eye(len(centre))
        if not curve:
            standard = (raw - centre) / width / len(raw) ** 0.5
            _, lengths, axes = np.linalg.svd(standard, full_matrices=len(raw) < len(centre))
            lengths = np.r_[lengths, np.zeros(len(centre) - len(lengths))]
        is_flat = lengths**2 < _FLAT
        matrix = np.ascontiguousarray(axes / np.where(is_flat, np.inf, lengths)[:, None] / width)
        stretch = np.where(is_flat, 0.0, lengths**power)
        return cls(own, exps, curve or NO_CURVE, centre, matrix, stretch / np.linalg.norm(stretch))

    def whitened(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.asarray((_raw(x, others, self.inputs, self.exps, self.curve) - self.centre) @ self.matrix.T)

    def places(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.asarray(self.whitened(x, others) * self.stretch)


def _raw(x: np.ndarray, others: np.ndarray, inputs: np.ndarray, exps: np.ndarray, curve: Curve) -> np.ndarray:
    if len(inputs):
        return np.hstack([np.where(exps, np.exp(x[:, inputs]), x[:, inputs]), others])
    residuals, d = np.empty(x.shape), x.shape[1]
    z, log_volume = np.empty((1, d)), np.empty(1)
    for point, row in zip(np.array(x, order="C")[:, None], residuals, strict=True):
        transport_all(curve, point, z, True, log_volume)
        row[:] = curve.values[FIRST_BASE + 1 : FIRST_BASE + 2 * d : 2]
    return np.hstack([np.clip(np.nan_to_num(residuals, nan=_WILD), -_WILD, _WILD), others])
