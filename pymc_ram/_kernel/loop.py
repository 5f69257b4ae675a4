"""The one Metropolis loop: propose, evaluate, decide, adapt."""

import math

import numpy as np

from . import density, factor, moves, rules, swaps
from . import jumps as jumping
from .jit import entry, piece
from .moments import add_point
from .native import generator
from .state import Jumps, Ladder, Law, Moments, Ownership, Proposal, Rule, Shape, Target, Walkers


@piece
def _accept(walkers: Walkers, g: int) -> None:
    lane, x, y = walkers.lanes[g], walkers.x[g], walkers.y[g]
    moved = False
    for i in range(len(x)):
        moved |= x[i] != y[i]
        x[i] = y[i]
    lane["moves"] += moved
    lane["height"] += lane["proposed_lp"] - lane["lp"]
    lane["peak"] = max(lane["peak"], lane["height"])
    lane["lp"], lane["excess"] = lane["proposed_lp"], lane["proposed_excess"]


@piece
def _propose(
    rng: np.random.Generator, rule: Rule, walkers: Walkers, proposal: Proposal, jumps: Jumps, g: int
) -> None:
    lane = walkers.lanes[g]
    lane["correction"] = lane["is_jump"] = 0.0
    if rule.law == Law.AXIS:
        moves.step_along_axis(rng, walkers, proposal, g)
    elif rule.law == Law.STAY:
        moves.stay(walkers, g)
    elif rule.jumping and jumping.is_due(jumps, g):
        lane["is_jump"] = 1.0
        jumping.propose(rng, walkers, jumps, g)
    else:
        moves.walk(rng, rule, walkers, proposal, g)


@piece
def _learn(rule: Rule, walkers: Walkers, proposal: Proposal, g: int, change: float, alpha: float) -> None:
    lane = walkers.lanes[g]
    if rule.law == Law.AXIS:
        rules.adapt_axis(rule, walkers, proposal, g, change)
    elif rule.law != Law.STAY and not lane["is_jump"]:
        lane["walks"] += 1.0
        lane["alpha"] += alpha
        lane["aim"] += rule.target_accept
        if rule.shape != Shape.FIXED or rule.adapt_scale:
            rules.adapt(rule, walkers, proposal, g, alpha)


@entry
def run(
    iterations: int,
    is_proposed: bool,
    rule: Rule,
    target: Target,
    ownership: Ownership,
    addresses: np.ndarray,
    walkers: Walkers,
    proposal: Proposal,
    moments: Moments,
    jumps: Jumps,
    ladder: Ladder,
) -> tuple[int, int, int, float, int, float]:
    """Advance every lane. Stop early if `density.evaluate` fails; `is_proposed` takes up that same y again.

    Return the iterations done and the invalid proposals; then the number and the summed alpha of the
    random-walk proposals, and of the jumps. Those four leave out a ladder's hot levels.
    """
    rng = generator(addresses[0], addresses[1], addresses[2], addresses[3])
    lanes = len(walkers.lanes)
    reported = 1 if len(ladder.levels) else lanes
    done, invalid, walks, walk_alpha, jumped, jump_alpha = 0, 0, 0, 0.0, 0, 0.0

    while done < iterations:
        for g in range(0 if is_proposed and done == 0 else lanes):
            _propose(rng, rule, walkers, proposal, jumps, g)

        if not density.evaluate(target, ownership, ladder, walkers):
            break

        for g in range(lanes):
            lane = walkers.lanes[g]
            change = lane["proposed_lp"] - lane["lp"] + lane["correction"]
            if not lane["proposed_lp"] < np.inf:
                lane["invalid"] += 1.0
                invalid += 1
                change = -np.inf
            alpha = 1.0 if change >= 0.0 else math.exp(change) if change > -np.inf else 0.0
            lane["accepted"] = rng.random() < alpha
            if rule.jump_stride and rule.law != Law.STAY:
                jumping.measure(walkers, jumps, g, alpha)
            if lane["accepted"]:
                _accept(walkers, g)
            _learn(rule, walkers, proposal, g, change, alpha)

            if lane["is_jump"]:
                jumped, jump_alpha = jumped + 1, jump_alpha + alpha
            elif g < reported:
                walks, walk_alpha = walks + 1, walk_alpha + alpha
            lane["iterations"] += 1.0
            if rule.stride and int(lane["iterations"]) % rule.stride == 0:
                add_point(walkers, moments, g, rule.within_draw)
            if rule.jump_stride and int(lane["iterations"]) % rule.jump_stride == 0:
                add_point(walkers, jumps.moments, g, False)

        density.hold_accepted(target, ownership, walkers)
        if len(ladder.levels) > 1:
            swaps.swap(rng, ladder, walkers)
        done += 1

    return done, invalid, walks, walk_alpha, jumped, jump_alpha


@entry
def evaluate(target: Target, ownership: Ownership, ladder: Ladder, walkers: Walkers) -> bool:
    """Evaluate the log density at y, and decide nothing."""
    return density.evaluate(target, ownership, ladder, walkers)


@entry
def mean_scale(proposal: Proposal, lanes: int) -> float:
    """det(S)^(1/d), as a geometric mean over the first lanes."""
    total = 0.0
    for g in range(lanes):
        total += factor.log_volume(proposal.columns[g], proposal.gains[g]["scale"])
    return math.exp(total / lanes)
