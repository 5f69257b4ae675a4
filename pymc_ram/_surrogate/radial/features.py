"""The features of a radial fit: the transformed inputs in which it measures distances."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._kernels.transport import KNOTS, TERM, TransportMap

# An empty map stands for none, so that compiled code always gets the same type.
NO_MAP = TransportMap.of(
    np.zeros(0), np.zeros((0, 0)), np.zeros((2, 0)), np.zeros(1), np.zeros(0, TERM), np.zeros((0, KNOTS)),
    np.zeros((0, 2)),
)  # fmt: skip

_WILD = 1e3  # a map's residuals are clipped to this size, which they reach far from where it was fitted
_STEEPEST = 30.0  # the exponent of a warp is capped at this, to keep far points from overflowing
_RANGE = 1.5  # a warp's range, as a multiple of the farthest point's distance from the mean
_OF_A_CONSTANT = 0.25  # the range of an input that has had only one value, such as a class label
_FLAT = 1e-15  # a variance of standardised features that is only rounding


class Features(NamedTuple):
    """The transformation from a point to its features. These are also the first fields of an `Expansion`."""

    inputs: np.ndarray
    warps: np.ndarray
    transport_map: TransportMap
    centre: np.ndarray
    matrix: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        others: np.ndarray,
        inputs: np.ndarray,
        warps: np.ndarray,
        transport: TransportMap | None,
        power: float,
        stretches: Sequence[float],
    ) -> Self:
        """Whiten these points, and then stretch each principal axis by this `power` of its old length.

        Predictions are nearly linear across a narrow ridge, so distances there should count for little.
        With `stretches`, the inputs are only standardised, and then stretched by those.
        """
        own = np.zeros(0, np.intp) if transport else np.ascontiguousarray(inputs, np.intp)
        rates, origins = warps[: len(own)], x[:, own].mean(axis=0)
        ranges = np.where(rates, _RANGE * np.abs(x[:, own] - origins).max(axis=0), np.inf)
        ranges[np.ptp(x[:, own], axis=0) == 0] = _OF_A_CONSTANT
        warps = np.array([rates, origins, ranges])
        raw = _raw(x, others, own, warps, transport or NO_MAP)
        centre, width = raw.mean(axis=0), raw.std(axis=0)
        if transport:  # its residuals are white already
            centre[: x.shape[1]], width[: x.shape[1]] = 0.0, 1.0
        width[width <= 1e-13 * np.abs(centre)] = np.inf
        lengths, axes = np.ones(len(centre)), np.eye(len(centre))
        if not (transport or stretches):
            standard = (raw - centre) / width / len(raw) ** 0.5
            _, lengths, axes = np.linalg.svd(standard, full_matrices=len(raw) < len(centre))
            lengths = np.r_[lengths, np.zeros(len(centre) - len(lengths))]
        is_flat = lengths**2 < _FLAT
        matrix = np.ascontiguousarray(axes / np.where(is_flat, np.inf, lengths)[:, None] / width)
        stretch = np.where(is_flat, 0.0, lengths**power)
        stretch[: len(stretches)] = stretches
        return cls(own, warps, transport or NO_MAP, centre, matrix, stretch / np.linalg.norm(stretch))

    def whitened(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.asarray(
            (_raw(x, others, self.inputs, self.warps, self.transport_map) - self.centre) @ self.matrix.T
        )

    def places(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.asarray(self.whitened(x, others) * self.stretch)


def _raw(
    x: np.ndarray, others: np.ndarray, inputs: np.ndarray, warps: np.ndarray, transport: TransportMap
) -> np.ndarray:
    if len(inputs):
        (rates, origins, _), own = warps, x[:, inputs]
        return np.hstack([np.where(rates, np.exp(np.fmin(rates * (own - origins), _STEEPEST)), own), others])
    residuals = transport.latent(x)[1]
    return np.hstack([np.clip(np.nan_to_num(residuals, nan=_WILD), -_WILD, _WILD), others])
