"""The one Metropolis loop: propose, evaluate, decide, adapt."""

import math

import numpy as np

from . import density, factor, moves, rules
from .jit import entry, piece
from .moments import add_point
from .native import generator
from .state import Law, Moments, Ownership, Proposal, Rule, Shape, Target, Walkers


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
    lane["lp"] = lane["proposed_lp"]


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
) -> tuple[int, int, float, int]:
    """Advance every lane. Stop early if `density.evaluate` fails; `is_proposed` takes up that same y again.

    Return the iterations done, the proposals counted, the sum of their alphas, and how many were invalid.
    """
    rng = generator(addresses[0], addresses[1], addresses[2], addresses[3])
    lanes = len(walkers.lanes)
    adapting = rule.shape != Shape.FIXED or rule.adapt_scale
    proposals, total_alpha, invalid = 0, 0.0, 0

    for done in range(iterations):
        for g in range(0 if is_proposed and done == 0 else lanes):
            if rule.law == Law.AXIS:
                moves.step_along_axis(rng, walkers, proposal, g)
            elif rule.law == Law.STAY:
                moves.stay(walkers, g)
            else:
                moves.walk(rng, rule, walkers, proposal, g)

        if not density.evaluate(target, ownership, walkers):
            return done, proposals, total_alpha, invalid

        for g in range(lanes):
            lane = walkers.lanes[g]
            change = lane["proposed_lp"] - lane["lp"]
            if not lane["proposed_lp"] < np.inf:
                lane["invalid"] += 1.0
                invalid += 1
                change = -np.inf
            alpha = 1.0 if change >= 0.0 else math.exp(change) if change > -np.inf else 0.0
            lane["accepted"] = rng.random() < alpha
            if lane["accepted"]:
                _accept(walkers, g)

            proposals += 1
            total_alpha += alpha
            if rule.law == Law.AXIS:
                rules.adapt_axis(rule, walkers, proposal, g, change)
            elif rule.law != Law.STAY:
                lane["walks"] += 1.0
                lane["alpha"] += alpha
                lane["aim"] += rule.target_accept
                if adapting:
                    rules.adapt(rule, walkers, proposal, g, alpha)

            lane["iterations"] += 1.0
            if rule.stride and int(lane["iterations"]) % rule.stride == 0:
                add_point(rule, walkers, moments, g)

        density.hold_accepted(target, ownership, walkers)

    return iterations, proposals, total_alpha, invalid


@entry
def evaluate(target: Target, ownership: Ownership, walkers: Walkers) -> bool:
    """Evaluate the log density at y, and decide nothing."""
    return density.evaluate(target, ownership, walkers)


@entry
def mean_scale(proposal: Proposal, lanes: int) -> float:
    """det(S)^(1/d), as a geometric mean over the first lanes."""
    total = 0.0
    for g in range(lanes):
        total += factor.log_volume(proposal.columns[g], proposal.gains[g]["scale"])
    return math.exp(total / lanes)
