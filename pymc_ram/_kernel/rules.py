"""Adaptation rules: each updates one lane's proposal after one iteration."""

import math

import numpy as np

from . import factor, moves
from .jit import piece
from .state import OFF, Proposal, Rule, Shape, Walkers


@piece
def _robust(rule: Rule, walkers: Walkers, proposal: Proposal, g: int, error: float) -> None:
    """The paper's rule: stretch or shrink S along the direction that was just proposed."""
    gains = proposal.gains[g]
    gains["n"] += 1.0
    eta = min(1.0, walkers.x.shape[1] * gains["n"] ** -rule.gamma)
    factor.stretch(proposal.columns[g], walkers.u[g], eta * error, walkers.vector)


@piece
def _covariance(rule: Rule, walkers: Walkers, proposal: Proposal, g: int) -> None:
    """Adaptive Metropolis: follow the running covariance of the chain."""
    gains, mean, offset = proposal.gains[g], proposal.axes[g], walkers.vector
    gains["n"] += 1.0
    eta = gains["n"] ** -rule.gamma
    for i in range(len(mean)):
        difference = walkers.x[g, i] - mean[i]
        mean[i] += eta * difference
        offset[i] = min(max(rule.spread * difference, -rule.limit), rule.limit)
    factor.blend(proposal.columns[g], offset, eta, 1.0 / rule.limit)


@piece
def _scale(rule: Rule, proposal: Proposal, g: int, error: float) -> None:
    """Adaptive scaling: stretch or shrink all of S."""
    gains = proposal.gains[g]
    if gains["scale_n"] != OFF:
        gains["scale_n"] += 1.0
        gains["scale"] *= math.exp(gains["scale_n"] ** -rule.scale_gamma * error)


@piece
def _is_at_limit(rule: Rule, proposal: Proposal, g: int, error: float) -> bool:
    """Whether S is about to overflow or underflow, as on a flat or an isolated density."""
    columns, scale = proposal.columns[g], proposal.gains[g]["scale"]
    for j in range(len(columns)):
        length = scale * columns[j, j]
        if length > rule.limit if error > 0.0 else length * rule.limit < 1.0:
            return True
    return False


@piece
def adapt(rule: Rule, walkers: Walkers, proposal: Proposal, g: int, alpha: float) -> None:
    """Apply the rules that are switched on, and undo an update that leaves the eigenvalue bounds."""
    error = alpha - rule.target_accept
    if _is_at_limit(rule, proposal, g, error):
        error = 0.0
    columns, gains = proposal.columns[g], proposal.gains[g]
    bounded, scale = rule.lowest > 0.0 or rule.highest < np.inf, gains["scale"]
    if bounded:
        factor.copy(columns, walkers.matrices[0])

    if rule.shape == Shape.RAM:
        _robust(rule, walkers, proposal, g, error)
    elif rule.shape == Shape.COVARIANCE:
        _covariance(rule, walkers, proposal, g)
    if rule.adapt_scale:
        _scale(rule, proposal, g, error)

    if bounded and not factor.is_within(
        columns, gains["scale"], rule.lowest, rule.highest, walkers.matrices[1]
    ):
        factor.copy(walkers.matrices[0], columns)
        gains["scale"] = scale


@piece
def adapt_axis(rule: Rule, walkers: Walkers, proposal: Proposal, g: int, change: float) -> None:
    """Stride on after a success; turn round and shorten after a failure, the more the worse it was."""
    i = moves.current_axis(walkers, g)
    ratio = 3.0 if walkers.lanes[g]["accepted"] else -0.5 if change > -100.0 else -0.2
    length = proposal.axes[g, i] * ratio
    proposal.axes[g, i] = math.copysign(min(max(abs(length), 1.0 / rule.limit), rule.limit), length)
