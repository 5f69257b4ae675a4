"""What each heuristic of the fast start is worth: switch it off, and see which hard start suffers most."""

import multiprocessing
import os
from unittest.mock import patch

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from hard_starts import CASES, CAUCHY, acceptance, smallest_ess
from measuring import table

from pymc_ram._adaptation.fast_start import axes, curvature, schedule, suggestions, tails, trial, window

_from_draws, _end_trial = suggestions.from_draws, trial.Trial.end
OTHER_SEEDS = "(nothing, but other seeds)"


def _sphere(_halves, S, *_):
    return np.broadcast_to(np.eye(S.shape[1]), S.shape)


def _unshrunk(halves, S, within_draw=False):
    return suggestions.whiten(suggestions._scatter(halves, within_draw), S)


def _earning_nothing(self, kernel, progress):
    _end_trial(self, kernel, progress)
    progress.earned[:] = 0.0


WITHOUT = {
    OTHER_SEEDS: patch.dict({}),
    "Axis search": patch.object(axes.AxisSearch, "begin", lambda *_: 0),
    "Curvature": patch.object(curvature.Curvature, "begin", lambda *_: 0),
    "Trust in one that repeats": patch.object(curvature, "_ALIKE", 0.0),
    "Covariance": patch.object(suggestions, "from_draws", _sphere),
    "Its shrinkage": patch.object(suggestions, "from_draws", _unshrunk),
    "Taking it within draws": patch.object(suggestions, "from_draws", lambda h, S, *_: _from_draws(h, S)),
    "Spikes": patch.object(suggestions, "from_spikes", _sphere),
    "The trial's veto": patch.object(trial, "_CLEARLY", 1e6),
    "Quick rescaling": patch.object(window, "RESCALE_FROM", np.inf),
    "The same at a low rate": patch.object(window, "_TOO_FEW", 0.0),
    "The first counter": patch.object(schedule, "first_counter", lambda _: 1.0),
    "The counter after `cov`": patch.object(schedule, "trusting_counter", window.first_counter),
    "Its cut while climbing": patch.object(window, "_CLIMBERS_CUT", 1.0),
    "The tail guard": patch.object(tails.TailGuard, "cap", lambda *_: None),
    "Its allowance for better shapes": patch.object(trial.Trial, "end", _earning_nothing),
}


def _run(heuristic, name, chain):
    with WITHOUT.get(heuristic, patch.dict({})):
        return smallest_ess(CASES[name], chain + 1000 * (heuristic == OTHER_SEEDS))


def _has_stalled(heuristic, chain):
    """Whether tuning left the chain with under half of its target acceptance rate, which is 0.24 here."""
    with WITHOUT.get(heuristic, patch.dict({})):
        return acceptance(CAUCHY, chain) < 0.12


def _log_ess(pool, heuristic):
    jobs = {name: [(heuristic, name, chain) for chain in range(case.chains)] for name, case in CASES.items()}
    return {name: np.log(pool.starmap(_run, chains)) for name, chains in jobs.items()}


def _loss(without, whole):
    """The ratio of geometric means, and how many standard errors it lies below 1."""
    change = without.mean() - whole.mean()
    return np.exp(change), -change / np.sqrt((without.var(ddof=1) + whole.var(ddof=1)) / len(whole))


def main():
    for case in (*CASES.values(), CAUCHY):
        case.step()  # compiled once, before the fork
    with multiprocessing.get_context("fork").Pool() as pool:
        whole, rows = _log_ess(pool, None), []
        for heuristic in WITHOUT:
            losses = {name: _loss(sizes, whole[name]) for name, sizes in _log_ess(pool, heuristic).items()}
            worst = max(losses, key=lambda name: losses[name][1])
            rows.append([heuristic, worst, *losses[worst]])
        for heuristic, label in ((None, "With"), ("The tail guard", "Without")):
            stalled = sum(pool.starmap(_has_stalled, [(heuristic, chain) for chain in range(CAUCHY.chains)]))
            print(f"{label} the tail guard, {stalled} of {CAUCHY.chains} chains stall on a bivariate Cauchy.")
    print(table(["Without", "Clearest loss", "ESS, as a ratio", "Standard errors"], rows))


if __name__ == "__main__":
    main()
