"""A triangular map from the block's coordinates x to latent ones z, in which a curved target looks Gaussian.

    w   = basis (x - centre)
    r_k = (w_k - m_k) / s_k
    z_k = a monotone function of r_k

m_k and log s_k are sums of terms in the w and r before k. So the map inverts by substitution, and the
logarithm of its Jacobian is a sum. Any such map gives an exact kernel.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.routines import Program, routine

KNOT_SPACING = 0.75  # in z
KNOTS = 7  # for each coordinate, centred on z = 0
LAST_KNOT = KNOT_SPACING * (KNOTS // 2)
"""r is piecewise linear in z, between knots out to this z on either side."""

FLARE = 0.4
"""Beyond the last knots, dr/dz grows exponentially at this rate, for heavier tails than tuning saw."""

LOG_SCALE_LIMIT = 30.0  # the bound on |log s|. A narrower s would be lost in the rounding of m
MOST_TERMS = 128  # in the sum for one m_k or log s_k

ONE, SCALE, FIRST_BASE = 0, 1, 2
"""Slots of the scratch space: 1, the present s, then w_0, r_0, w_1, r_1..., and the present sum's terms."""

TERM = np.dtype([("left", "i8"), ("right", "i8"), ("coefficient", "f8")])
"""A coefficient times the product of the slots `left` and `right`.

If `right` is -1, -2 or -3, the product is replaced by log(2 cosh(left - knot)), with the knot 1, 0 or -1.
"""


class TransportMap(NamedTuple):
    """The parameters of a triangular map, as the module's formula names them."""

    centre: np.ndarray
    basis: np.ndarray
    box: np.ndarray  # the lowest and the highest x between which it is used
    ends: np.ndarray  # the terms of log s_k lie between ends[2 k] and the next, and those of m_k follow
    terms: np.ndarray
    knots: np.ndarray  # by coordinate: r at the knots
    slopes: np.ndarray  # by coordinate: dr/dz just below the first knot, and just above the last
    inverse: np.ndarray  # of the basis

    @classmethod
    def of(
        cls,
        centre: np.ndarray,
        basis: np.ndarray,
        box: np.ndarray,
        ends: np.ndarray,
        terms: np.ndarray,
        knots: np.ndarray,
        slopes: np.ndarray,
    ) -> Self:
        def own(array: np.ndarray, dtype: np.dtype | type = np.float64) -> np.ndarray:
            return np.array(array, dtype, order="C")

        return cls(
            own(centre), own(basis), own(box), own(ends, np.int64), own(terms, TERM), own(knots), own(slopes),
            own(np.linalg.inv(basis)),
        )  # fmt: skip

    @classmethod
    def linear(cls, centre: np.ndarray, factor: np.ndarray) -> Self:
        """The map x = centre + factor z, with heavier tails beyond the last knots. Its box is unbounded."""
        d, knots = len(centre), np.linspace(-LAST_KNOT, LAST_KNOT, KNOTS)
        rows = np.abs(factor).max(axis=1)  # equal rows keep wild scales out of the solve
        return cls.of(
            centre, np.linalg.inv(factor / rows[:, None]) / rows, np.outer([-np.inf, np.inf], np.ones(d)),
            np.zeros(2 * d + 1), np.zeros(0, TERM), np.tile(knots, (d, 1)), np.ones((d, 2)),
        )  # fmt: skip

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The map as plain arrays, for a saved run."""
        terms = np.array([self.terms[name] for name in ("left", "right", "coefficient")])
        return {name: value for name, value in self._asdict().items() if name != "inverse"} | {"terms": terms}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        terms = np.zeros(arrays["terms"].shape[1], TERM)
        terms["left"], terms["right"], terms["coefficient"] = arrays["terms"]
        return cls.of(**arrays | {"terms": terms})

    def scratch(self) -> np.ndarray:
        return np.ones(first_term(len(self.centre)) + MOST_TERMS)

    def points(self, z: np.ndarray) -> np.ndarray:
        """x for each row of z; NaN outside the box."""
        x, _, log_volume = self._rows(np.zeros_like(z), z, False)
        return np.where(np.isfinite(log_volume)[:, None], x, np.nan)

    def latent(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row of x: z, r, and the log Jacobian that `transport` returns."""
        return self._rows(x, np.zeros_like(x), True)

    def _rows(
        self, x: np.ndarray, z: np.ndarray, is_forward: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, z = (np.array(each, np.float64, order="C") for each in (x, z))
        r, log_volume = np.zeros(x.shape), np.zeros(len(x))
        Program([_transport_rows.bind(self, self.scratch(), x, z, r, log_volume, is_forward)]).run(1, 0)
        return z if is_forward else x, r, log_volume


def first_term(d: int) -> int:
    """The index of the first scratch slot that holds a term of the present sum."""
    return FIRST_BASE + 2 * d


@piece
def _sum(mapping: TransportMap, values: np.ndarray, index: int) -> float:
    total, start = 0.0, mapping.ends[index]
    slot = FIRST_BASE + 2 * len(mapping.centre) - start
    for e in range(start, mapping.ends[index + 1]):
        term = mapping.terms[e]
        value = values[term["left"]]
        if term["right"] >= 0:
            value *= values[term["right"]]
        else:
            value = abs(value - (term["right"] + 2))
            value += math.log1p(math.exp(-2.0 * value))
        values[slot + e] = value
        total += term["coefficient"] * value
    return total


@piece
def _residual(mapping: TransportMap, k: int, z: float) -> tuple[float, float]:
    """r_k at z, and dr/dz."""
    knots = mapping.knots[k]
    if not abs(z) < LAST_KNOT:
        side, growth = int(z > 0.0), math.expm1(FLARE * (abs(z) - LAST_KNOT))
        slope = mapping.slopes[k, side]
        return knots[side * (KNOTS - 1)] + math.copysign(slope * growth / FLARE, z), slope * (1.0 + growth)
    place = (z + LAST_KNOT) / KNOT_SPACING
    i = min(int(place), KNOTS - 2)
    rise = knots[i + 1] - knots[i]
    return knots[i] + (place - i) * rise, rise / KNOT_SPACING


@piece
def _latent(mapping: TransportMap, k: int, r: float) -> tuple[float, float]:
    """z_k at r, and dr/dz."""
    knots = mapping.knots[k]
    if not knots[0] < r < knots[KNOTS - 1]:
        side = int(r > knots[0])
        slope = mapping.slopes[k, side]
        growth = FLARE * abs(r - knots[side * (KNOTS - 1)]) / slope
        return (2 * side - 1) * (LAST_KNOT + math.log1p(growth) / FLARE), slope * (1.0 + growth)
    i = 0
    while r > knots[i + 1]:
        i += 1
    rise = knots[i + 1] - knots[i]
    return (i + (r - knots[i]) / rise) * KNOT_SPACING - LAST_KNOT, rise / KNOT_SPACING


@piece
def transport(
    mapping: TransportMap, values: np.ndarray, x: np.ndarray, z: np.ndarray, is_forward: bool
) -> float:
    """Fill z from x, or x from z. Return log |dx/dz|, less a constant; or NaN if x is outside the box."""
    d, log_volume = len(x), 0.0
    for k in range(d):
        log_scale = min(max(_sum(mapping, values, 2 * k), -LOG_SCALE_LIMIT), LOG_SCALE_LIMIT)
        scale = values[SCALE] = math.exp(log_scale)
        mean = _sum(mapping, values, 2 * k + 1)
        if is_forward:
            w = 0.0
            for i in range(d):
                w += mapping.basis[k, i] * (x[i] - mapping.centre[i])
            r = (w - mean) / scale
            z[k], slope = _latent(mapping, k, r)
        else:
            r, slope = _residual(mapping, k, z[k])
            w = mean + scale * r
        values[FIRST_BASE + 2 * k], values[FIRST_BASE + 2 * k + 1] = w, r
        log_volume += log_scale + math.log(slope)
    for i in range(d):
        if not is_forward:
            offset = 0.0
            for k in range(d):
                offset += mapping.inverse[i, k] * values[FIRST_BASE + 2 * k]
            x[i] = offset + mapping.centre[i]  # last, so that a far centre rounds it only once
        if not mapping.box[0, i] <= x[i] <= mapping.box[1, i]:
            log_volume = np.nan
    return log_volume


@routine
def _transport_rows(
    mapping: TransportMap, values: np.ndarray, x: np.ndarray, z: np.ndarray, r: np.ndarray,
    log_volume: np.ndarray, is_forward: int,
) -> None:  # fmt: skip
    for n in range(len(x)):
        log_volume[n] = transport(mapping, values, x[n], z[n], is_forward != 0)
        for k in range(x.shape[1]):
            r[n, k] = values[FIRST_BASE + 2 * k + 1]
