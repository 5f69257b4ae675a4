"""Adaptation rules: each updates one lane's proposal after one iteration."""

import math

import numpy as np

from .._kernels import factor
from .._kernels.state import OFF, Proposal, Rule, Shape
from .._numba.jit import piece

_STRIDE_ON, _TURN_BACK = 3.0, -0.5  # what an axis's step is multiplied by after a success and a failure
_FAR_TOO_LONG, _TURN_WELL_BACK = -100.0, -0.2  # and after a loss of this many nats


@piece
def _covariance(
    rule: Rule, columns: np.ndarray, n: float, x: np.ndarray, mean: np.ndarray, v: np.ndarray
) -> None:
    """Adaptive Metropolis: follow the running covariance of the chain."""
    eta = n**-rule.gamma
    for i in range(len(mean)):
        difference = x[i] - mean[i]
        mean[i] += eta * difference
        v[i] = min(max(rule.spread * difference, -rule.limit), rule.limit)
    factor.blend(columns, v, eta, 1.0 / rule.limit)


@piece
def adapt(
    rule: Rule,
    proposal: Proposal,
    g: int,
    alpha: float,
    x: np.ndarray,
    u: np.ndarray,
    vector: np.ndarray,
    means: np.ndarray | None,
    matrices: np.ndarray | None,
) -> None:
    """Apply the rules that are switched on, and undo an update that leaves the eigenvalue bounds."""
    columns, gains = proposal.columns[g], proposal.gains[g]
    error, scale = alpha - rule.target_accept, gains["scale"]
    for j in range(len(columns)):  # on a flat or an isolated density, S would overflow or underflow
        length = scale * columns[j, j]
        if length > rule.limit if error > 0.0 else length * rule.limit < 1.0:
            error = 0.0
    if matrices is not None:
        factor.copy(columns, matrices[0])

    if rule.shape != Shape.FIXED:
        gains["n"] += 1.0
    if rule.shape == Shape.RAM:  # the paper's rule: stretch or shrink S along the direction just proposed
        eta = min(1.0, len(u) * gains["n"] ** -rule.gamma)
        factor.stretch(columns, u, eta * error, vector)
    if means is not None:  # noqa: SIM102  (Numba drops the branch only for a test of None alone)
        if rule.shape == Shape.COVARIANCE:
            _covariance(rule, columns, gains["n"], x, means[g], vector)
    if rule.adapt_scale and gains["scale_n"] != OFF:  # adaptive scaling: stretch or shrink all of S
        gains["scale_n"] += 1.0
        gains["scale"] *= math.exp(gains["scale_n"] ** -rule.scale_gamma * error)

    if matrices is not None:
        is_bounded = rule.lowest > 0.0 or rule.highest < np.inf
        if is_bounded and not factor.is_within(
            columns, gains["scale"], rule.lowest, rule.highest, matrices[1]
        ):
            factor.copy(matrices[0], columns)
            gains["scale"] = scale


@piece
def adapt_axis(lane: np.void, y: np.ndarray, steps: np.ndarray, extent: np.ndarray, limit: float) -> None:
    """Stride on after a success; turn round and shorten after a failure, the more the worse it was."""
    i = int(lane["iterations"]) % len(y)
    ratio = (
        _STRIDE_ON if lane["accepted"] else _TURN_BACK if lane["change"] > _FAR_TOO_LONG else _TURN_WELL_BACK
    )
    if lane["change"] == 0.0:  # too short to feel anything, or on a plateau: look further, the other way
        ratio, seen = -_STRIDE_ON, extent[i]
        seen["low"], seen["high"] = min(seen["low"], y[i]), max(seen["high"], y[i])
    step = steps[i] * lane["fraction"] * ratio
    steps[i] = math.copysign(min(max(abs(step), 1.0 / limit), limit), step)
