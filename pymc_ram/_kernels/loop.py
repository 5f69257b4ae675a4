"""The one Metropolis loop: propose, evaluate, decide, adapt.

What a chain does not use is passed as None. Numba then compiles a loop without it, which keeps a first run
short. It drops a branch only where an argument is tested against None on its own, hence the nested ifs.
"""
# ruff: noqa: SIM102

import math

import numpy as np

from .._adaptation import rules
from .._adaptation.moments import add_point
from .._numba.jit import entry, piece
from .._numba.native import generator
from . import density, factor, moves
from . import domain as limits
from . import tempering as swaps
from . import tpcn as jumping
from .state import Jumps, Ladder, Law, Moments, Ownership, Proposal, Rule, Shape, Target, Walkers
from .trace import Trail, leave
from .transport import Curve


@piece
def _propose(
    rng: np.random.Generator,
    rule: Rule,
    walkers: Walkers,
    proposal: Proposal,
    jumps: Jumps | None,
    curve: Curve | None,
    g: int,
) -> None:
    """Fill y."""
    lane, x, y, u = walkers.lanes[g], walkers.x[g], walkers.y[g], walkers.u[g]
    lane["correction"] = lane["is_jump"] = 0.0
    if rule.law >= Law.AXIS:
        moves.stay(x, y)
        if rule.law == Law.AXIS:  # not reversible: it is for tuning only
            axis = int(lane["iterations"]) % len(x)
            y[axis] += proposal.axes[g, axis] * (0.5 + rng.random())
        return
    if jumps is not None:
        if not rule.is_trial and jumping.is_due(jumps, g):
            lane["is_jump"], lane["correction"] = 1.0, jumping.propose(rng, jumps, curve, g, x, y, u)
            return
    moves.draw_spherical(rng, rule.law, rule.df, u)
    factor.multiply(proposal.columns[g], u, proposal.gains[g]["scale"], x, y)


@piece
def _decide(rng: np.random.Generator, lane: np.void, law: int) -> float:
    """Judge the lane's proposal, and return alpha."""
    gain = lane["proposed_lp"] - lane["lp"]
    if lane["proposed_huge"] != lane["huge"]:
        gain += lane["proposed_huge"] - lane["huge"]
    if not lane["proposed_lp"] < np.inf:
        gain = -np.inf
    change = gain + lane["correction"]
    alpha = 1.0 if change >= 0.0 else math.exp(change) if change > -np.inf else 0.0
    lane["change"] = change
    lane["accepted"] = rng.random() < alpha and not (law == Law.AXIS and change == 0.0)  # a tie is no success
    if lane["accepted"]:
        lane["height"] += gain
        lane["peak"] = max(lane["peak"], lane["height"])
        lane["lp"], lane["huge"] = lane["proposed_lp"], lane["proposed_huge"]
        lane["excess"] = lane["proposed_excess"]
    return alpha


@entry
def run(
    iterations: int,
    is_proposed: bool,
    rule: Rule,
    target: Target,
    addresses: np.ndarray,
    walkers: Walkers,
    proposal: Proposal,
    moments: Moments,
    ownership: Ownership | None,
    jumps: Jumps | None,
    curve: Curve | None,
    trail: Trail | None,
    ladder: Ladder | None,
    means: np.ndarray | None,
    matrices: np.ndarray | None,
    circles: np.ndarray | None,
) -> tuple[int, int, int, float, int, float]:
    """Advance every lane. Stop early if `density.evaluate` fails; `is_proposed` takes up that same y again.

    Return the iterations done and the invalid proposals; then the number and the summed alpha of the
    random-walk proposals, and of the jumps. Those four leave out a ladder's hot levels.
    """
    rng = generator(addresses[0], addresses[1], addresses[2], addresses[3])
    lanes, vector = walkers.lanes, walkers.vector
    done, invalid, walks, walk_alpha, jumped, jump_alpha = 0, 0, 0, 0.0, 0, 0.0

    while done < iterations:
        for g in range(0 if is_proposed and done == 0 else len(lanes)):
            _propose(rng, rule, walkers, proposal, jumps, curve, g)
            limits.confine(lanes[g], walkers.x[g], walkers.y[g], walkers.extent[g], rule.restrained, circles)

        if not density.evaluate(target, ownership, ladder, walkers):
            break

        for g in range(len(lanes)):
            lane, x, y = lanes[g], walkers.x[g], walkers.y[g]
            lp, alpha = lane["lp"], _decide(rng, lane, rule.law)
            if trail is not None:
                if not rule.is_trial and rule.law < Law.AXIS:
                    leave(trail, x, lp, alpha)
            if jumps is not None:
                if rule.jump_stride and rule.law != Law.STAY:
                    jumping.measure(jumps, g, lane, alpha, x, y, vector)
            if lane["accepted"]:
                lane["moves"] += moves.take(x, y)

            if rule.law == Law.AXIS:
                rules.adapt_axis(lane, y, proposal.axes[g], walkers.extent[g], rule.limit)
            elif rule.law != Law.STAY and not lane["is_jump"]:
                lane["walks"] += 1.0
                lane["alpha"] += alpha
                lane["aim"] += rule.target_accept
                if rule.shape != Shape.FIXED or rule.adapt_scale:
                    rules.adapt(rule, proposal, g, alpha, x, walkers.u[g], vector, means, matrices)
                    if circles is not None:
                        limits.cap_turns(proposal, g, circles)

            if not lane["proposed_lp"] < np.inf:
                lane["invalid"] += 1.0
                invalid += 1
            if lane["is_jump"]:
                jumped, jump_alpha = jumped + 1, jump_alpha + alpha
            elif g == 0 or ladder is None:
                walks, walk_alpha = walks + 1, walk_alpha + alpha
            lane["iterations"] += 1.0
            if rule.stride and int(lane["iterations"]) % rule.stride == 0:
                add_point(moments, g, x, walkers.origin[g], vector)
            if jumps is not None:
                if rule.jump_stride and int(lane["iterations"]) % rule.jump_stride == 0:
                    add_point(jumps.moments, g, x, x, vector)

        if ownership is not None:
            density.hold_accepted(target.terms, ownership, lanes)
        if ladder is not None:
            if len(lanes) > 1:
                swaps.swap(rng, ladder, walkers)
        done += 1

    return done, invalid, walks, walk_alpha, jumped, jump_alpha


@entry
def evaluate(target: Target, ownership: Ownership | None, ladder: Ladder | None, walkers: Walkers) -> bool:
    """Evaluate the log density at y, and decide nothing."""
    return density.evaluate(target, ownership, ladder, walkers)


@entry
def mean_scale(proposal: Proposal, lanes: int) -> float:
    """det(S)^(1/d), as a geometric mean over the first lanes."""
    total, d = 0.0, proposal.columns.shape[1]
    for g in range(lanes):
        total += math.log(proposal.gains[g]["scale"])
        for j in range(d):
            total += math.log(proposal.columns[g, j, j]) / d
    return math.exp(total / lanes)
